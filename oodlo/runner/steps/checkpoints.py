"""The checkpoint that an unfinished member resumes from."""

import io
import pickle
import signal
import threading
import time
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.plugins import CheckpointIO

from oodlo.errors import DamagedFileError, OodloError
from oodlo.runner.store.folders import FORMAT, MemberFolder
from oodlo.runner.store.migrations import migrated_checkpoint
from oodlo.system.files import check_format, check_weights, write_bytes
from oodlo.system.interruption import raise_if_interrupted
from oodlo.training.epoch_selection import EpochSelection, candidate_path

_SECONDS_BETWEEN_CHECKPOINTS = 60
_FIRST_EPOCHS = 3  # These are all saved, since most failures come early.
# What NumPy's numbers and arrays are rebuilt from, as in a schedule that is written with it.
_NUMPY: list[Any] = [np.float64(0).__reduce__()[0], np.zeros(0).__reduce__()[0], np.ndarray, np.dtype]
_NUMPY += [type(np.dtype(code)) for code in "?bhilqBHILQefd"]


class AtomicCheckpointIO(CheckpointIO):
    """Lightning's own save is a plain copy when the temporary folder is on another file system."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        # Through memory, because torch hides a full disk behind an error about its zip writer.
        buffer = io.BytesIO()
        torch.save(checkpoint | {"oodlo_format": FORMAT}, buffer)
        write_bytes(Path(path), buffer.getbuffer())

    def load_checkpoint(self, path: Any, map_location: Any = None, weights_only: bool | None = None) -> dict[str, Any]:
        with torch.serialization.safe_globals(_NUMPY):
            return migrated_checkpoint(torch.load(path, map_location="cpu", weights_only=True))

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)


def check_checkpoint(folder: MemberFolder) -> None:
    """Raise `DamagedFileError` if the checkpoint, or a file that it needs, is not as it was written."""
    path = folder.checkpoint_path
    try:
        with zipfile.ZipFile(path) as archive:  # torch does not check its own CRCs.
            if entry := archive.testzip():
                raise zipfile.BadZipFile(f"{entry} fails its checksum")
        checkpoint = AtomicCheckpointIO().load_checkpoint(path)
    except PermissionError:
        raise
    except pickle.UnpicklingError as error:  # Its checksums hold, so it is no damage.
        objects = ", ".join(torch.serialization.get_unsafe_globals_in_checkpoint(path))
        raise OodloError(
            f"{path} holds objects that are not loaded, as that could run any code: {objects}. Keep the state of your "
            f"schedule and callbacks to tensors, numbers and text, and delete {folder.resume_path} to start again."
        ) from error
    except Exception as error:  # A broken archive can raise nearly anything.
        raise DamagedFileError(f"{path} is damaged: {error}.") from error
    check_format(path, checkpoint["oodlo_format"], FORMAT)
    for epoch, checksum in checkpoint["callbacks"][EpochSelection.__qualname__]["checksums"].items():
        check_weights(candidate_path(folder.resume_path, epoch), checksum)


class EpochCheckpoint(Callback):
    """Put this last, so that it saves the other callbacks' state after their turn."""

    def __init__(self, folder: MemberFolder, selection: EpochSelection, is_resumable: bool = True) -> None:
        self._path = folder.checkpoint_path if is_resumable else None
        self._selection = selection
        self._on_sigterm = signal.getsignal(signal.SIGTERM)
        self._saved_at = time.monotonic()
        self._is_asked_to_stop = False

    def state_dict(self) -> dict[str, Any]:
        return {"is_asked_to_stop": self._is_asked_to_stop}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._is_asked_to_stop = state_dict["is_asked_to_stop"]

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        trainer.should_stop |= self._is_asked_to_stop  # It was waiting for `min_epochs`.
        # Lightning's handler ends the process with status 0, as if all had gone well.
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self._on_sigterm)

    def on_train_batch_end(self, *_: Any, **__: Any) -> None:
        raise_if_interrupted()

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        epochs = trainer.current_epoch + 1
        may_stop = epochs >= (trainer.min_epochs or 0) and trainer.global_step >= (trainer.min_steps or 0)
        # The last epoch may have been cut short, and it is followed at once by the finished weights.
        if (
            (trainer.should_stop and may_stop)
            or epochs == trainer.max_epochs
            or trainer.global_step == trainer.max_steps
        ):
            return
        is_due = epochs <= _FIRST_EPOCHS or time.monotonic() - self._saved_at > _SECONDS_BETWEEN_CHECKPOINTS
        if self._path and not trainer.strategy.broadcast(is_due):
            return
        if self._path:
            self._is_asked_to_stop = trainer.should_stop
            trainer.save_checkpoint(self._path, weights_only=False)
            self._saved_at = time.monotonic()
        if trainer.is_global_zero:
            self._selection.remove_losers()
