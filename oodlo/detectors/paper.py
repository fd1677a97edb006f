"""The score of Vyas et al. (2018), Algorithm 2, and the two baselines that are special cases of it."""

import torch
import torch.nn.functional as F
from torch import Tensor

from oodlo.detectors.base import BaseDetector
from oodlo.errors import OodloError, suggestion
from oodlo.features.outputs import Outputs
from oodlo.method.perturbation import Perturbation
from oodlo.method.scores import SCORES, Score, ensemble_score


class Paper(BaseDetector):
    """The heads' mean of `max p − H(p)`, where `p = softmax(F(x′) / T)` and x′ is the image after a step of ε.

    Higher means more in-distribution. See Algorithm 2 of Vyas et al. (2018), https://arxiv.org/abs/1809.03576.

    Args:
        epsilon: ε, in units of pixels in [0, 1].
        objective: what the step lowers, the `entropy` or the `cross_entropy` of the predicted class.
        score: `softmax`, `entropy`, `softmax_entropy`, or a function as in `oodlo.method.scores`.
        temperature: T.
    """

    def __init__(
        self,
        epsilon: float = 0.002,
        temperature: float = 1000.0,
        objective: str = "entropy",
        score: str | Score = "softmax_entropy",
    ) -> None:
        if not (epsilon >= 0 and temperature > 0):
            raise OodloError(f"epsilon must be 0 or more and temperature positive, not {epsilon} and {temperature}.")
        if isinstance(score, str) and score not in SCORES:
            raise OodloError(f"There is no score '{score}'. {suggestion(score, SCORES)}")
        self.perturbation = Perturbation(epsilon, temperature, objective).canonical()
        self.temperature = temperature
        self._score = SCORES[score] if isinstance(score, str) else score
        self.reads = [self.perturbation]

    def score(self, outputs: Outputs) -> Tensor:
        return ensemble_score(outputs.logits(self.perturbation), outputs.kept, self._score, self.temperature)


class ODIN(Paper):
    """The heads' mean of `max softmax(F(x′) / T)`, after a step of ε towards the predicted class.

    Higher means more in-distribution. See Liang et al. (2018), https://arxiv.org/abs/1706.02690.

    Args:
        epsilon: ε, in units of pixels in [0, 1].
        temperature: T.
        objective: what the step lowers, as for `Paper`.
        score: as for `Paper`.
    """

    def __init__(
        self, epsilon: float, temperature: float, objective: str = "cross_entropy", score: str | Score = "softmax"
    ) -> None:
        super().__init__(epsilon, temperature, objective, score)


class MSP(Paper):
    """The heads' mean of `max softmax(F(x))`.

    Higher means more in-distribution. See Hendrycks and Gimpel (2017), https://arxiv.org/abs/1610.02136.

    Args:
        epsilon: ε, in units of pixels in [0, 1].
        temperature: T.
        objective: what the step lowers, as for `Paper`.
        score: as for `Paper`.
    """

    def __init__(
        self,
        epsilon: float = 0.0,
        temperature: float = 1.0,
        objective: str = "cross_entropy",
        score: str | Score = "softmax",
    ) -> None:
        super().__init__(epsilon, temperature, objective, score)


class MutualInformation(BaseDetector):
    """`−(H(mean p) − mean H(p))`: minus how far the heads' probabilities disagree.

    A head has no say on a class that it has left out. It takes the consensus there, which is the mean over the heads
    that know the class, and shares the rest out as it believes. For heads of all classes this is the usual formula.

    Higher means more in-distribution. See Smith and Gal (2018), https://arxiv.org/abs/1803.08533.
    """

    def score(self, outputs: Outputs) -> Tensor:
        if len(outputs.kept) < 2:
            raise OodloError("detector=mutual_information needs several networks. Choose split=plain or random.")
        identity = torch.eye(1 + max(map(max, outputs.kept)), dtype=torch.float64)
        places = [identity[list(kept)] for kept in outputs.kept]
        knows = torch.stack([each.sum(dim=0) for each in places])[:, None]
        if knows.sum(dim=0).max() < 2:
            raise OodloError("detector=mutual_information needs networks that share classes. Set split.k to 3 or more.")
        heads = zip(outputs.logits(), places, strict=True)
        own = torch.stack([logits[:, : len(place)].double().softmax(dim=1) @ place for logits, place in heads])
        consensus = F.normalize(own.sum(dim=0) / knows.sum(dim=0).clamp_min(1), p=1)
        whole = own * (consensus * knows).sum(dim=2, keepdim=True) + consensus * (1 - knows)
        return _entropy(whole).mean(dim=0) - _entropy(whole.mean(dim=0))


def _entropy(probabilities: Tensor) -> Tensor:
    return -(probabilities * probabilities.clamp_min(1e-30).log()).sum(dim=-1)
