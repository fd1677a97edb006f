"""The maximum softmax probability (Hendrycks and Gimpel, 2017)."""

from oodlo.detectors.paper import Paper
from oodlo.method.scores import Score


class MSP(Paper):
    """The heads' mean of `max softmax(F(x))`."""

    def __init__(
        self,
        epsilon: float = 0.0,
        temperature: float = 1.0,
        objective: str = "cross_entropy",
        score: str | Score = "softmax",
    ) -> None:
        super().__init__(epsilon, temperature, objective, score)
