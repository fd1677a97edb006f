"""Where a flagged image is unusual, in the pixels of its original.

A flagged image's worst places are on average above minus the least accepted score. So that is the threshold of the
map too, and it comes from the good calibration images alone.
"""

import numpy as np
from PIL import Image
from scipy import ndimage

from oodlo.data.files.pictures import kept_box
from oodlo.data.images import Preparation


def regions_of(
    anomalies: np.ndarray, least_accepted: float, size: tuple[int, ...], preparation: Preparation
) -> np.ndarray:
    """(R, 5): left, top, right, bottom and peak anomaly, the highest first. `size` is (width, height)."""
    labels, _ = ndimage.label(_unusual(anomalies, least_accepted), np.ones((3, 3)))
    places = ndimage.find_objects(labels)
    corners = np.array([[(across.start, down.start), (across.stop, down.stop)] for down, across in places])
    start, end = np.reshape(kept_box(size, preparation), (2, 2))
    scaled = start + corners * (end - start) / anomalies.shape[::-1]
    peaks = np.array([anomalies[place][labels[place] == at].max() for at, place in enumerate(places, 1)])
    regions = np.column_stack([np.floor(scaled[:, 0]), np.minimum(np.ceil(scaled[:, 1]), size), peaks])
    return regions[np.argsort(-peaks, kind="stable")]


def mask_of(
    anomalies: np.ndarray, least_accepted: float, size: tuple[int, ...], preparation: Preparation
) -> np.ndarray:
    """Boolean (H, W) at the original's size: what the regions' boxes enclose of the unusual places."""
    left, top, right, bottom = map(round, kept_box(size, preparation))
    marked = Image.fromarray(_unusual(anomalies, least_accepted))
    mask = Image.new("1", (size[0], size[1]))
    mask.paste(marked.resize((max(1, right - left), max(1, bottom - top)), Image.Resampling.NEAREST), (left, top))
    return np.asarray(mask)


def _unusual(anomalies: np.ndarray, least_accepted: float) -> np.ndarray:
    """Enlarging a map lowers its peaks a little, which must not leave a flagged image without a region."""
    return anomalies >= min(-least_accepted, anomalies.max())
