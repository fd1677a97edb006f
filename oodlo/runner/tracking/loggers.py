"""Open the logger that a config names, for one job."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from oodlo.errors import OodloError
from oodlo.runner.config.settings import Settings
from oodlo.runner.plans.ensemble import EnsemblePlan
from oodlo.runner.store.folders import FORMAT, WorkFolder
from oodlo.runner.tracking.tracker import LightningTracker, Tracker, job_config
from oodlo.runner.tracking.wandb_runs import stored_id, wandb_run
from oodlo.system.components import Component, bind, flattened
from oodlo.system.files import json_digest, write_json


@contextmanager
def track(
    ensemble: EnsemblePlan, folder: WorkFolder, member: int | None, swept: Mapping[str, Any]
) -> Iterator[Tracker]:
    """The tracker of a training job, or with `member=None` of an evaluation. It is finished on the way out."""
    chosen = ensemble.settings.logger
    if wandb := ensemble.settings.wandb:
        with wandb_run(wandb, ensemble, folder, member, swept) as tracker:
            yield tracker
    elif isinstance(chosen, Component):
        logger = build_logger(ensemble.settings, ensemble.folder.path.name, folder.path.name)
        status = "failed"
        try:
            logger.log_hyperparams(dict(flattened(job_config(ensemble, member, swept))))
            yield LightningTracker(logger)
            write_json(_mark(folder, chosen), {"format": FORMAT})
            status = "success"
        finally:
            logger.finalize(status)
    else:
        yield Tracker(folder.path)


def build_logger(settings: Settings, ensemble: str, job: str) -> Any:
    chosen = settings.logger
    assert isinstance(chosen, Component)
    offered = {"save_dir": str(settings.paths.runs / chosen.name), "name": ensemble, "version": job}
    try:
        return bind(chosen.target, chosen.options, "logger", offered=offered)()
    except ImportError as error:
        raise OodloError(f"logger={chosen.name} lacks a package. {error}") from error


def is_tracked(settings: Settings, folder: WorkFolder) -> bool:
    """Whether the folder's work has reached the logger that the settings ask for."""
    if settings.wandb:
        return stored_id(folder, settings.wandb) is not None
    return not isinstance(settings.logger, Component) or _mark(folder, settings.logger).exists()


def _mark(folder: WorkFolder, logger: Component) -> Path:
    return folder.path / f"logged-{json_digest(logger.plain())[:8]}.json"
