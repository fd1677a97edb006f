"""The curves of a classifier that may abstain, and of its calibration."""

import numpy as np

BINS = 15


def errors_accepted(scores: np.ndarray, correct: np.ndarray) -> np.ndarray:
    """The errors among the 1, 2, ..., N highest scores. Within a tie it is the mean over all orders."""
    _, ranks, counts = np.unique(-scores, return_inverse=True, return_counts=True)
    error_rates = np.bincount(ranks, ~correct) / counts
    return np.cumsum(np.repeat(error_rates, counts))


def risks(scores: np.ndarray, correct: np.ndarray) -> np.ndarray:
    """The error rate among the 1, 2, ..., N highest scores."""
    return errors_accepted(scores, correct) / np.arange(1, len(scores) + 1)


def reliability(confidences: np.ndarray, correct: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The share of the images, the mean confidence and the accuracy in each bin (a, b] that has any."""
    bins = np.searchsorted(np.linspace(0, 1, BINS + 1)[1:-1], confidences)
    counts = np.bincount(bins)
    filled = counts > 0
    confidence = np.bincount(bins, confidences)[filled] / counts[filled]
    accuracy = np.bincount(bins, correct)[filled] / counts[filled]
    return counts[filled] / len(bins), confidence, accuracy
