"""The score of Vyas et al. (2018), Algorithm 2, and the two baselines that are special cases of it."""

from torch import Tensor

from oodlo.detectors.base import BaseDetector
from oodlo.errors import OodloError, suggestion
from oodlo.features.outputs import Outputs
from oodlo.method.perturbation import Perturbation
from oodlo.method.scores import SCORES, Score, ensemble_score


class Paper(BaseDetector):
    """The heads' mean of `max p − H(p)`, where `p = softmax(F(x′) / T)` and x′ is the image after a step of ε.

    Args:
        epsilon: ε, in units of pixels in [0, 1].
        objective: what the step lowers, the `entropy` or the `cross_entropy` of the predicted class.
        score: `softmax`, `entropy`, `softmax_entropy`, or a function as in `oodlo.method.scores`.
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
    """Liang et al. (2018): the heads' mean of `max softmax(F(x′) / T)`, after a step of ε to the predicted class."""

    def __init__(
        self, epsilon: float, temperature: float, objective: str = "cross_entropy", score: str | Score = "softmax"
    ) -> None:
        super().__init__(epsilon, temperature, objective, score)


class MSP(Paper):
    """Hendrycks and Gimpel (2017): the heads' mean of `max softmax(F(x))`."""

    def __init__(
        self,
        epsilon: float = 0.0,
        temperature: float = 1.0,
        objective: str = "cross_entropy",
        score: str | Score = "softmax",
    ) -> None:
        super().__init__(epsilon, temperature, objective, score)
