"""What a job tells its logger. The store is the record, and a logger only a view of it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from oodlo.runner.config.settings import SCORING_SECTIONS, TRAINING_SECTIONS
from oodlo.runner.plans.ensemble import EnsemblePlan
from oodlo.runner.store.folders import EvaluationFolder, MemberFolder


class Tracker:
    """This one tells nobody. What the user's callbacks log goes to CSV files in the `folder`, if there is one."""

    def __init__(self, folder: Path | None = None) -> None:
        self._folder = folder

    def lightning_loggers(self, for_callbacks: bool) -> list[Any]:
        """The Trainer's loggers. `for_callbacks` says that the user has callbacks, which may need one."""
        if not for_callbacks:
            return []
        from pytorch_lightning.loggers import CSVLogger, logger

        return [CSVLogger(self._folder, "logs") if self._folder else logger.DummyLogger()]

    def epoch(self, row: Mapping[str, float]) -> None:
        """A line of history.csv."""

    def member(self, folder: MemberFolder, record: Mapping[str, Any]) -> None:
        """A finished member."""

    def evaluation(
        self, folder: EvaluationFolder, results: Mapping[str, Any], scores: Mapping[str, np.ndarray]
    ) -> None:
        """A finished evaluation."""


class LightningTracker(Tracker):
    """One of Lightning's loggers. The Trainer itself gives it the training, validation and test metrics."""

    def __init__(self, logger: Any) -> None:
        self._logger = logger

    def lightning_loggers(self, for_callbacks: bool) -> list[Any]:
        return [self._logger]

    def epoch(self, row: Mapping[str, float]) -> None:
        own = {name: row[name] for name in ("learning_rate", "seconds")}
        self._logger.log_metrics(own, int(row["step"]))

    def evaluation(
        self, folder: EvaluationFolder, results: Mapping[str, Any], scores: Mapping[str, np.ndarray]
    ) -> None:
        for part in ("mean", "mean_real"):
            self._logger.log_metrics({f"{part}/{name}": value for name, value in results[part].items()}, 0)


def job_config(ensemble: EnsemblePlan, member: int | None, swept: Mapping[str, Any]) -> dict[str, Any]:
    """The keys that apply to a training job, or with `member=None` to an evaluation."""
    settings = ensemble.settings
    sections = {"name", "seed", "data", "model", "split", "checkpoint"}
    if settings.trains:
        sections |= {*TRAINING_SECTIONS, "trainer"} - (set() if settings.turns.outputs else {"turns"})
    if member is None:  # A member serves every detector, so one detector's settings on its run would mislead.
        sections |= {"detector", "scoring", "ood", "shifted", "metrics", "tpr", "calibration"}
        sections |= {"tuning"} if settings.detector.tuned_keys else set()
        sections |= {"forecast"} if settings.makes_forecast else set()
    else:
        swept = {key: value for key, value in swept.items() if not key.startswith(SCORING_SECTIONS)}
    if not settings.checkpoint.path:
        sections.remove("checkpoint")
    own = {
        "ensemble": ensemble.folder.path.name,
        "swept": {key.replace(".", "_"): value for key, value in swept.items()},
        "member": member,
    }
    return _set_values(settings.plain(include=sections) | own)


def _set_values(section: Mapping[str, Any]) -> dict[str, Any]:
    values = {key: _set_values(value) if isinstance(value, dict) else value for key, value in section.items()}
    return {key: value for key, value in values.items() if value not in (None, [], {})}
