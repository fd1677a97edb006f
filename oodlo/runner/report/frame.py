"""`oodlo.results`: a run store as a DataFrame. This imports neither torch nor Lightning."""

import logging
import os
from collections.abc import Iterator
from typing import Any

import pandas as pd

from oodlo.data.roles import ID
from oodlo.errors import OodloError
from oodlo.metrics.definitions import Metrics
from oodlo.runner.plans.evaluation import stored_metrics
from oodlo.runner.report.collect import Run, collect
from oodlo.runner.report.compare import comparisons
from oodlo.runner.store.folders import ensemble_folders
from oodlo.system.components import flattened
from oodlo.system.files import expanded

log = logging.getLogger(__name__)


def results(runs: str | os.PathLike[str] | None = None) -> pd.DataFrame:
    """Every finished run of a store, of any release, with nothing averaged.

    Args:
        runs: the store's folder. By default `OODLO_RUNS`, or else `runs`.

    Returns:
        A row for each run and each of its OOD and shifted sets. The columns are `name`, `set`, `role` (`test`, `noise`,
        `validation` or `shifted`), each metric's key, `ensemble`, `evaluation`, `experiment`, `git.commit`,
        `git.dirty`, and every config key with dots. A tuned key has its chosen value. A metric that a run lacks is NaN.
    """
    folder = expanded(runs or os.environ.get("OODLO_RUNS", "runs"))
    ensembles = ensemble_folders(folder)
    if not ensembles:
        raise OodloError(f"There is no run store in {folder}. Give the folder that `paths.runs` named.")
    asked, gaps = collect(ensembles)
    for gap in gaps:
        log.warning("Warning: %s", gap)
    labelled: dict[str, tuple[str, Run]] = {}  # Several experiments may have asked for one evaluation.
    for row in (row for comparison in comparisons(asked) for row in comparison.rows):
        for run in row.runs:
            if run.label or run.name not in labelled:
                labelled[run.name] = run.label or row.label, run
    metrics = stored_metrics([run.results for _, run in labelled.values()])
    records = [record for name, run in labelled.values() for record in _records(name, run, metrics)]
    frame = pd.DataFrame(records, columns=None if records else ["name", "set", "role", *metrics.by_key])
    return frame.astype(dict.fromkeys(metrics.by_key, float))


def _records(name: str, run: Run, metrics: Metrics) -> Iterator[dict[str, Any]]:
    table = run.table
    roles = {row.set: row.role for row in table.rows if row.set != ID} or {ID: run.sets[ID]["role"]}
    config = dict(flattened(run.config))
    config |= {f"detector.{key}": value for key, value in run.results.get("tuned", {}).items()}
    origin = {"ensemble": run.results["ensemble"], "evaluation": run.folder.path.name, "experiment": run.experiment}
    origin |= {f"git.{key}": (run.results.get("git") or {}).get(key) for key in ("commit", "dirty")}
    for each, role in roles.items():
        figures = table.of(each) if role == "shifted" else table.of(ID) | table.of(each)
        record = {"name": name, "set": each, "role": role, **dict.fromkeys(metrics.by_key), **figures, **origin}
        record |= {f"full_spectrum.{key}": value for key, value in table.of(each, "full_spectrum").items()}
        yield record | {key: value for key, value in config.items() if key not in record}
