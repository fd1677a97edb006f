"""The W&B runs that stand for a whole command: the trial of a Sweeps agent, and a sweep's table and curve."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from statistics import fmean
from typing import Any

import yaml
from hydra.core.override_parser.overrides_parser import OverridesParser

from oodlo.data.roles import ID
from oodlo.errors import OodloError
from oodlo.evaluation.table import ResultsTable
from oodlo.runner.config.grid import Point
from oodlo.runner.config.overrides import override_key
from oodlo.runner.config.settings import SEED_KEYS, Settings
from oodlo.runner.jobs.planning import Plan
from oodlo.runner.plans.evaluation import check_objective, objective_of, stored_metrics
from oodlo.runner.report.collect import collect
from oodlo.runner.report.compare import comparisons, grouped
from oodlo.runner.report.formats import table_values
from oodlo.runner.report.paper_table import paper_table, side_by_side
from oodlo.runner.report.selection import select
from oodlo.runner.store.folders import FORMAT, ensemble_folders
from oodlo.runner.tracking.wandb_runs import check_wandb, headline, opened_run
from oodlo.system.files import json_digest, write_json

_VARIABLES = ("WANDB_SWEEP_ID", "WANDB_RUN_ID", "WANDB_SWEEP_PARAM_PATH")


@contextmanager
def hidden_agent() -> Iterator[dict[str, str]]:
    """Yield the agent's variables. Left in place, they would make every job's run a part of the trial."""
    names = _VARIABLES if os.environ.get("WANDB_SWEEP_ID") else ()
    taken = {name: os.environ.pop(name) for name in names if name in os.environ}
    try:
        yield taken
    finally:
        os.environ.update(taken)


@contextmanager
def trial_run(agent: dict[str, str], points: list[Point]) -> Iterator[list[dict[str, Any]]]:
    """Yield a list for the results. Of several, as with `-m seed=0,1,2`, the trial reports the mean."""
    results: list[dict[str, Any]] = []
    if not agent:
        yield results
        return
    settings = points[0].settings
    if not settings.wandb:
        raise OodloError("A W&B agent has started this command. Add logger=wandb to the sweep's `command`.")
    check_objective(settings)
    check_wandb(settings)
    overrides = {override_key(each): each.partition("=")[2] for each in points[0].overrides}
    facts: dict[str, Any] = {"job_type": "trial", "config": _parameters(agent, overrides) | {"overrides": overrides}}
    with opened_run(settings, agent.get("WANDB_RUN_ID"), agent["WANDB_SWEEP_ID"], **facts) as run:
        yield results
        rows: list[dict[str, Any]] = [
            headline(each) | {"objective": objective_of(each, settings.objective)} for each in results
        ]
        if not rows or any(row["objective"] is None for row in rows):
            raise OodloError("The trial has no objective. Use `oodlo run`, with a validation OOD set or a forecast.")
        shared = set.intersection(*map(set, rows))
        run.log({key: sum(row[key] for row in rows) / len(rows) for key in sorted(shared)})


def _parameters(agent: dict[str, str], overrides: dict[str, str]) -> dict[str, Any]:
    """Typed, and at the top level of the trial's config, where the sweep's server looks for them."""
    with suppress(KeyError, OSError):
        given = yaml.safe_load(Path(agent["WANDB_SWEEP_PARAM_PATH"]).read_bytes())
        return {key: entry["value"] for key, entry in given.items() if isinstance(entry, dict)}
    parsed = OverridesParser.create().parse_overrides([f"{key}={value}" for key, value in overrides.items()])
    return {each.key_or_group: each.value() for each in parsed if not each.is_sweep_override()}


def log_sweeps(plan: Plan) -> None:
    """Each experiment gets all its rows, also those that it shares with another. A repeat logs nothing."""
    stored = [(point, row.folder.results()) for row, point in plan.rows]
    finished = [(point, results) for point, results in stored if results]
    for rows in grouped(finished, lambda row: row[0].experiment):
        settings = rows[0][0].settings
        points = [point for point, _ in rows]
        if not settings.wandb or len(rows) < 2:
            continue
        keys = [key for key in points[0].swept if len({str(point.swept.get(key)) for point in points}) > 1]
        table = [{key: point.swept.get(key) for key in keys} | _figures(point, results) for point, results in rows]
        paper = _paper_cells(settings, points[0].experiment)
        digest = json_digest([points[0].experiment, settings.logger.plain(), table, paper])[:16]
        mark = settings.paths.runs / "wandb" / "sweeps" / f"{digest}.json"
        if mark.exists():
            continue
        name = points[0].experiment or f"sweep over {', '.join(keys)}"
        with opened_run(
            settings, job_type="sweep", name=name, group=name, tags=points[0].experiments, config={"swept": keys}
        ) as run:
            run.log(_charts(table, keys, paper))
            write_json(mark, {"format": FORMAT, "id": run.id})


def _paper_cells(settings: Settings, experiment: str | None) -> list[list[Any]]:
    """The report's own table."""
    runs = [run for run in collect(ensemble_folders(settings.paths.runs))[0] if run.experiment == experiment]
    with suppress(OodloError):  # The chosen rows may be those of another experiment.
        selections = select(comparisons(runs), settings.report)
        tables = {heading: paper_table(each) for heading, each in selections.items()}
        return table_values(side_by_side(tables)) if tables else []
    return []


def _figures(point: Point, results: dict[str, Any]) -> dict[str, Any]:
    table = ResultsTable(results)
    metrics = stored_metrics([results])
    means = {key: table.mean(table.real or table.noise, key) for key in metrics.ood}
    objective = objective_of(results, point.settings.objective)
    inside = {key: table.get(ID, key) for key in metrics.inside}
    name = {"name": point.settings.name} if point.settings.name else {}
    return {**name, **inside, **means, "objective": objective, "ensemble": results["ensemble"]}


def _charts(table: Sequence[dict[str, Any]], keys: list[str], paper: list[list[Any]]) -> dict[str, Any]:
    """The curve is the AUROC along the key with the most values. Seeds are averaged, and other keys are lines."""
    import wandb

    rows = [row | {key: _cell(row[key], [each[key] for each in table]) for key in keys} for row in table]
    columns = list(dict.fromkeys(key for row in rows for key in row))
    charts: dict[str, Any] = {"sweep/table": wandb.Table([*columns], [list(map(row.get, columns)) for row in rows])}
    if paper:
        charts["sweep/paper"] = wandb.Table([*paper[0]], paper[1:])
    keys = [key for key in keys if key not in (*SEED_KEYS, "name")] or keys
    if not keys or any(row["auroc"] is None for row in rows):
        return charts
    along = max(keys, key=lambda key: len({row[key] for row in rows}))
    points = [
        [
            same[0][along],
            " ".join(f"{key}={same[0][key]}" for key in keys if key != along),
            fmean(float(row["auroc"]) for row in same),
        ]
        for same in grouped(rows, lambda row: [row[key] for key in keys])
    ]
    x = along.replace(".", "_")  # To W&B's charts, a dot means a nested field.
    title = f"Test AUROC by {along}"
    if isinstance(points[0][0], str):
        bars = wandb.Table([x, "auroc"], [[f"{value} {line}".strip(), auroc] for value, line, auroc in points])
        return charts | {"sweep/curve": wandb.plot.bar(bars, x, "auroc", title=title)}
    curve = wandb.Table([x, "line", "auroc"], sorted(points))
    if len({line for _, line, _ in points}) == len(points) and len(keys) > 1:  # A search, where all keys move at once.
        return charts | {"sweep/curve": wandb.plot.scatter(curve, x, "auroc", title=title)}
    return charts | {"sweep/curve": wandb.plot.line(curve, x, "auroc", stroke="line", title=title)}


def _cell(value: Any, column: list[Any]) -> float | str:
    """A column of a W&B table has one type."""
    with suppress(TypeError, ValueError):
        return [float(str(each)) for each in column][column.index(value)]
    return str(value)
