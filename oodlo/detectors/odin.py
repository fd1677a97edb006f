"""ODIN (Liang, Li and Srikant, 2018)."""

from oodlo.detectors.paper import Paper
from oodlo.method.scores import Score


class ODIN(Paper):
    """The heads' mean of `max softmax(F(x′) / T)`, after a step of ε towards the predicted class."""

    def __init__(
        self, epsilon: float, temperature: float, objective: str = "cross_entropy", score: str | Score = "softmax"
    ) -> None:
        super().__init__(epsilon, temperature, objective, score)
