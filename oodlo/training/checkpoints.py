"""What is saved as training goes: the epochs that Algorithm 1 may choose, and a checkpoint to resume from."""

import hashlib
import io
import signal
import threading
import zipfile
from dataclasses import astuple
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.plugins import CheckpointIO
from torch import Tensor

from oodlo.ensemble.classifier import Classifier, portable_weights
from oodlo.errors import DamagedFileError
from oodlo.evaluation.callback import OODEvaluation
from oodlo.files import check_format, write_bytes
from oodlo.method.selection import EpochResult, choose, contenders
from oodlo.runs.store import FORMAT, MemberFolder, check_weights


class EpochSelection(Callback):
    """Keeps on disk the weights of every epoch that can still win. Epochs count from 1."""

    def __init__(self, member: Classifier, validation: OODEvaluation, delta: float, folder: Path) -> None:
        self._member, self._validation, self._delta, self._folder = member, validation, delta, folder
        self.results: list[EpochResult] = []
        self._checksums: dict[int, str] = {}
        # Set this to have a validation after `fit` count for an epoch that ended without one.
        self.pending_epoch: int | None = None

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.sanity_checking:
            return
        error = next((ood["detection_error"] for ood in self._validation.results["ood"].values()), None)
        epoch = self.pending_epoch or trainer.current_epoch + 1
        self.results.append(EpochResult(epoch, self._validation.results["accuracy"], error))
        alive = {result.epoch for result in contenders(self.results, self._delta)}
        self._checksums = {kept: checksum for kept, checksum in self._checksums.items() if kept in alive}
        if epoch in alive and trainer.is_global_zero:
            weights = safetensors.torch.save(portable_weights(self._member))
            write_bytes(self._path(epoch), weights)
            self._checksums[epoch] = hashlib.sha256(weights).hexdigest()

    def remove_losers(self) -> None:
        """Call this only once no checkpoint refers to them."""
        for path in set(self._folder.glob("epoch-*.safetensors")) - set(map(self._path, self._checksums)):
            path.unlink()

    def winner(self) -> tuple[EpochResult, dict[str, Tensor]]:
        """The chosen epoch, and its weights."""
        result = choose(self.results, self._delta)
        check_weights(self._path(result.epoch), self._checksums[result.epoch])
        return result, safetensors.torch.load(self._path(result.epoch).read_bytes())

    def state_dict(self) -> dict[str, Any]:
        return {"results": [astuple(result) for result in self.results], "checksums": self._checksums}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.results = [EpochResult(*result) for result in state_dict["results"]]
        self._checksums = dict(state_dict["checksums"])

    def _path(self, epoch: int) -> Path:
        return candidate_path(self._folder, epoch)


def candidate_path(folder: Path, epoch: int) -> Path:
    return folder / f"epoch-{epoch}.safetensors"


class AtomicCheckpointIO(CheckpointIO):
    """Lightning's own save is a plain copy when the temporary folder is on another file system."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        # Through memory, because torch hides a full disk behind an error about its zip writer.
        buffer = io.BytesIO()
        torch.save(checkpoint | {"oodlo_format": FORMAT}, buffer)
        write_bytes(Path(path), buffer.getbuffer())

    def load_checkpoint(self, path: Any, map_location: Any = None, weights_only: bool | None = None) -> dict[str, Any]:
        return torch.load(path, map_location="cpu", weights_only=True)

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

    def __init__(self, folder: MemberFolder, selection: EpochSelection) -> None:
        self._path, self._selection = folder.checkpoint_path, selection
        self._on_sigterm = signal.getsignal(signal.SIGTERM)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # Lightning's handler ends the process with status 0, as if all had gone well.
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self._on_sigterm)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # The last epoch may have been cut short, and it is followed at once by the finished weights.
        if (
            trainer.should_stop
            or trainer.current_epoch + 1 == trainer.max_epochs
            or trainer.global_step == trainer.max_steps
        ):
            return
        trainer.save_checkpoint(self._path, weights_only=False)
        if trainer.is_global_zero:
            self._selection.remove_losers()
