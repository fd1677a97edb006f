"""The tables for a paper. One that was chosen is kept in the store, and stays until it is chosen again."""

import logging
import time
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path

from pydantic import BaseModel, ValidationError

from oodlo.data.roles import ID
from oodlo.errors import DamagedFileError, OodloError
from oodlo.metrics.definitions import OOD_METRICS
from oodlo.runner.config.sections import ReportSettings, TableSettings
from oodlo.runner.report.compare import SYMBOLS, Comparison, Row, as_text, rows_of
from oodlo.runner.report.estimates import Estimate, Estimator
from oodlo.runner.report.paper_table import (
    comparison_count,
    differences_table,
    open_set_table,
    paper_table,
    side_by_side,
    verdict_table,
)
from oodlo.runner.report.published import ABLATIONS, published_ablation
from oodlo.runner.report.selection import Pins, Selection, pin_of, select
from oodlo.runner.report.tables import PAPER_METRICS, Column, Table
from oodlo.system.files import read_json, write_json

log = logging.getLogger(__name__)

_FORMAT = 1
DEFAULT_TABLE = "paper"
ABLATION_TABLE = "ablations"
_ABLATION_SOURCE = (
    "The paper's columns are Table 2 of Vyas et al. (2018), from DenseNet-BC on CIFAR-100 against iSUN, and were not "
    "measured here."
)


class Chosen(BaseModel):
    """What `paths.runs`/tables/NAME.json holds: the choice, and the tables as they were then."""

    name: str
    settings: TableSettings
    pins: dict[str, list[str]]
    tables: list[Table]
    chosen_at: float
    is_typed: bool = True  # Otherwise an experiment chose it, and the next choice begins afresh.


def stored_tables(runs: Path) -> dict[str, Chosen]:
    chosen = {}
    for path in sorted(runs.glob("tables/*.json")):
        try:
            chosen[path.stem] = Chosen.model_validate(read_json(path, _FORMAT))
        except (DamagedFileError, ValidationError):
            log.warning("Warning: %s is damaged. Choose its table again.", path)
    return chosen


def store_table(runs: Path, chosen: Chosen) -> None:
    write_json(runs / "tables" / f"{chosen.name}.json", {"format": _FORMAT, **chosen.model_dump()})


def is_typed(report: ReportSettings) -> bool:
    return report.table != DEFAULT_TABLE or bool({"table", *TableSettings.model_fields} & set(report.typed))


def check_table_name(name: str, stored: Collection[str]) -> None:
    for other in (*stored, DEFAULT_TABLE, ABLATION_TABLE):
        if other != name and other.casefold() == name.casefold():
            raise OodloError(f"report.table={name} would share its files with {other} on some disks. Rename it.")


def is_choice(report: ReportSettings, earlier: Chosen | None) -> bool:
    """An experiment that names rows or a baseline chooses too, but never over a table that the user has chosen."""
    return is_typed(report) or bool((report.rows or report.baseline) and not (earlier and earlier.is_typed))


def select_again(
    sections: Sequence[Comparison],
    report: ReportSettings,
    earlier: Chosen | None,
    after_run: bool,
    coming: Collection[str] = (),
) -> tuple[TableSettings, dict[str, Selection]]:
    """What the table remembers, under what this command sets."""
    if earlier and not earlier.is_typed and is_choice(report, earlier):
        earlier = None
    settings = TableSettings.model_validate((earlier.settings.plain() if earlier else {}) | report.choices)
    pins: Pins = {}
    # Rows that were never named follow the latest command, unless the table is asked for by a name of its own.
    has_own_rows = settings.rows or not (after_run or report.table == DEFAULT_TABLE)
    if earlier and has_own_rows and "rows" not in report.choices:
        pins = earlier.pins
    return settings, select(sections, settings, pins, coming)


def chosen_from(name: str, settings: TableSettings, selections: dict[str, Selection], estimator: Estimator) -> Chosen:
    pins: dict[str, list[str]] = {}
    renamed = {}
    for selection in selections.values():
        rows = selection.comparison.rows
        for row in filter(None, [*rows, selection.baseline if settings.rows else None]):
            pins[row.label] = sorted(
                {*pins.get(row.label, ()), *map(pin_of, row.runs), *(run.name for run in row.runs)}
            )
        if settings.rows and len(rows) == len(settings.rows):
            renamed["rows"] = [row.label for row in rows]
    first = next(iter(selections.values()))
    baseline = {"baseline": first.baseline.label} if first.baseline else {}
    tables = tables_for_paper(selections, estimator)
    if name == "open_set" and settings.columns == ["data"]:
        tables = [open_set_table(selections) if each.name == DEFAULT_TABLE else each for each in tables]
    if name != DEFAULT_TABLE:
        tables = [replace(each, name=name if each.name == DEFAULT_TABLE else f"{name}-{each.name}") for each in tables]
    settings = settings.model_copy(update=renamed | baseline)
    return Chosen(name=name, settings=settings, pins=pins, tables=tables, chosen_at=time.time())


def tables_for_paper(selections: dict[str, Selection], estimator: Estimator) -> list[Table]:
    """The field's table, the paired differences if there is a baseline, and the verdict if a row has a hinge."""
    papers = {}
    differences = {}
    verdicts = {}
    count = max(1, sum(map(comparison_count, selections.values())))
    for heading, selection in selections.items():
        papers[heading] = paper_table(selection)
        if table := differences_table(selection, estimator, count):
            differences[heading] = table
            if verdict := verdict_table(selection, papers[heading], table):
                verdicts[heading] = verdict
    return [side_by_side(tables) for tables in (verdicts, papers, differences) if tables]


def ablation_of(experiment: str | None) -> str | None:
    """The block of the paper's Table 2 that an experiment is, at any size."""
    return next((name for name in ABLATIONS if f"{experiment}_".startswith(f"{name}_")), None)


def ablations_table(sections: Sequence[Comparison], digits: int) -> Chosen:
    """The paper's Table 2, from the ablations on the images of the latest one."""
    ablations = [each for each in sections if ablation_of(each.rows[0].asked[0].experiment)]
    if not ablations:
        raise OodloError("report.table=ablations is the paper's Table 2. Run experiment=ablations first.")
    latest = max(ablations, key=lambda each: each.asked_at)
    first = latest.rows[0].asked[0]
    size = str(first.experiment).removeprefix(ablation_of(first.experiment) or "")
    asked = [run for each in ablations for row in each.rows for run in row.asked if run.images == first.images]
    by_name = {name: [run for run in asked if run.experiment == name + size] for name in ABLATIONS}
    blocks = {name: rows_of(runs) for name, runs in by_name.items() if runs}
    rows = [(name, row) for name, block in blocks.items() for row in block]
    validation = first.config["ood"]["validation"]
    sets = [validation] if validation else latest.tested
    estimator = Estimator(None)
    columns = [
        Column("Ablation", [ABLATIONS[name][0] if row is blocks[name][0] else "" for name, row in rows]),
        Column("Setting", [_short_label(row, ABLATIONS[name][1]) for name, row in rows]),
    ]
    published = [published_ablation(row.asked[0].setting, ABLATIONS[name][1]) for name, row in rows]
    headings = {"accuracy": "Accuracy ↑"} | {key: OOD_METRICS[key].heading for key in PAPER_METRICS}
    for key, heading in headings.items():
        cells = [estimator.estimate(row.runs, [ID] if key == "accuracy" else sets, key) for _, row in rows]
        columns.append(Column(heading, cells, group="Ours"))
    for key, heading in headings.items():
        figures = [Estimate(each[key]) if key in each else None for each in published]
        columns.append(Column(heading[:-2], figures, published=True, group="Paper"))
    counts = sorted({len(row.runs) for _, row in rows})
    seeds = f"Runs in a row: {' or '.join(map(str, counts))}. Several give their mean ± their standard deviation."
    notes = [f"{seeds} The best of each block is bold.", _ABLATION_SOURCE]
    against = f"the validation set {validation}" if validation else "the real test OOD sets"
    title = (
        f"Ablations of {first.config['model']['name']} on {first.config['data']['name']} against {against}, in percent"
    )
    table = Table(ABLATION_TABLE, title, columns, list(map(len, blocks.values())), digits, notes=notes)
    return Chosen(
        name=ABLATION_TABLE, settings=TableSettings(digits=digits), pins={}, tables=[table], chosen_at=time.time()
    )


def _short_label(row: Row, keys: Sequence[str]) -> str:
    """Such as "ε = 0.002", followed by whatever else tells the block's rows apart."""
    typed = [key.removesuffix("._target_").removesuffix(".method") for key in keys]
    values = {key: as_text(row.asked[0].value_of(key)) for key in typed}
    words = [
        f"{SYMBOLS[key]} = {value}" if key in SYMBOLS else value.replace("_", " ") for key, value in values.items()
    ]
    return ", ".join([*words, *(f"{key}={value}" for key, value in row.values.items() if value and key not in values)])
