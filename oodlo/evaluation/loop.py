"""The test loop: `Trainer.test` on cached outputs, with the public ensemble and callback."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.plugins.environments import LightningEnvironment
from torch import Tensor

from oodlo.data.images import ImageSet
from oodlo.data.roles import EvaluationSet
from oodlo.detectors.protocol import BaseDetector
from oodlo.evaluation.cache import OutputCache, Shard, shards_of
from oodlo.evaluation.callback import OODEvaluation
from oodlo.evaluation.lightning_logging import quiet_lightning, switches_for
from oodlo.interruption import raise_if_interrupted
from oodlo.method.metrics import Metrics
from oodlo.method.results import ImageResults
from oodlo.training.ensemble import LeaveOutEnsemble


@dataclass(frozen=True)
class Observers:
    """Who else sees the loop. `folder` is where callbacks may write."""

    callbacks: Sequence[Callback] = ()
    loggers: Sequence[Any] = ()
    folder: Path | None = None


@dataclass(frozen=True)
class Tested:
    """`metrics` are the callback's results. `maps` is empty unless the detector draws anomaly maps."""

    metrics: dict[str, Any]
    images: dict[str, ImageResults]
    maps: dict[str, Tensor]


class _Maps(Callback):
    def __init__(self) -> None:
        self.by_loader: dict[int, list[Tensor]] = defaultdict(list)

    def on_test_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if "maps" in outputs:
            self.by_loader[dataloader_idx].append(outputs["maps"])


def run_test_loop(
    cache: OutputCache,
    detector: BaseDetector,
    sets: Mapping[str, EvaluationSet],
    observers: Observers,
    metrics: Metrics,
) -> Tested:
    """The first set is the in-distribution one."""
    names = list(sets)
    evaluation = OODEvaluation(names[1:])
    evaluation.metrics = metrics
    maps = _Maps()
    with quiet_lightning():
        # The networks run on the cache's device. What is left for this loop is in float64, which suits a CPU.
        trainer = Trainer(
            accelerator="cpu",
            devices=1,
            callbacks=[evaluation, maps, *observers.callbacks],
            logger=observers.loggers or False,
            plugins=[LightningEnvironment()],
            default_root_dir=observers.folder,
            inference_mode=False,
            **switches_for(observers.callbacks),
        )
        loaders = [_batches(each.images) for each in sets.values()]
        trainer.test(LeaveOutEnsemble(cache, detector=detector), loaders, verbose=False)
    joined = {names[loader]: torch.cat(parts) for loader, parts in maps.by_loader.items()}
    return Tested(evaluation.results, evaluation.images, joined)


def _batches(images: ImageSet) -> Iterator[tuple[list[Shard], Tensor | None]]:
    for shard in shards_of(images):
        raise_if_interrupted()
        labels = None if images.labels is None else torch.from_numpy(images.labels[shard.rows])
        yield [shard], labels
