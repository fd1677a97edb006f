"""`oodlo.results` and `oodlo.predictions`: a run store as DataFrames. This imports neither torch nor Lightning."""

import logging
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from oodlo.data.roles import ID
from oodlo.errors import OodloError, suggestion
from oodlo.metrics.definitions import Metrics
from oodlo.runner.plans.evaluation import stored_metrics
from oodlo.runner.report.collect import Run, collect, without_trials
from oodlo.runner.report.compare import comparisons, superseded
from oodlo.runner.store.folders import FORMAT, ensemble_folders, image_paths_file
from oodlo.system.components import flattened
from oodlo.system.files import expanded, read_arrays, read_json

log = logging.getLogger(__name__)


def results(runs: str | os.PathLike[str] | None = None) -> pd.DataFrame:
    """Every finished run of a store, of any release, with nothing averaged.

    Args:
        runs: the store's folder. By default `OODLO_RUNS`, or else `runs`.

    Returns:
        A row for each run and each of its OOD and shifted sets. The columns are `name`, `comparison`, `row`, `set`,
        `role` (`test`, `noise`, `validation` or `shifted`), each metric's key, `ensemble`, `evaluation`, `experiment`,
        `git.commit`, `git.dirty`, `code` (a digest of your own code), and every config key with dots. A tuned key has
        its chosen value. A metric that a run lacks is NaN. A run that several experiments asked for has its rows in
        each. Runs of one `comparison` and `row` differ only in their seeds. A trial is named `Ours (trial)`, and an
        earlier version of your code `Ours (code=v1)`.
    """
    labelled = _labelled(_store(runs))
    metrics = stored_metrics([run.results for _, run in labelled])
    records = [record for labels, run in labelled for record in _records(labels, run, metrics)]
    frame = pd.DataFrame(
        records, columns=None if records else ["name", "comparison", "row", "set", "role", *metrics.by_key]
    )
    return frame.astype(dict.fromkeys(metrics.by_key, float))


def predictions(name: str | None = None, runs: str | os.PathLike[str] | None = None) -> pd.DataFrame:
    """What the runs of one name made of each test image.

    Args:
        name: a `name` of `oodlo.results`, or an ensemble's folder. By default, all runs.
        runs: the store's folder. By default `OODLO_RUNS`, or else `runs`.

    Returns:
        A row for each run and image. The columns are `name`, `seed`, `split.seed`, `ensemble`, `evaluation`, `set`,
        `row` (its place in the set as scored), `path`, `label`, `class`, `confidence` and `score`, which is higher for
        in-distribution images. Images of an array have no path, and OOD images no label.
    """
    folder = _store(runs)
    labelled = [(labels["name"], run) for labels, run in _labelled(folder)]
    chosen = {run.name: (label, run) for label, run in labelled if name in (None, label, run.results["ensemble"])}
    if not chosen:
        hint = suggestion(str(name), dict.fromkeys(label for label, _ in labelled))
        raise OodloError(f"There is no finished run '{name}' under {folder}. {hint}")
    return pd.concat(
        [each for label, run in chosen.values() for each in _images(label, run, folder)], ignore_index=True
    )


def _store(runs: str | os.PathLike[str] | None) -> Path:
    return expanded(runs or os.environ.get("OODLO_RUNS", "runs"))


def _labelled(folder: Path) -> list[tuple[dict[str, str], Run]]:
    """The finished runs, each with its `name` or else what sets it apart, and its `comparison` and `row`."""
    ensembles = ensemble_folders(folder)
    if not ensembles:
        raise OodloError(f"There is no run store in {folder}. Give the folder that `paths.runs` named.")
    asked, gaps = collect(ensembles, needs_arrays=False)
    for gap in gaps:
        log.warning("Warning: %s", gap)
    # A mean by name must not take in what the name does not mean in a table.
    marks = {run: f"code={version}" for run, version in superseded(asked).items()}
    marks |= dict.fromkeys(set(asked) - set(without_trials(asked)), "trial")
    names = {run: f"{run.label} ({marks[run]})" if run in marks else run.label for run in asked if run.label}
    return [
        ({"name": names.get(run, row.label), "comparison": each.name, "row": row.label}, run)
        for each in comparisons(asked)
        for row in each.rows
        for run in row.runs
    ]


def _origin(run: Run) -> dict[str, str]:
    return {"ensemble": run.results["ensemble"], "evaluation": run.folder.path.name}


def _images(name: str, run: Run, store: Path) -> Iterator[pd.DataFrame]:
    arrays = read_arrays(run.folder.predictions_path)
    classes = np.array(run.results["classes"], object)
    for each, scores in read_arrays(run.folder.scores_path).items():
        own = {
            kind: arrays.get(kind if each == ID else f"{kind}:{each}") for kind in ("labels", "classes", "confidences")
        }
        paths = image_paths_file(store, run.sets[each])
        columns = {
            "row": np.arange(len(scores)),
            "path": read_json(paths, FORMAT)["paths"] if paths.exists() else None,
            "label": None if own["labels"] is None else classes[own["labels"]],
            "class": None if own["classes"] is None else classes[own["classes"]],
            "confidence": np.nan if own["confidences"] is None else own["confidences"],
            "score": scores,
        }
        yield pd.DataFrame({"name": name, **run.seeds, **_origin(run), "set": each, **columns})


def _records(labels: dict[str, str], run: Run, metrics: Metrics) -> Iterator[dict[str, Any]]:
    table = run.table
    roles = {row.set: row.role for row in table.rows if row.set != ID} or {ID: run.sets[ID]["role"]}
    config = dict(flattened(run.config | {"metrics": run.results["config"].get("metrics", {})}))  # As computed.
    config |= {f"detector.{key}": value for key, value in run.results.get("tuned", {}).items()}
    origin = {**_origin(run), "experiment": run.experiment, "code": run.code[:12] or None}
    origin |= {f"git.{key}": (run.results.get("git") or {}).get(key) for key in ("commit", "dirty")}
    for each, role in roles.items():
        figures = table.of(each) if role == "shifted" else table.of(ID) | table.of(each)
        record = {**labels, "set": each, "role": role, **dict.fromkeys(metrics.by_key), **figures, **origin}
        record |= {f"full_spectrum.{key}": value for key, value in table.of(each, "full_spectrum").items()}
        yield record | {key: value for key, value in config.items() if key not in record}
