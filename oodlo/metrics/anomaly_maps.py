"""Anomaly maps: their size, their colour scale, and how well they match the masks of defects."""

from collections.abc import Iterable, Sequence

import numpy as np
import torch.nn.functional as F
from scipy import ndimage
from torch import Tensor

from oodlo.metrics.definitions import in_percent
from oodlo.metrics.per_image import Roc, accepted_shares

_BINS = 1 << 16
_MOST_FPR = 0.3


def upsampled(maps: Tensor, size: Sequence[int]) -> Tensor:
    return F.interpolate(maps[:, None].float(), tuple(size), mode="bilinear")[:, 0]


def on_finest_grid(stages: Sequence[Tensor]) -> list[Tensor]:
    """Some (N, H, W, C) patches, each enlarged to the largest H and W among them."""
    grid = max(tuple(stage.shape[1:3]) for stage in stages)

    def enlarged(stage: Tensor) -> Tensor:
        return F.interpolate(stage.movedim(3, 1), grid, mode="bilinear").movedim(1, 3)

    return [stage if stage.shape[1:3] == grid else enlarged(stage) for stage in stages]


def colour_range(calibration_scores: np.ndarray) -> tuple[float, float]:
    """Colour begins at the worst places of a typical good image, and is full five standard deviations above that."""
    low = -float(np.median(calibration_scores))
    return low, low + max(5 * float(calibration_scores.std()), abs(low) / 2, 1e-6)


def pixel_counts(maps: Tensor, masks: Iterable[np.ndarray], bounds: tuple[float, float]) -> np.ndarray:
    """Three histograms of the pixels' anomalies, from the highest down: good, defective, and defective again.

    In the last, each connected defect weighs 1 in all. `masks` are boolean, and no anomaly is outside the `bounds`.
    """
    counts = np.zeros((3, _BINS))
    for own, mask in zip(maps, masks, strict=True):
        anomalies = upsampled(own[None], mask.shape)[0].numpy()
        bins = ((bounds[1] - anomalies) / max(bounds[1] - bounds[0], 1e-12) * (_BINS - 1)).round().astype(int)
        bins = bins.clip(0, _BINS - 1)
        counts[0] += np.bincount(bins[~mask], minlength=_BINS)
        if mask.any():
            regions = ndimage.label(mask, np.ones((3, 3)))[0][mask]
            counts[1] += np.bincount(bins[mask], minlength=_BINS)
            counts[2] += np.bincount(bins[mask], 1 / np.bincount(regions)[regions], _BINS)
    return counts


def pixel_metrics(counts: np.ndarray) -> dict[str, float]:
    """In percent: the pixels' AUROC, and the per-region overlap (PRO) up to an FPR of 30% (Bergmann et al., 2021)."""
    good, defective, by_region = counts
    fpr = accepted_shares(good)
    overlap = accepted_shares(by_region)
    end = np.searchsorted(fpr, _MOST_FPR)
    last = np.interp(_MOST_FPR, fpr[end - 1 : end + 1], overlap[end - 1 : end + 1])
    fpr = np.append(fpr[:end], _MOST_FPR)
    overlap = np.append(overlap[:end], last)
    area = np.sum(np.diff(fpr) * (overlap[1:] + overlap[:-1])) / 2
    auroc = in_percent(Roc.from_counts(defective, good).area())
    return {"auroc": auroc, "pro": float(100 * area / _MOST_FPR)}
