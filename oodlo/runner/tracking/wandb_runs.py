"""Weights & Biases, as a view of what the store records. There is one run for each job."""

import logging
import netrc
import os
import re
import secrets
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import numpy as np

from oodlo.data.roles import ID
from oodlo.errors import DamagedFileError, OodloError
from oodlo.evaluation.table import ResultsTable
from oodlo.runner.config.sections import WandbLogger
from oodlo.runner.config.settings import Settings
from oodlo.runner.plans.ensemble import EnsemblePlan
from oodlo.runner.plans.evaluation import stored_metrics
from oodlo.runner.store.folders import FORMAT, EvaluationFolder, MemberFolder, WorkFolder
from oodlo.runner.tracking.tracker import Tracker, job_config
from oodlo.system.files import read_json, without_password, write_json

log = logging.getLogger(__name__)


def with_wandb_mode(settings: Settings) -> Settings:
    """Fill in a mode that is left to W&B, whose `wandb offline` writes a file in the working folder."""
    if not settings.wandb or settings.wandb.mode:
        return settings
    import wandb

    modes = {"offline": "offline", "dryrun": "offline", "disabled": "disabled"}
    mode = modes.get(wandb.setup().settings.mode, "online")
    return settings.model_copy(update={"logger": settings.logger.model_copy(update={"mode": mode})})


def check_wandb(settings: Settings) -> None:
    """Fail now, and not in every job of a sweep, for a name that W&B refuses or a key that is missing."""
    logger = with_wandb_mode(settings).wandb
    if not logger:
        return
    import wandb

    try:
        wandb.Settings(project=logger.project, run_tags=tuple(logger.tags))
    except (wandb.errors.Error, ValueError) as error:
        reason = error.errors()[0]["msg"] if hasattr(error, "errors") else error
        raise OodloError(f"W&B refuses logger.project or logger.tags. Change it. {reason}") from error
    if logger.mode != "online" or os.environ.get("WANDB_API_KEY") or os.environ.get("WANDB_IDENTITY_TOKEN_FILE"):
        return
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


@contextmanager
def opened_run(
    settings: Settings, run_id: str | None = None, sweep_id: str | None = None, **facts: Any
) -> Iterator[Any]:
    """A new run, or the one with `run_id`. It is finished on the way out, as failed if the block has failed."""
    import wandb

    logger = with_wandb_mode(settings).wandb
    assert logger

    # W&B records the command line, which may have a mirror's password.
    has_password = any(without_password(each) != each for each in sys.argv)

    def start(run_id: str) -> Any:
        settings.paths.runs.mkdir(parents=True, exist_ok=True)
        return wandb.init(
            id=run_id,
            resume="allow",  # Offline too, or `wandb sync` would refuse a second attempt.
            reinit="create_new" if wandb.run else None,  # The caller's run, or an agent's trial, stays open.
            project=logger.project,
            entity=logger.entity,
            mode=logger.mode,
            tags=logger.tags,
            notes=logger.notes,
            dir=settings.paths.runs,
            # Capturing the console would leave our log handlers with a closed stream.
            settings=wandb.Settings(console="off", quiet=True, sweep_id=sweep_id, x_disable_meta=has_password),
            **facts,
        )

    try:
        run = start(run_id or secrets.token_hex(6))
    except wandb.errors.Error as error:
        if not (run_id and "deleted" in str(error)):
            raise OodloError(
                f"W&B could not start a run: {error} To work without it, use logger.mode=offline."
            ) from error
        log.warning("The W&B run %s was deleted, so this goes on in a new one.", run_id)
        run = start(secrets.token_hex(6))
    exit_code = 1
    try:
        yield run
        exit_code = 0
    finally:
        run.finish(exit_code)


class WandbTracker(Tracker):
    def __init__(self, run: Any, log_weights: bool) -> None:
        self._run = run
        self._log_weights = log_weights

    def lightning_loggers(self, for_callbacks: bool) -> list[Any]:
        if not for_callbacks:
            return []
        from pytorch_lightning.loggers import WandbLogger

        class ForCallbacks(WandbLogger):
            def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
                # The run has these already, and Lightning's epochs count from 0.
                if own := {
                    name: value for name, value in metrics.items() if not re.match("epoch$|train/|val/|test/", name)
                }:
                    super().log_metrics(own, step)

        return [ForCallbacks(experiment=self._run)]

    def epoch(self, row: Mapping[str, float]) -> None:
        # No `step`: W&B drops a step below the last, and a resumed job may repeat an epoch.
        self._run.log(dict(row))

    def member(self, folder: MemberFolder, record: Mapping[str, Any]) -> None:
        import wandb

        chosen = {f"chosen/{name}": value for name, value in (record["validation"] or {}).items()}
        self._run.summary.update({"chosen/epoch": record["chosen_epoch"], **chosen})
        if self._log_weights:
            artifact = wandb.Artifact(f"{folder.path.parent.name}-{folder.path.name}", "model")
            for path in (*folder.weights_paths(), folder.record_path):
                artifact.add_file(str(path))
            self._run.log_artifact(artifact)

    def evaluation(
        self, folder: EvaluationFolder, results: Mapping[str, Any], scores: Mapping[str, np.ndarray]
    ) -> None:
        import wandb

        logged: dict[str, Any] = headline(results)
        logged |= {f"tuned/{name}": value for name, value in results["tuned"].items()}
        figures = ResultsTable(results)
        keys = stored_metrics([results]).ood
        table = wandb.Table(columns=["ood_set", "role", *keys])
        for name in [name for name in results["sets"] if name != ID]:
            role = results["sets"][name]["role"]
            logged |= {f"{role}/{name}/{key}": value for key, value in figures.of(name).items()}
            logged |= {f"full_spectrum/{name}/{key}": each for key, each in figures.of(name, "full_spectrum").items()}
            if role != "shifted":
                table.add_data(name, role, *(figures.get(name, key) for key in keys))
        edges = np.histogram_bin_edges(np.concatenate(list(scores.values())), 64)
        for name, values in scores.items():
            logged[f"scores/{name}"] = wandb.Histogram(np_histogram=np.histogram(values, edges))
        if folder.histogram_path.exists():
            logged["histogram"] = wandb.Image(str(folder.histogram_path))
        self._run.log(logged | {"metrics": table})


@contextmanager
def wandb_run(
    logger: WandbLogger, ensemble: EnsemblePlan, folder: WorkFolder, member: int | None, swept: Mapping[str, Any]
) -> Iterator[Tracker]:
    settings = ensemble.settings
    group = ensemble.folder.path.name
    run_id = None if member is None else stored_id(folder, logger)
    facts: dict[str, Any] = {
        "group": group,
        "job_type": "evaluate" if member is None else "train",
        "name": f"{settings.name or group}/{folder.path.name}",
    }
    if settings.name and member is None:
        facts["name"] = settings.name
    with opened_run(settings, run_id, config=job_config(ensemble, member, swept), **facts) as run:
        if member is not None:
            _store_id(folder, logger, run.id)
            run.define_metric("*", step_metric="epoch")
        yield WandbTracker(run, logger.log_weights)
        _store_id(folder, logger, run.id)


def headline(results: Mapping[str, Any]) -> dict[str, float]:
    """The figures of results.json that are not those of one OOD set. `mean` counts noise, and `mean_real` does not."""
    table = ResultsTable(results)
    keys = stored_metrics([results]).ood
    logged = table.of(ID)
    for heading in ("mean_real", "mean", "held_out", "forecast"):
        logged |= {f"{heading}/{key}": value for key, value in table.of(ID, heading).items() if key in keys}
    accepted = table.get(ID, "acceptance/accepted")
    return logged if accepted is None else logged | {"accepted": accepted}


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
