"""The checkpoint that an unfinished member resumes from."""

import io
import signal
import threading
import zipfile
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.plugins import CheckpointIO

from oodlo.errors import DamagedFileError
from oodlo.runner.store.folders import FORMAT, MemberFolder
from oodlo.runner.store.migrations import migrated_checkpoint
from oodlo.system.files import check_format, check_weights, write_bytes
from oodlo.system.interruption import raise_if_interrupted
from oodlo.training.epoch_selection import EpochSelection, candidate_path


class AtomicCheckpointIO(CheckpointIO):
    """Lightning's own save is a plain copy when the temporary folder is on another file system."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        # Through memory, because torch hides a full disk behind an error about its zip writer.
        buffer = io.BytesIO()
        torch.save(checkpoint | {"oodlo_format": FORMAT}, buffer)
        write_bytes(Path(path), buffer.getbuffer())

    def load_checkpoint(self, path: Any, map_location: Any = None, weights_only: bool | None = None) -> dict[str, Any]:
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

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # Lightning's handler ends the process with status 0, as if all had gone well.
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self._on_sigterm)

    def on_train_batch_end(self, *_: Any, **__: Any) -> None:
        raise_if_interrupted()

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # The last epoch may have been cut short, and it is followed at once by the finished weights.
        if (
            trainer.should_stop
            or trainer.current_epoch + 1 == trainer.max_epochs
            or trainer.global_step == trainer.max_steps
        ):
            return
        if self._path:
            trainer.save_checkpoint(self._path, weights_only=False)
        if trainer.is_global_zero:
            self._selection.remove_losers()
