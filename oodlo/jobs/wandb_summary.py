"""One W&B run for each sweep, with its table and its curve."""

from collections.abc import Sequence
from contextlib import suppress
from statistics import fmean
from typing import Any

from oodlo.config.grid import Point
from oodlo.config.settings import WandbLogger
from oodlo.evaluation.objective import objective_of
from oodlo.files import json_digest, write_json
from oodlo.jobs.planning import Plan
from oodlo.method.metrics import METRICS
from oodlo.report.compare import grouped
from oodlo.report.sentences import mean_over, real_and_noise
from oodlo.runs.store import FORMAT
from oodlo.runs.wandb_client import opened_run

_SEEDS = ("seed", "split.seed")


def log_sweeps(plan: Plan) -> None:
    """Each experiment gets all its rows, also those that it shares with another. A repeat logs nothing."""
    finished = [(point, results) for row, point in plan.rows if (results := row.folder.results())]
    for rows in grouped(finished, lambda row: row[0].experiment):
        settings, points = rows[0][0].settings, [point for point, _ in rows]
        if not isinstance(settings.logger, WandbLogger) or len(rows) < 2:
            continue
        keys = [key for key in points[0].swept if len({str(point.swept.get(key)) for point in points}) > 1]
        table = [{key: point.swept.get(key) for key in keys} | _figures(point, results) for point, results in rows]
        digest = json_digest([points[0].experiment, settings.logger.plain(), table])[:16]
        if (mark := settings.paths.runs / "wandb" / "sweeps" / f"{digest}.json").exists():
            continue
        name = points[0].experiment or f"sweep over {', '.join(keys)}"
        with opened_run(settings, job_type="sweep", name=name, group=name, config={"swept": keys}) as run:
            run.log(_charts(table, keys))
            write_json(mark, {"format": FORMAT, "id": run.id})


def _figures(point: Point, results: dict[str, Any]) -> dict[str, Any]:
    real, noise = real_and_noise(results["sets"], results["config"])
    means = {key: mean_over(results, real or noise, key) if real or noise else None for key in METRICS}
    objective = objective_of(results, point.settings.objective)
    return {"accuracy": results["accuracy"], **means, "objective": objective, "ensemble": results["ensemble"]}


def _charts(table: Sequence[dict[str, Any]], keys: list[str]) -> dict[str, Any]:
    """The curve is the AUROC along the key with the most values. Seeds are averaged, and other keys are lines."""
    import wandb

    rows = [row | {key: _cell(row[key], [each[key] for each in table]) for key in keys} for row in table]
    charts: dict[str, Any] = {"sweep/table": wandb.Table(list(rows[0]), [list(row.values()) for row in rows])}
    keys = [key for key in keys if key not in _SEEDS] or keys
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
    x, title = along.replace(".", "_"), f"Test AUROC by {along}"  # To W&B's charts, a dot means a nested field.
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
