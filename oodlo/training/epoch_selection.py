"""Algorithm 1's choice of an epoch, as a callback."""

import hashlib
from dataclasses import astuple
from pathlib import Path
from typing import Any

import safetensors.torch
from pytorch_lightning import Callback, LightningModule, Trainer
from torch import Tensor

from oodlo.method.selection import EpochResult, choose, contenders
from oodlo.networks.classifier import portable_weights
from oodlo.system.files import check_weights, write_bytes
from oodlo.training.module import LeaveOutModule


class EpochSelection(Callback):
    """Keeps on disk the weights of every epoch that can still win. Epochs count from 1."""

    def __init__(self, delta: float, folder: Path) -> None:
        self._delta = delta
        self._folder = folder
        self.results: list[EpochResult] = []
        self._checksums: dict[int, str] = {}
        # Set this to have a validation after `fit` count for an epoch that ended without one.
        self.pending_epoch: int | None = None

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.sanity_checking:
            return
        assert isinstance(pl_module, LeaveOutModule)
        results = pl_module.validation_results
        error = next((ood["detection_error"] for ood in results["ood"].values()), None)
        epoch = self.pending_epoch or trainer.current_epoch + 1
        self.results.append(EpochResult(epoch, results["accuracy"], error))
        alive = {result.epoch for result in contenders(self.results, self._delta)}
        self._checksums = {kept: checksum for kept, checksum in self._checksums.items() if kept in alive}
        if epoch in alive and trainer.is_global_zero:
            weights = safetensors.torch.save(portable_weights(pl_module.result))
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
