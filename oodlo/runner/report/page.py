"""Write report/: one self-contained page, and its tables and figures as files."""

import logging
from base64 import b64encode
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from filelock import FileLock
from jinja2 import Environment, PackageLoader

from oodlo.data.roles import ID
from oodlo.detectors.spec import departure, describe_detector
from oodlo.errors import DamagedFileError, OodloError
from oodlo.metrics.intervals import DRAWS
from oodlo.runner.config.sections import PathSettings, ReportSettings, TableSettings
from oodlo.runner.plans.evaluation import stored_metrics
from oodlo.runner.report.chosen import (
    ABLATION_TABLE,
    DEFAULT_TABLE,
    Chosen,
    ablation_of,
    ablations_table,
    check_table_name,
    chosen_from,
    is_choice,
    is_typed,
    select_again,
    store_table,
    stored_tables,
    tables_for_paper,
)
from oodlo.runner.report.collect import Run, collect
from oodlo.runner.report.compare import Comparison, comparisons
from oodlo.runner.report.curves import column_figure
from oodlo.runner.report.drawing import rendered
from oodlo.runner.report.estimates import Estimator
from oodlo.runner.report.figures import FORMATS, figures_of
from oodlo.runner.report.formats import ABSENT, csv_text, latex, latex_document, markdown, markdown_text, table_csv
from oodlo.runner.report.selection import Selection, select
from oodlo.runner.report.tables import (
    Table,
    leaderboard_table,
    openood_table,
    pixel_table,
    shift_table,
    tables_of,
    threshold_table,
)
from oodlo.runner.report.terminal import FOOTNOTE, acceptance_warnings, accuracy_line, threshold_lines
from oodlo.runner.store.folders import FORMAT, ensemble_folders
from oodlo.runner.store.own_code import change_notice
from oodlo.system.files import read_json, slug, write_bytes, write_json

log = logging.getLogger(__name__)

LEGEND = (
    "All figures are in percent. Each is the mean over its row's seeds, ± their standard deviation. In brackets is the "
    f"95% confidence interval of that mean, from {DRAWS} bootstrap samples of the test images. The best value is bold. "
    f"The validation OOD set is in no mean. {FOOTNOTE} Columns headed 'Paper' were published by Vyas et al. (2018) for "
    "the same setting, and were not measured here."
)


def write_report(paths: PathSettings, settings: ReportSettings, experiments: Collection[str | None] = ()) -> Path:
    """`experiments` are those of a command that has just run. `oodlo report` has none."""
    ensembles = ensemble_folders(paths.runs)
    if not ensembles:
        raise OodloError(f"There is nothing to report under {paths.runs}. Use `oodlo run` first, or set paths.runs.")
    folder = paths.runs / "report"
    folder.mkdir(exist_ok=True)
    with FileLock(folder / ".lock"):  # Otherwise a command that read the store earlier might write later.
        runs, gaps = collect(ensembles)
        sections = comparisons(runs)
        estimator = Estimator(paths.cache)
        chosen = _choose(sections, paths.runs, settings, experiments, estimator)
        _replace_files(folder, _files(sections, chosen, gaps, paths.cache, settings, estimator), chosen)
    return folder / "index.html"


def _choose(
    sections: Sequence[Comparison],
    runs: Path,
    report: ReportSettings,
    experiments: Collection[str | None],
    estimator: Estimator,
) -> dict[str, Chosen]:
    """All chosen tables, after storing those that this command chooses."""
    stored = stored_tables(runs)
    check_table_name(report.table, stored)
    new = []
    if report.table == ABLATION_TABLE or len(set(map(ablation_of, experiments)) - {None}) > 1:
        new.append(ablations_table(sections, report.digits))
    earlier = stored.get(report.table)
    is_chosen_now = is_choice(report, earlier)
    if report.table != ABLATION_TABLE and (is_chosen_now or (earlier and not experiments)):
        try:
            settings, selections = select_again(sections, report, earlier, after_run=bool(experiments))
        except OodloError as error:
            if is_chosen_now:
                raise
            log.warning("Warning: tables/%s.* stays as it is. %s", report.table, error)
            selections = {}
        if selections:
            typed = is_typed(report) or bool(earlier and earlier.is_typed)
            new.append(
                chosen_from(report.table, settings, selections, estimator).model_copy(update={"is_typed": typed})
            )
            _draw_column_figure(runs / "report" / "figures", report.table, selections, estimator)
    elif earlier and experiments:
        log.info("tables/%s.* stays as it was chosen. `oodlo report` brings it up to date.", report.table)
    for each in new:
        stored[each.name] = each
        store_table(runs, each)
        _write_changed(runs / "report", _chosen_files(each))
        replaced = earlier.tables if earlier and earlier.name == each.name else ()
        for table in replaced:
            for name in _table_files(table, f"tables/{table.name}", "").keys() - _chosen_files(each).keys():
                (runs / "report" / name).unlink(missing_ok=True)
    return stored


def _draw_column_figure(folder: Path, name: str, selections: dict[str, Selection], estimator: Estimator) -> None:
    is_drawable = all(each.comparison.finished and each.metrics.by_key for each in selections.values())
    key = next((each.settings.x for each in selections.values() if is_drawable), None)
    contents = rendered(partial(column_figure, selections, key, estimator), FORMATS) if key else []
    for suffix, content in zip(FORMATS, contents, strict=False):
        write_bytes(folder / f"{name}.{suffix}", content)


def _chosen_files(chosen: Chosen) -> dict[str, str]:
    parts = (_table_files(table, f"tables/{table.name}", table.title) for table in chosen.tables)
    return {name: text for part in parts for name, text in part.items()}


def _files(
    all_comparisons: Sequence[Comparison],
    chosen: Mapping[str, Chosen],
    gaps: list[str],
    cache: Path,
    settings: ReportSettings,
    estimator: Estimator,
) -> dict[str, str | bytes]:
    files: dict[str, str | bytes] = {}
    if DEFAULT_TABLE not in chosen:
        automatic = TableSettings() if is_typed(settings) else settings
        for table in tables_for_paper(select(all_comparisons, automatic), estimator):
            files |= _table_files(table, f"tables/{table.name}", table.title)
    for_paper = [*files, *(name for each in chosen.values() for name in _chosen_files(each))]
    sections = []
    as_markdown = []
    as_latex = []
    for comparison in all_comparisons:
        tables = _section_tables(comparison, settings, estimator)
        drawings = list(figures_of(comparison, cache, estimator, settings.images)) if settings.figures else []
        texts = {"facts": _facts(comparison), "lead": _lead(comparison), "repeats": _repeats(comparison)}
        sections.append({"comparison": comparison, "tables": tables, "figures": drawings, **texts})
        as_markdown += [f"## {markdown_text(comparison.title)}\n", f"{markdown_text(_facts(comparison))}\n"]
        for table in tables:
            stem = f"tables/{comparison.name}-{table.name}"
            own = _table_files(table, stem, f"{comparison.title}. {table.title}")
            as_markdown.append(own[f"{stem}.md"])
            as_latex.append(own[f"{stem}.tex"])
            files |= own
        for drawing in drawings:
            stem = f"figures/{comparison.name}-{drawing.name}"
            files |= {f"{stem}.{suffix}": content for suffix, content in drawing.files.items()}
    missing = ["## Missing\n", *(f"- {markdown_text(gap)}" for gap in gaps), ""] if gaps else []
    environment = Environment(
        loader=PackageLoader("oodlo.runner.report", ""), autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"base64": lambda content: b64encode(content).decode(), "detector": describe_detector}
    latest = max((each.asked_at for each in all_comparisons), default=0)
    page = environment.get_template("page.html.jinja").render(
        sections=sorted(sections, key=lambda section: -section["comparison"].asked_at),
        answers=[each for each in chosen.values() if each.chosen_at >= latest],
        earlier=[each for each in chosen.values() if each.chosen_at < latest],
        for_paper=for_paper,
        gaps=gaps,
        legend=LEGEND,
        absent=ABSENT,
    )
    return files | {
        "tables.md": "\n".join(["# oodlo report\n", f"{markdown_text(LEGEND)}\n", *missing, *as_markdown]),
        "tables.tex": latex_document(LEGEND, as_latex),
        "runs.csv": csv_text(_every_figure(all_comparisons)),
        "index.html": page,
    }


def _section_tables(comparison: Comparison, report: ReportSettings, estimator: Estimator) -> list[Table]:
    """A sweep's begin with the table for a paper."""
    summary, *by_set = tables_of(comparison, estimator)
    for_paper = []
    if sum(len(row.asked) for row in comparison.rows) > 1:
        baseline = next((row for row in comparison.rows if row.label == report.baseline), None)
        settings = TableSettings(metrics=report.metrics, digits=report.digits)
        for_paper = tables_for_paper({"": Selection(comparison, settings, baseline)}, estimator)
    offered = (
        *for_paper,
        threshold_table(comparison),
        summary,
        leaderboard_table(comparison),
        *by_set,
        shift_table(comparison),
        pixel_table(comparison),
        openood_table(comparison),
    )
    return list(filter(None, offered))


def _table_files(table: Table, stem: str, caption: str) -> dict[str, str]:
    return {
        f"{stem}.md": markdown(table, f"{table.title}."),
        f"{stem}.tex": latex(table, f"{caption}.", slug(*stem.removeprefix("tables/").split("-"))),
        f"{stem}.csv": table_csv(table),
    }


def _repeats(comparison: Comparison) -> set[str]:
    """The tables that the page leaves out. Those of a single run would repeat its figures."""
    if sum(len(row.asked) for row in comparison.rows) > 1 or not comparison.sets:
        return set()
    return {"promises", "auroc", "fpr_at_95_tpr"} | (set() if comparison.groups else {"summary"})


def _lead(comparison: Comparison) -> list[str]:
    """One run in words. Of several, the table has the figures, and these are the warnings."""
    runs = [(row, run) for row in comparison.rows for run in row.runs]
    if len(runs) == 1:
        return [accuracy_line(runs[0][1].results), *threshold_lines(runs[0][1].results)]
    warned = {
        row.label: acceptance_warnings(run.results["acceptance"])
        for row, run in runs
        if run.results.get("acceptance") and not run.results["acceptance"]["holds"]
    }
    low = sorted({name for _, run in runs for name in (run.results.get("acceptance") or {}).get("low_classes", {})})
    lead = []
    if warned:
        label, lines = next(iter(warned.items()))
        lead.append(
            f"{lines[0]} (This is {label}. The target is missed in {len(warned)} of {len(comparison.rows)} rows.)"
        )
    if low:
        lead.append(f"Warning: in some runs, these classes are accepted far less often: {', '.join(low)}.")
    return lead


def _facts(comparison: Comparison) -> str:
    """What a reader must know of the data and the budget, where the rows agree in it."""
    runs = [run for row in comparison.rows for run in row.asked]
    shared = {
        "Network: {}.": {run.config["model"]["name"] for run in runs},
        "Epochs: {}.": {run.identity["trainer"].get("max_epochs", "unknown") for run in runs},
        "Training images: {:,}.": {run.results["training_images"] for run in runs if run.results},
    }
    if any(run.results and not run.results["members"][0]["epochs"] for run in runs):  # Nothing was trained.
        del shared["Epochs: {}."]
    if caps := {run.config["scoring"].get("max_fit_images") for run in runs} - {None}:
        shared["Detectors are fitted on a sample of at most {:,}, which scoring.max_fit_images sets."] = caps
    sizes = [f"{facts['images']:,} {'ID' if name == ID else name}" for name, facts in runs[0].sets.items()]
    return " ".join(
        [
            *(template.format(*values) for template, values in shared.items() if len(values) == 1),
            f"Images scored: {', '.join(sizes)}.",
            *(f"{group} is the mean of {', '.join(sets)}." for group, sets in comparison.groups.items()),
            *dict.fromkeys(filter(None, (departure(run.config["detector"]) for run in runs))),
            *_code_warnings(runs),
        ]
    )


def _code_warnings(runs: Sequence[Run]) -> Iterator[str]:
    for ensemble in dict.fromkeys(run.folder.ensemble for run in runs):
        if notice := change_notice(ensemble):
            yield f"Warning: {notice[0].lower()}{notice[1:]}"
    for name in dict.fromkeys(run.folder.ensemble.path.name for run in runs if run.changed_code):
        yield f"Warning: {name} was evaluated with changed_code=reuse, after a change to the code that trained it."


def _every_figure(all_comparisons: Sequence[Comparison]) -> Iterator[list[Any]]:
    metrics = stored_metrics([run.results for each in all_comparisons for row in each.rows for run in row.runs])
    yield ["comparison", "row", "seed", "split.seed", "evaluation", *metrics.inside, "set", "role", *metrics.ood]
    for comparison, row in ((each, row) for each in all_comparisons for row in each.rows):
        for run in row.runs:
            inside = map(run.table.of(ID).get, metrics.inside)
            start = [comparison.name, row.label, *run.seeds.values(), run.name, *inside]
            for name in comparison.sets:
                yield [*start, name, run.sets[name]["role"], *map(run.table.of(name).get, metrics.ood)]


def _replace_files(folder: Path, files: Mapping[str, str | bytes], chosen: Mapping[str, Chosen]) -> None:
    """A table of runs that are gone must not linger. The user's own files stay, and so do those of chosen tables."""
    kept = {name: text for each in chosen.values() for name, text in _chosen_files(each).items()}
    earlier = set()
    with suppress(FileNotFoundError, DamagedFileError):
        earlier = set(read_json(folder / "files.json", FORMAT)["files"])
    gone = earlier - files.keys() - kept.keys()
    for path in folder.glob("*/*"):
        if path.relative_to(folder).as_posix() in gone:
            path.unlink()
    write_json(folder / "files.json", {"format": FORMAT, "files": list(files)})
    _write_changed(folder, {**files, **{name: text for name, text in kept.items() if not (folder / name).exists()}})


def _write_changed(folder: Path, files: Mapping[str, str | bytes]) -> None:
    for name, text in files.items():
        content = text.encode(errors="replace") if isinstance(text, str) else text
        path = folder / name
        if not path.exists() or path.read_bytes() != content:
            write_bytes(path, content)
