"""Open the logger that a config names, for one job."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from oodlo.errors import OodloError
from oodlo.runner.config.grid import Point
from oodlo.runner.config.settings import Settings
from oodlo.runner.plans.ensemble import EnsemblePlan
from oodlo.runner.store.folders import FORMAT, MemberFolder, WorkFolder
from oodlo.runner.tracking.tracker import LightningTracker, Tracker, job_config
from oodlo.runner.tracking.wandb_runs import check_wandb, stored_run, wandb_run
from oodlo.system.components import Component, bind, flattened
from oodlo.system.files import json_digest, write_json


@contextmanager
def track(ensemble: EnsemblePlan, folder: WorkFolder, member: int | None, point: Point) -> Iterator[Tracker]:
    """The tracker of a training job, or with `member=None` of an evaluation. It is finished on the way out."""
    chosen = ensemble.settings.logger
    if wandb := ensemble.settings.wandb:
        with wandb_run(wandb, ensemble, folder, member, point) as tracker:
            yield tracker
    elif isinstance(chosen, Component):
        logger = build_logger(ensemble.settings, ensemble.folder.path.name, folder.path.name)
        status = "failed"
        try:
            logger.log_hyperparams(dict(flattened(job_config(ensemble, member, point.swept))))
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


def send_finished_member(ensemble: EnsemblePlan, folder: MemberFolder, member: int, point: Point) -> None:
    """From the store to W&B, unless it is there with all its experiments."""
    logger = point.settings.wandb
    if not logger or is_tracked(point, folder):
        return
    check_wandb(point.settings)
    is_new = not stored_run(folder, logger)
    with wandb_run(logger, replace(ensemble, settings=point.settings), folder, member, point) as tracker:
        if is_new:
            for row in folder.history():
                tracker.epoch(row)
            tracker.member(folder, folder.record() or {})


def is_tracked(point: Point, folder: WorkFolder) -> bool:
    """Whether the folder's work has reached the logger that the settings ask for."""
    settings = point.settings
    if settings.wandb:
        stored = stored_run(folder, settings.wandb)
        return bool(stored) and set(point.experiments) <= set(stored.get("experiments", ()))
    return not isinstance(settings.logger, Component) or _mark(folder, settings.logger).exists()


def _mark(folder: WorkFolder, logger: Component) -> Path:
    return folder.path / f"logged-{json_digest(logger.plain())[:8]}.json"
