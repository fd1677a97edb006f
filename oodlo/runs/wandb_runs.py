"""Weights & Biases, as a view of what the store records. There is one run for each job."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from oodlo.config.settings import WandbLogger
from oodlo.errors import DamagedFileError
from oodlo.files import read_json, write_json
from oodlo.method.metrics import METRICS
from oodlo.runs.ensemble import EnsemblePlan
from oodlo.runs.store import FORMAT, EvaluationFolder, MemberFolder, WorkFolder
from oodlo.runs.tracker import Tracker, job_config
from oodlo.runs.wandb_client import opened_run


class WandbTracker(Tracker):
    def __init__(self, run: Any, log_weights: bool) -> None:
        self._run = run
        self._log_weights = log_weights

    def lightning_loggers(self, for_callbacks: bool) -> list[Any]:
        from pytorch_lightning.loggers import WandbLogger

        class ForCallbacks(WandbLogger):
            def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
                # The run has these already, and Lightning's epochs count from 0.
                if own := {name: value for name, value in metrics.items() if not re.match("epoch$|val/|test/", name)}:
                    super().log_metrics(own, step)

        return [ForCallbacks(experiment=self._run)] if for_callbacks else []

    def epoch(self, row: Mapping[str, float]) -> None:
        # No `step`: W&B drops a step below the last, and a resumed job may repeat an epoch.
        self._run.log(dict(row))

    def member(self, folder: MemberFolder, record: Mapping[str, Any]) -> None:
        import wandb

        chosen = {f"chosen/{name}": value for name, value in (record["validation"] or {}).items()}
        self._run.summary.update({"chosen/epoch": record["chosen_epoch"], **chosen})
        if self._log_weights:
            artifact = wandb.Artifact(f"{folder.path.parent.name}-{folder.path.name}", "model")
            artifact.add_file(str(folder.weights_path))
            artifact.add_file(str(folder.record_path))
            self._run.log_artifact(artifact)

    def evaluation(
        self, folder: EvaluationFolder, results: Mapping[str, Any], scores: Mapping[str, np.ndarray]
    ) -> None:
        import wandb

        logged: dict[str, Any] = headline(results)
        logged |= {f"tuned/{name}": value for name, value in results["tuned"].items()}
        table = wandb.Table(columns=["ood_set", "role", *METRICS])
        for name, metrics in results["ood"].items():
            role = results["sets"][name]["role"]
            table.add_data(name, role, *(metrics[key] for key in METRICS))
            logged |= {f"{role}/{name}/{key}": value for key, value in metrics.items()}
        edges = np.histogram_bin_edges(np.concatenate(list(scores.values())), 64)
        for name, values in scores.items():
            logged[f"scores/{name}"] = wandb.Histogram(np_histogram=np.histogram(values, edges))
        self._run.log(logged | {"metrics": table, "histogram": wandb.Image(str(folder.histogram_path))})


@contextmanager
def wandb_run(
    ensemble: EnsemblePlan, folder: WorkFolder, member: int | None, swept: Mapping[str, Any]
) -> Iterator[Tracker]:
    settings, group = ensemble.settings, ensemble.folder.path.name
    logger = settings.logger
    assert isinstance(logger, WandbLogger)
    with opened_run(
        settings,
        None if member is None else stored_id(folder, logger),
        group=group,
        job_type="evaluate" if member is None else "train",
        name=f"{group}/{folder.path.name}",
        config=job_config(ensemble, member, swept),
    ) as run:
        if member is not None:
            _store_id(folder, logger, run.id)
            run.define_metric("*", step_metric="epoch")
        yield WandbTracker(run, logger.log_weights)
        _store_id(folder, logger, run.id)


def headline(results: Mapping[str, Any]) -> dict[str, float]:
    """The figures of results.json that are not those of one OOD set."""
    logged = {"accuracy": results["accuracy"]}
    for part in ("mean", "held_out", "forecast"):
        logged |= {f"{part}/{key}": results[part][key] for key in METRICS if results.get(part)}
    return logged | ({"accepted": results["acceptance"]["accepted"]} if results.get("acceptance") else {})


def log_bundle(ensemble: EnsemblePlan, folder: Path) -> None:
    import wandb

    group = ensemble.folder.path.name
    config = job_config(ensemble, None, {})
    with opened_run(ensemble.settings, group=group, job_type="export", name=f"{group}/bundle", config=config) as run:
        artifact = wandb.Artifact(f"{group}-bundle", "bundle")
        artifact.add_dir(str(folder))
        run.log_artifact(artifact)


def _destination(logger: WandbLogger) -> dict[str, str | None]:
    return {"entity": logger.entity, "project": logger.project, "mode": logger.mode}


def stored_id(folder: WorkFolder, logger: WandbLogger) -> str | None:
    with suppress(FileNotFoundError, DamagedFileError):
        record = read_json(folder.path / "wandb.json", FORMAT)
        if record.get("destination") == _destination(logger):
            return record["id"]
    return None


def _store_id(folder: WorkFolder, logger: WandbLogger, run_id: str) -> None:
    # Random and stored, not derived: W&B never accepts the id of a deleted run again.
    write_json(folder.path / "wandb.json", {"format": FORMAT, "id": run_id, "destination": _destination(logger)})
