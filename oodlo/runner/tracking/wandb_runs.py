"""Weights & Biases, as a view of what the store records. There is one run for each job."""

import logging
import netrc
import os
import re
import secrets
import sys
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import numpy as np

from oodlo.data.roles import ID
from oodlo.errors import DamagedFileError, OodloError
from oodlo.evaluation.table import ResultsTable
from oodlo.metrics.definitions import Metrics
from oodlo.runner.config.grid import Point
from oodlo.runner.config.sections import WandbLogger
from oodlo.runner.config.settings import SCORING_SECTIONS, Settings
from oodlo.runner.plans.ensemble import EnsemblePlan
from oodlo.runner.plans.evaluation import stored_metrics
from oodlo.runner.store.folders import FORMAT, EvaluationFolder, MemberFolder, WorkFolder
from oodlo.runner.tracking.tracker import Tracker, job_config
from oodlo.system.files import read_json, without_password, write_json

log = logging.getLogger(__name__)

_LONGEST_NAME = 64  # W&B's limit for a tag. A longer name would not be read either.
_FINISH_SECONDS = 120  # What an outage keeps back stays on the disk, for `wandb sync`.
_FAILED_FINISH_SECONDS = 10
_STEPS_OF_AN_ATTEMPT = 1_000_000
# What oodlo logs by epoch, or at the end of an evaluation. All else is the user's, and is charted by step.
_OURS = re.compile(
    r"epoch|step|learning_rate|seconds|train/(loss|cross_entropy|ood_term|entropy_id|entropy_ood|hinge_active)"
    rf"|(val|test)/(.+/)?({'|'.join(Metrics().by_key)})"
)


def with_wandb_mode(settings: Settings) -> Settings:
    """Fill in a mode that is left to W&B, whose `wandb offline` writes a file in the working folder."""
    if not settings.wandb or settings.wandb.mode:
        return settings
    import wandb

    modes = {"offline": "offline", "dryrun": "offline", "disabled": "disabled", "shared": "shared"}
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
    if (
        logger.mode not in ("online", "shared")
        or os.environ.get("WANDB_API_KEY")
        or os.environ.get("WANDB_IDENTITY_TOKEN_FILE")
    ):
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
    settings: Settings, run_id: str | None = None, sweep_id: str | None = None, tags: Sequence[str] = (), **facts: Any
) -> Iterator[Any]:
    """A new run, or the one with `run_id`. It is finished on the way out, as failed if the block has failed."""
    import wandb

    logger = with_wandb_mode(settings).wandb
    assert logger

    own_tags = logger.tags or [tag.strip() for tag in os.environ.get("WANDB_TAGS", "").split(",") if tag.strip()]
    home = {"project": logger.project, "entity": logger.entity}
    if sweep_id:  # A trial belongs where its agent's sweep is.
        home = {key: os.environ.get(f"WANDB_{key.upper()}", value) for key, value in home.items()}
    facts |= {key: shorten(facts[key]) for key in ("name", "group") if facts.get(key)}
    # W&B records the command line, which may have a mirror's password.
    has_password = any(without_password(each) != each for each in sys.argv)

    def start(run_id: str) -> Any:
        settings.paths.runs.mkdir(parents=True, exist_ok=True)
        return wandb.init(
            id=run_id,
            resume="allow",  # Offline too, or `wandb sync` would refuse a second attempt.
            reinit="create_new" if wandb.run else None,  # The caller's run, or an agent's trial, stays open.
            project=home["project"],
            entity=home["entity"],
            mode=logger.mode,
            tags=list(dict.fromkeys([*own_tags, *map(shorten, tags)])),
            notes=logger.notes,
            dir=settings.paths.runs,
            # Capturing the console would leave our log handlers with a closed stream.
            settings=wandb.Settings(
                console="off",
                quiet=True,
                sweep_id=sweep_id,
                x_disable_meta=has_password,
                finish_timeout=_FINISH_SECONDS,
            ),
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
    try:
        yield run
    except BaseException:
        # A failed job still has its GPUs, and must not keep them through an outage.
        finishing = threading.Thread(target=run.finish, args=(1,), daemon=True)
        finishing.start()
        finishing.join(_FAILED_FINISH_SECONDS)
        raise
    run.finish(0)


def shorten(name: str) -> str:
    return name if len(name) <= _LONGEST_NAME else f"{name[: _LONGEST_NAME - 21]}…{name[-20:]}"


class WandbTracker(Tracker):
    def __init__(self, run: Any, log_weights: bool) -> None:
        self._run = run
        self._log_weights = log_weights
        self._by_epoch: set[str] = set()
        self._has_logger = False

    def lightning_loggers(self, for_callbacks: bool) -> list[Any]:
        if not for_callbacks:
            return []
        from pytorch_lightning.loggers import WandbLogger

        class ForCallbacks(WandbLogger):
            def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
                if own := {name: value for name, value in metrics.items() if not _OURS.fullmatch(name)}:
                    super().log_metrics(own, step)

        self._has_logger = True
        self._run.define_metric("*", step_metric="trainer/global_step")
        return [ForCallbacks(experiment=self._run)]

    def epoch(self, row: Mapping[str, float]) -> None:
        row = {name: value for name, value in row.items() if _OURS.fullmatch(name) or not self._has_logger}
        for name in row.keys() - self._by_epoch - {"epoch"}:
            self._run.define_metric(name, step_metric="epoch")
        self._by_epoch |= row.keys()
        # No `step`: W&B drops a step below the last, and a resumed job may repeat an epoch.
        self._run.log(row)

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
    logger: WandbLogger, ensemble: EnsemblePlan, folder: WorkFolder, member: int | None, point: Point
) -> Iterator[Tracker]:
    settings = ensemble.settings
    stored = stored_run(folder, logger)
    experiments = list(dict.fromkeys([*stored.get("experiments", ()), *point.experiments]))
    # New results get a new run. One that only gains an experiment keeps its own.
    goes_on = member is not None or len(experiments) > len(stored.get("experiments", ()))
    if member is None:
        name = point.short_label() or f"detector={settings.detector.name}"
    else:
        name = f"{point.short_label(without=SCORING_SECTIONS)} {folder.path.name}".strip()
    facts: dict[str, Any] = {
        "name": name,
        "group": logger.group or settings.name or ensemble.folder.path.name,
        "job_type": "evaluate" if member is None else "train",
        "config": job_config(ensemble, member, point.swept),
    }
    with opened_run(settings, stored.get("id") if goes_on else None, tags=experiments, **facts) as run:
        attempt = stored.get("attempt", 0) + 1 if run.id == stored.get("id") else 0
        if attempt and logger.mode == "offline":  # It cannot ask the server where the last attempt ended.
            run.log({}, step=attempt * _STEPS_OF_AN_ATTEMPT, commit=False)
        # Random and stored, not derived: W&B never accepts the id of a deleted run again.
        record = {"format": FORMAT, "id": run.id, "destination": _destination(logger)}
        record |= {"experiments": experiments, "attempt": attempt}
        if member is not None:
            write_json(folder.path / "wandb.json", record)
        yield WandbTracker(run, logger.log_weights)
        write_json(folder.path / "wandb.json", record)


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


def stored_run(folder: WorkFolder, logger: WandbLogger) -> dict[str, Any]:
    """The record of the folder's run in this project, or nothing."""
    with suppress(FileNotFoundError, DamagedFileError):
        record = read_json(folder.path / "wandb.json", FORMAT)
        if record.get("destination") == _destination(logger):
            return record
    return {}
