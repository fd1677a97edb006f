"""A member's progress: the bar in a terminal, lines in a log, history.csv and the tracker."""

import csv
import io
import logging
import time
from typing import Any

import numpy as np
from pytorch_lightning import Callback, LightningModule, Trainer
from tqdm import tqdm

from oodlo.runner.store.folders import MemberFolder
from oodlo.runner.tracking.tracker import Tracker
from oodlo.system.devices import device_name
from oodlo.system.files import write_text
from oodlo.training.module import LeaveOutModule

log = logging.getLogger(__name__)
_file_log = logging.getLogger("oodlo.traceback")

_SECONDS_BETWEEN_LINES = 30


class History(Callback):
    def __init__(self, folder: MemberFolder, tracker: Tracker, show_bar: bool) -> None:
        self._folder = folder
        self._tracker = tracker
        self._show_bar = show_bar
        self.rows: list[dict[str, float]] = []
        self._bar = tqdm(disable=True)
        self._started = 0.0
        self._announced = time.monotonic()
        self._validated = False
        self.was_stopped = False  # By a callback.

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.is_global_zero:
            start = f"resumes after epoch {len(self.rows)}" if self.rows else "starts"
            log.info(
                "%s %s, on %s in %s.", self._folder.path.name, start, device_name(pl_module.device), trainer.precision
            )
        self._bar = tqdm(
            desc=self._folder.path.name,
            total=trainer.estimated_stepping_batches,
            initial=trainer.global_step,
            unit="step",
            disable=None if self._show_bar and trainer.is_global_zero else True,
        )
        self._started = time.monotonic()

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        self._bar.update(trainer.global_step - self._bar.n)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._validated = not trainer.sanity_checking

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        assert isinstance(pl_module, LeaveOutModule)
        row = {"epoch": trainer.current_epoch + 1, "step": trainer.global_step}
        figures = pl_module.training_curves()  # The module logs them only after our turn.
        for name, value in trainer.callback_metrics.items():
            if self._validated or not name.startswith("val/"):
                figures.setdefault(name, float(value))
        figures["learning_rate"] = float(trainer.optimizers[0].param_groups[0]["lr"])
        figures["seconds"] = time.monotonic() - self._started
        self.rows.append(row | figures)
        self._started = time.monotonic()
        self._validated = False
        if trainer.is_global_zero:
            write_text(self._folder.history_path, self._as_csv())
            self._tracker.epoch(self.rows[-1])
            self._announce(self.rows[-1], trainer.max_epochs)

    def mean_over_steps(self, name: str) -> float | None:
        """Of a figure that each epoch gives as a mean. None unless every epoch has it."""
        if not all(name in row for row in self.rows):
            return None
        steps = np.diff([0, *(row["step"] for row in self.rows)])
        return float(np.average([row[name] for row in self.rows], weights=steps))

    def _announce(self, row: dict[str, float], epochs: int | None) -> None:
        text = f"epoch {row['epoch']}" if epochs == -1 else f"epoch {row['epoch']}/{epochs}"
        if "train/loss" in row:
            text += f", loss {row['train/loss']:.3f}"
        if "val/accuracy" in row:
            text += f", accuracy {row['val/accuracy']:.1f}"
        if "val/ood/detection_error" in row:
            text += f", detection error {row['val/ood/detection_error']:.1f}"
        self._bar.set_postfix_str(text, refresh=False)
        # The job's log has every epoch, and a redirected terminal one now and then.
        if self._bar.disable and time.monotonic() - self._announced > _SECONDS_BETWEEN_LINES:
            log.info("%s: %s", self._folder.path.name, text)
            self._announced = time.monotonic()
        else:
            _file_log.info("%s: %s", self._folder.path.name, text)

    def _as_csv(self) -> str:
        text = io.StringIO()
        writer = csv.DictWriter(text, list({key: None for row in self.rows for key in row}), lineterminator="\n")
        writer.writeheader()
        writer.writerows(self.rows)
        return text.getvalue()

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.was_stopped = trainer.should_stop
        self._bar.close()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self._bar.close()

    def state_dict(self) -> dict[str, Any]:
        return {"rows": self.rows}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.rows = list(state_dict["rows"])
