"""The evaluation callback: for epoch selection, for `oodlo evaluate`, and for a user's own Trainer."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from torch import Tensor
from torch.utils.data import DistributedSampler
from torchmetrics import Metric
from torchmetrics.functional.classification import binary_roc
from torchmetrics.utilities import dim_zero_cat

from oodlo.detectors.paper import Paper
from oodlo.detectors.protocol import judge
from oodlo.ensemble.outputs import Outputs
from oodlo.errors import OodloError
from oodlo.method.metrics import METRICS, as_scores, metrics_from_counts, score_ranks
from oodlo.method.perturbation import CLEAN, perturbed_heads


class SetScores(Metric):
    """The exact scores of one image set, and whether each image was classified rightly (NaN if unknown)."""

    rows: list[Tensor]
    full_state_update = False

    def __init__(self) -> None:
        super().__init__()
        self.add_state("rows", default=[], dist_reduce_fx="cat")

    def update(self, scores: Tensor, correct: Tensor | None = None) -> None:
        scores = scores.detach().to(self.device).double()
        marks = torch.full_like(scores, torch.nan) if correct is None else correct.to(self.device).double()
        self.rows.append(torch.stack([scores, marks], dim=1))

    def compute(self) -> Tensor:
        return dim_zero_cat(self.rows).reshape(-1, 2)


def roc_metrics(id_scores: np.ndarray, ood_scores: np.ndarray) -> dict[str, float]:
    """What `ood_metrics` gives, read off torchmetrics' ROC curve."""
    id_ranks, ood_ranks, count = score_ranks(as_scores(id_scores, "ID"), as_scores(ood_scores, "OOD"))
    # As ranks: torchmetrics puts scores outside [0, 1] through a sigmoid, which merges large ones.
    ranks = torch.from_numpy(1 - np.concatenate([id_ranks, ood_ranks]) / count)
    fpr, tpr, _ = binary_roc(ranks, (torch.arange(len(ranks)) < len(id_ranks)).long())
    # Its rates are float32. Back in whole images, a rate of exactly 95% stays exactly that.
    counts = ((rate.double() * len(own)).round().diff().numpy() for rate, own in ((tpr, id_ranks), (fpr, ood_ranks)))
    return dict(zip(METRICS, metrics_from_counts(*counts).tolist(), strict=True))


class OODEvaluation(Callback):
    """Logs accuracy and the metrics of `ood_metrics` in `validate`, `test` and `fit`.

    The first loader holds the in-distribution images, and each further one an OOD set. Batches are
    `(images, labels)` or images alone. If the step returns a mapping with `scores` (higher means more
    in-distribution) and perhaps `classes`, these are used. Otherwise the module's `forward` must give
    logits, and is scored as one member by Algorithm 2. Under DDP every image counts once.

    Args:
        ood_sets: the names of the OOD loaders. By default they are the keys of a mapping of loaders,
            or else `ood_1`, `ood_2` and so on.
        epsilon: ε, in the units of the module's input. Pixels in [0, 1] are assumed by the default.
        temperature: T.
        score: `softmax`, `entropy` or `softmax_entropy`.

    Attributes:
        results: `{"accuracy": ..., "ood": {name: metrics}}` of the last loop, in percent.
        scores: the float64 scores of the last loop, under `id` and the name of each OOD set.
    """

    def __init__(
        self,
        ood_sets: Sequence[str] | None = None,
        *,
        epsilon: float = 0.002,
        temperature: float = 1000.0,
        score: str = "softmax_entropy",
    ) -> None:
        self._given_names = None if ood_sets is None else [ood_sets] if isinstance(ood_sets, str) else list(ood_sets)
        self._detector = Paper(epsilon, temperature, score=score)
        self._sets: dict[str, SetScores] = {}
        self._room: list[int | None] = []
        self.results: dict[str, Any] = {}
        self.scores: dict[str, np.ndarray] = {}

    def judge(self, module: LightningModule, outputs: Any, batch: Any) -> tuple[Tensor, Tensor | None]:
        """A batch's scores, and its predicted classes if they are known."""
        if isinstance(outputs, Mapping) and "scores" in outputs:
            return outputs["scores"], outputs.get("classes")
        images = batch[0] if isinstance(batch, list | tuple) else batch
        if not isinstance(images, Tensor) or not images.is_floating_point():
            raise OodloError(
                "OODEvaluation needs batches of float images, or (images, labels). "
                "For anything else, return {'scores': ..., 'classes': ...} from the step."
            )
        logits: Any = perturbed_heads(lambda inputs: inputs, [module], images, [None], [self._detector.perturbation])[0]
        one_network = Outputs([[range(logits[CLEAN].shape[1])]], lambda _, each: [logits[each].cpu()], len(images))
        scores, votes = judge(self._detector, one_network)
        return scores, votes.argmax(dim=1)

    def _start(self, loaders: Any, module: LightningModule, required: bool) -> None:
        keys = [str(key) for key in loaders] if isinstance(loaders, Mapping) else None
        if isinstance(loaders, Mapping):
            loaders = list(loaders.values())
        elif not isinstance(loaders, list | tuple):
            loaders = [loaders]
        self._sets = {}
        accuracy_only = self._given_names == []
        if len(loaders) < 2 and not (required or accuracy_only):
            return  # Ordinary validation during `fit`, with the OOD sets kept for `test`.
        names = self._given_names or (keys[1:] if keys else [f"ood_{n}" for n in range(1, len(loaders))])
        if (len(loaders) < 2 and not accuracy_only) or len({"id", *names}) != len(loaders):
            raise OodloError(
                f"OOD evaluation got {len(loaders)} loaders for the OOD sets {names}. Pass the in-distribution "
                "loader first, then one for each OOD set. The names must differ, and none may be 'id'."
            )
        # NCCL gathers only from GPUs, and Apple's GPUs have no float64.
        device = module.device if module.device.type == "cuda" else torch.device("cpu")
        self._sets = {name: SetScores().to(device) for name in ("id", *names)}
        self._room = [_unpadded_length(loader) for loader in loaders]
        for metric in self._sets.values():
            metric.update(torch.empty(0))  # A device without images must still gather the same type.

    def _collect(self, module: LightningModule, outputs: Any, batch: Any, loader: int) -> None:
        if not self._sets:
            return
        scores, classes = self.judge(module, outputs, batch)
        if scores.ndim != 1:
            raise OodloError(f"A step's scores must have the shape (N,), not {tuple(scores.shape)}.")
        correct = None
        if loader == 0 and classes is not None and isinstance(batch, list | tuple) and len(batch) > 1:
            correct = classes.to(batch[1].device).flatten() == batch[1].flatten()
        if (room := self._room[loader]) is not None:
            scores, correct = scores[:room], None if correct is None else correct[:room]
            self._room[loader] = room - len(scores)
        list(self._sets.values())[loader].update(scores, correct)

    def _finish(self, module: LightningModule, prefix: str) -> None:
        if not self._sets:
            return
        rows = {name: metric.compute().cpu().numpy().reshape(-1, 2) for name, metric in self._sets.items()}
        self._sets = {}
        self.scores = {name: table[:, 0].copy() for name, table in rows.items()}
        ood = {name: roc_metrics(self.scores["id"], self.scores[name]) for name in rows if name != "id"}
        self.results = {"ood": ood}
        logged = {f"{prefix}/{name}/{key}": value for name in ood for key, value in ood[name].items()}
        if not np.isnan(rows["id"][:, 1]).any():
            logged[f"{prefix}/accuracy"] = self.results["accuracy"] = 100 * float(rows["id"][:, 1].mean())
        module.log_dict(logged, sync_dist=True)

    def on_validation_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._start(trainer.val_dataloaders, pl_module, required=trainer.state.fn != "fit")

    def on_test_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._start(trainer.test_dataloaders, pl_module, required=True)

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        self._collect(pl_module, outputs, batch, dataloader_idx)

    on_test_batch_end = on_validation_batch_end

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._finish(pl_module, "val")

    def on_test_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._finish(pl_module, "test")


def _unpadded_length(loader: Any) -> int | None:
    """How many of this device's images are real. A distributed sampler fills up with repeats at the end."""
    sampler = getattr(getattr(loader, "batch_sampler", None), "sampler", getattr(loader, "sampler", None))
    if not isinstance(sampler, DistributedSampler):
        return None
    return len(range(sampler.rank, len(sampler.dataset), sampler.num_replicas))  # type: ignore[arg-type]
