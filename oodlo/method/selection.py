"""Algorithm 1, line 7: which epoch's weights a member keeps."""

from collections.abc import Sequence
from dataclasses import dataclass

# Accuracies are quotients, so one that is exactly δ below the best can miss by a rounding error.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class EpochResult:
    """An epoch's validation figures, in percent. Without OOD images to validate on, accuracy alone decides."""

    epoch: int
    accuracy: float
    detection_error: float | None


def choose(results: Sequence[EpochResult], delta: float) -> EpochResult:
    """Of the epochs within `delta` points of the best accuracy, the one with the least detection error.

    A tie goes to the higher accuracy, then to the later epoch.
    """
    return min(_within_bound(results, delta), key=_rank)


def contenders(results: Sequence[EpochResult], delta: float) -> list[EpochResult]:
    """The epochs that can still be chosen, whatever later epochs bring.

    When the best accuracy rises, the leader can fall out of the bound and a runner-up take its place.
    An epoch is beyond hope only if it is out of the bound, or if a rival that outranks it is at least
    as accurate, and so stays within the bound at least as long.
    """
    eligible = _within_bound(results, delta)

    def is_hopeless(result: EpochResult) -> bool:
        return any(rival.accuracy >= result.accuracy and _rank(rival) < _rank(result) for rival in eligible)

    return [result for result in eligible if not is_hopeless(result)]


def _within_bound(results: Sequence[EpochResult], delta: float) -> list[EpochResult]:
    best = max(result.accuracy for result in results)
    return [result for result in results if result.accuracy >= best - delta - _ROUNDING]


def _rank(result: EpochResult) -> tuple[float, float, int]:
    return result.detection_error or 0.0, -result.accuracy, -result.epoch
