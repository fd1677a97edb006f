"""Weights & Biases, as a view of what the store records. There is one run for each job."""

import logging
import netrc
import os
import re
import secrets
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import numpy as np

from oodlo.config.settings import Settings, WandbLogger
from oodlo.errors import DamagedFileError, OodloError
from oodlo.files import read_json, write_json
from oodlo.method.metrics import METRICS
from oodlo.runs.ensemble import EnsemblePlan
from oodlo.runs.store import FORMAT, EvaluationFolder, MemberFolder, WorkFolder
from oodlo.runs.tracker import Tracker, job_config

log = logging.getLogger(__name__)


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

        logged: dict[str, Any] = {"accuracy": results["accuracy"]}
        logged |= {f"mean/{name}": value for name, value in results["mean"].items()}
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
    import wandb

    settings, logger, group = ensemble.settings, ensemble.settings.logger, ensemble.folder.path.name
    assert isinstance(logger, WandbLogger)

    def start(run_id: str) -> Any:
        return wandb.init(
            id=run_id,
            resume="allow" if logger.mode == "online" else None,
            project=logger.project,
            entity=logger.entity,
            mode=logger.mode,
            group=group,
            job_type="evaluate" if member is None else "train",
            name=f"{group}/{folder.path.name}",
            tags=logger.tags,
            notes=logger.notes,
            config=job_config(ensemble, member, swept),
            dir=settings.paths.runs,
            # Capturing the console would leave our log handlers with a closed stream.
            settings=wandb.Settings(console="off", quiet=True),
        )

    stored = None if member is None else stored_id(folder, logger)
    try:
        run = start(stored or secrets.token_hex(6))
    except wandb.errors.Error as error:
        if not (stored and "deleted" in str(error)):
            raise OodloError(
                f"W&B could not start a run: {error} To work without it, use logger.mode=offline."
            ) from error
        log.warning("The W&B run %s was deleted, so this member goes on in a new one.", stored)
        run = start(secrets.token_hex(6))
    exit_code = 1
    try:
        if member is not None:
            _store_id(folder, logger, run.id)
            run.define_metric("*", step_metric="epoch")
        yield WandbTracker(run, logger.log_weights)
        _store_id(folder, logger, run.id)
        exit_code = 0
    finally:
        run.finish(exit_code)


def check_login(settings: Settings) -> None:
    """Fail now, and not in every job of a sweep, if an online run would lack a key."""
    if not isinstance(settings.logger, WandbLogger) or settings.logger.mode != "online":
        return
    if os.environ.get("WANDB_API_KEY") or os.environ.get("WANDB_IDENTITY_TOKEN_FILE"):
        return
    import wandb

    # `setup` has read the server's address from the environment and from wandb's settings files.
    client = wandb.setup().settings
    server = urlsplit(client.base_url)
    with suppress(OSError, netrc.NetrcParseError):
        logins = netrc.netrc(os.environ.get("NETRC") or Path.home() / ".netrc")
        if server.netloc in logins.hosts or server.hostname in logins.hosts:
            return
    if not client.api_key:
        raise OodloError(
            f"logger=wandb needs an API key for {server.netloc}, and none was found. "
            "Run `wandb login`, or set WANDB_API_KEY, or use logger.mode=offline."
        )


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
