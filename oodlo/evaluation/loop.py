"""The test loop: `Trainer.test` over cached outputs, with the public callback."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from pytorch_lightning import LightningModule, Trainer
from pytorch_lightning.plugins.environments import LightningEnvironment
from torch import Tensor

from oodlo.config.components import build
from oodlo.detectors.protocol import BaseDetector, judge
from oodlo.evaluation.cache import OutputCache, Shard
from oodlo.evaluation.callback import OODEvaluation
from oodlo.evaluation.lightning_logging import quiet_lightning
from oodlo.interruption import raise_if_interrupted
from oodlo.runs.tracker import Tracker


class EnsembleTest(LightningModule):
    """A batch is a shard of an image set, and its labels if it has any."""

    def __init__(self, cache: OutputCache, detector: BaseDetector) -> None:
        super().__init__()
        self.cache, self.detector, self.settings = cache, detector, cache.ensemble.settings
        self.classes: dict[int, list[Tensor]] = defaultdict(list)
        self.maps: dict[int, list[Tensor]] = defaultdict(list)

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        return batch

    def test_step(self, batch: tuple[Shard, ...], batch_idx: int, dataloader_idx: int = 0) -> dict[str, Tensor]:
        raise_if_interrupted()
        scores, votes = judge(self.detector, outputs := self.cache.outputs([batch[0]], self.detector.reads))
        if (maps := self.detector.anomaly_maps(outputs)) is not None:
            self.maps[dataloader_idx].append(maps)
        self.classes[dataloader_idx].append(votes.argmax(dim=1))
        return {"scores": scores, "classes": self.classes[dataloader_idx][-1]}


def run_test_loop(
    cache: OutputCache, detector: BaseDetector, sets: Mapping[str, Sequence[Shard]], tracker: Tracker
) -> tuple[OODEvaluation, dict[str, np.ndarray], dict[str, Tensor]]:
    """The callback with its results and scores, and each set's predicted classes and maps. The first set is `id`."""
    settings = cache.ensemble.settings
    inside, *outside = sets.values()
    module, evaluation = EnsembleTest(cache, detector), OODEvaluation(list(sets)[1:])
    labelled = [(shard, torch.from_numpy(shard.images.targets[shard.rows])) for shard in inside]
    # Lightning takes a plain list for a list of loaders.
    loaders = [iter(labelled), *(iter([(shard,) for shard in shards]) for shards in outside)]
    with quiet_lightning():
        # The networks run on the cache's device. What is left for this loop is in float64, which suits a CPU.
        trainer = Trainer(
            accelerator="cpu",
            devices=1,
            callbacks=[evaluation, *build(settings.watchers, "watchers")],
            logger=tracker.lightning_loggers(bool(settings.watchers)) or False,
            plugins=[LightningEnvironment()],
            default_root_dir=settings.paths.runs,
            inference_mode=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        trainer.test(module, loaders, verbose=False)
    classes = {name: torch.cat(module.classes[at]).numpy() for at, name in enumerate(sets)}
    return evaluation, classes, {name: torch.cat(module.maps[at]) for at, name in enumerate(sets) if module.maps}
