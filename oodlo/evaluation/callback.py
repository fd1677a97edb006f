"""OOD metrics in a user's own Lightning Trainer."""

from collections.abc import Mapping, Sequence
from typing import Any

from pytorch_lightning import LightningModule
from torch import Tensor

from oodlo.errors import OodloError, suggestion
from oodlo.method.perturbation import CLEAN, Perturbation, perturbed_logits
from oodlo.method.scores import SCORES, scaled
from oodlo.training.metrics import MetricsCallback


class OODEvaluation(MetricsCallback):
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
        super().__init__([ood_sets] if isinstance(ood_sets, str) else ood_sets)
        if not (epsilon >= 0 and temperature > 0):
            raise OodloError(f"epsilon must be 0 or more and temperature positive, not {epsilon} and {temperature}.")
        if score not in SCORES:
            raise OodloError(f"There is no score '{score}'. {suggestion(score, SCORES)}")
        self._perturbation, self._score = Perturbation(epsilon, temperature), SCORES[score]

    def judge(self, module: LightningModule, outputs: Any, batch: Any) -> tuple[Tensor, Tensor | None]:
        if isinstance(outputs, Mapping) and "scores" in outputs:
            return super().judge(module, outputs, batch)
        images = batch[0] if isinstance(batch, list | tuple) else batch
        if not isinstance(images, Tensor) or not images.is_floating_point():
            raise OodloError(
                "OODEvaluation needs batches of float images, or (images, labels). "
                "For anything else, return {'scores': ..., 'classes': ...} from the step."
            )
        logits = perturbed_logits(module, images, None, [self._perturbation])
        tempered = scaled(logits[self._perturbation], self._perturbation.temperature)
        return self._score(tempered, tempered.shape[1]), logits[CLEAN].argmax(dim=1)
