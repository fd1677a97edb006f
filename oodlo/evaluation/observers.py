"""Show an evaluation to Lightning's callbacks and loggers, as a `Trainer.test`, and keep Lightning quiet."""

import logging
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import Callback, LightningModule, Trainer, callbacks
from pytorch_lightning.plugins.environments import LightningEnvironment
from torch import Tensor

from oodlo.evaluation.callback import OODEvaluation
from oodlo.metrics.definitions import Metrics
from oodlo.metrics.per_image import ImageResults

_BATCH_SIZE = 1000
_ADVICE = ("`srun` command is available", "LeafSpec", "GPU available but not used", "smaller than the logging interval")


class _Replay(LightningModule):
    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> dict[str, Tensor]:
        return batch[0]


def replay_as_test(
    images: Mapping[str, ImageResults], metrics: Metrics, watchers: Sequence[Callback], loggers: list[Any], folder: Path
) -> None:
    """The first set is the in-distribution one. `folder` is where the watchers may write."""
    evaluation = OODEvaluation(list(images)[1:])
    evaluation.metrics = metrics
    with quiet_lightning():
        trainer = Trainer(
            accelerator="cpu",
            devices=1,
            callbacks=[evaluation, *watchers],
            logger=loggers or False,
            plugins=[LightningEnvironment()],
            default_root_dir=folder,
            inference_mode=False,
            **switches_for(watchers),
        )
        trainer.test(_Replay(), list(map(_batches, images.values())), verbose=False)


def _batches(results: ImageResults) -> Iterator[tuple[dict[str, Tensor], Tensor | None]]:
    for start in range(0, len(results), _BATCH_SIZE):
        batch = {name: torch.tensor(array[start : start + _BATCH_SIZE]) for name, array in results.arrays().items()}
        labels = batch.pop("labels", None)
        yield batch, labels


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hide Lightning's banners, and its advice on things that oodlo does in another way."""
    levels = {logger: logger.level for logger in map(logging.getLogger, ("pytorch_lightning", "lightning_fabric"))}
    try:
        for logger in levels:
            logger.setLevel(logging.WARNING)
        with warnings.catch_warnings():
            for advice in _ADVICE:
                warnings.filterwarnings("ignore", f".*{advice}")
            yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)


def switches_for(given: Sequence[Callback]) -> dict[str, Any]:
    """Lightning's own checkpoints, bar and summary are off, unless one of the user's callbacks is such a thing."""
    kinds = {
        "enable_checkpointing": callbacks.Checkpoint,
        "enable_progress_bar": callbacks.ProgressBar,
        "enable_model_summary": callbacks.ModelSummary,
    }
    switches = {}
    for name, kind in kinds.items():
        switches[name] = any(isinstance(callback, kind) for callback in given)
    return switches
