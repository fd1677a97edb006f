"""Which images are copies of each other, or photos of one scene, judged from thumbnails.

Two signatures are compared. The *pattern* is the magnitude of an image's low spatial frequencies, which mirroring,
rotation by 90 degrees, brightness, scaling and compression hardly change. The *palette* is its colour histogram, which
also survives a change of viewpoint. Two images are alike if they are far closer than is usual within their class.
"""

from collections.abc import Iterable, Iterator
from itertools import chain, islice
from math import ceil

import numpy as np
from PIL import Image

THUMBNAIL_SIDE = 32
_FREQUENCIES = 12
_LEVELS = 8
PATTERN_SIZE = _FREQUENCIES * (_FREQUENCIES + 1) // 2 - 1
PALETTE_SIZE = _LEVELS**3

# Of the median distance within a class.
_COPY_RATIO = 0.25
_CHAIN_RATIO = 0.5
_SCENE_RATIO = 0.75
STILL_DISTANCE = 12  # Sensor noise alone moves a pattern, whose length is 255, by about this much.
_LEAST_COLOURS = 10  # A palette of fewer, as of a meadow or a grey image, is too easily shared by chance.
_LARGEST_SCENE = 30  # A longer chain of like images is a common look, and no scene.
_FEWEST_ALIKE = 15
_LEAST_ALIKE = 0.05  # Of all pairs. Among photos, far fewer are within `_CHAIN_RATIO`.
_LEAF = 512
_TREES = 4
_SAMPLE = 100


def signatures(thumbnails: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The uint8 patterns and palettes of (N, 32, 32, 3) thumbnails. Whole numbers compare alike on every machine."""
    steps = np.arange(_FREQUENCIES)
    waves = np.cos(np.pi * steps[:, None] * (np.arange(THUMBNAIL_SIDE) + 0.5) / THUMBNAIL_SIDE)
    # Fine detail is faint in photos, so each frequency is weighted by its height.
    sizes = np.abs(waves @ thumbnails.mean(axis=3) @ waves.T) * np.hypot(steps[:, None], steps)
    patterns = (sizes + sizes.transpose(0, 2, 1))[:, *np.triu_indices(_FREQUENCIES)][:, 1:]
    patterns /= np.maximum(np.linalg.norm(patterns, axis=1, keepdims=True), 1e-6)
    colours = (thumbnails // (256 // _LEVELS)).reshape(len(thumbnails), -1, 3) @ _LEVELS ** np.arange(3)
    bins = colours + PALETTE_SIZE * np.arange(len(colours))[:, None]
    counts = np.bincount(bins.ravel(), minlength=len(colours) * PALETTE_SIZE)
    palettes = np.sqrt(counts.reshape(-1, PALETTE_SIZE) / THUMBNAIL_SIDE**2)
    return np.rint(255 * patterns).astype(np.uint8), np.rint(255 * palettes).astype(np.uint8)


def thumbnail(image: np.ndarray) -> np.ndarray:
    rgb = Image.fromarray(image[..., :3] if image.shape[2] >= 3 else image[..., 0]).convert("RGB")
    return np.asarray(rgb.resize((THUMBNAIL_SIDE, THUMBNAIL_SIDE), Image.Resampling.BOX))


def signatures_of(images: Iterable[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The `signatures` of uint8 (H, W, C) images of any size."""
    remaining = map(thumbnail, images)
    chunks = []
    while chunk := list(islice(remaining, 256)):
        chunks.append(signatures(np.stack(chunk)))
    patterns, palettes = map(np.concatenate, zip(*chunks, strict=True))
    return patterns, palettes


def duplicate_radii(patterns: np.ndarray, classes: np.ndarray, spare_alike: bool = True) -> np.ndarray:
    """For each image, the distance within which another pattern is its near-duplicate's. The images are in their order.

    With `spare_alike`, it is zero in a class of distinct things that all look alike.
    """
    radii = _COPY_RATIO * _usual_distances(patterns, classes)
    for rows in _rows_by(classes):
        if spare_alike and look_alike(patterns[rows]):
            radii[rows] = 0
    return radii


def look_alike(patterns: np.ndarray) -> bool:
    """Whether they are like parts before a fixed camera, whose thumbnails cannot tell a copy from another part.

    Copies lie far closer than any other pair, and the frames of a video follow each other. Here neither holds.
    """
    if len(patterns) < _FEWEST_ALIKE:
        return False
    some = patterns[:: ceil(len(patterns) / _LEAF)]
    pairs = np.sqrt(_squared_distances(some)[np.triu_indices(len(some), 1)])
    pairs = pairs[pairs > 0]
    if not len(pairs):
        return False
    copies = np.mean(pairs < _COPY_RATIO * np.median(pairs))
    near = np.mean(pairs < _CHAIN_RATIO * np.median(pairs))
    steps = np.linalg.norm(np.diff(patterns.astype(np.float32), axis=0), axis=1)
    follow_each_other = np.quantile(steps, 0.25) < np.quantile(pairs, 0.25) / 2
    return bool(near > max(_LEAST_ALIKE, 1.5 * copies) and not follow_each_other)


def are_near_duplicates(patterns: np.ndarray, known: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """For each pattern, whether it lies within the radius of one of the `known` ones."""
    is_near = np.zeros(len(patterns), bool)
    for start in range(0, len(known), _LEAF):
        distances = _squared_distances(patterns, known[start : start + _LEAF])
        is_near |= (distances < radii[start : start + _LEAF] ** 2).any(axis=1)
    return is_near


def spread_out(patterns: np.ndarray, radius: float) -> np.ndarray:
    """The positions of those patterns that lie within `radius` of no earlier one that is kept. Blank ones all stay."""
    random = np.random.RandomState(0)
    is_kept = np.ones(len(patterns), bool)
    for _ in range(_TREES):
        for leaf in map(np.sort, _leaves(patterns, np.flatnonzero(is_kept & patterns.any(axis=1)), random)):
            later = np.triu(_squared_distances(patterns[leaf]) < radius**2, 1)
            for at in np.flatnonzero(later.any(axis=1)):
                if is_kept[leaf[at]]:
                    is_kept[leaf[later[at]]] = False
    return np.flatnonzero(is_kept)


def chained_classes(patterns: np.ndarray, classes: np.ndarray) -> list[int]:
    """The classes that small steps lead through from end to end, as through the frames of one video."""
    chained = []
    for label, rows in enumerate(_rows_by(classes)):
        if len(rows) >= _LARGEST_SCENE and not look_alike(patterns[rows]):
            own = patterns[rows[:: ceil(len(rows) / _LEAF)]]
            distances = _squared_distances(own)
            step = max(_CHAIN_RATIO**2 * np.median(distances), STILL_DISTANCE**2)
            if np.bincount(_components(len(own), np.array(np.nonzero(distances <= step)))).max() >= 0.95 * len(own):
                chained.append(label)
    return chained


def duplicate_groups(
    patterns: np.ndarray, digests: np.ndarray, classes: np.ndarray, spare_alike: bool = True
) -> np.ndarray:
    """A number for each image, which its copies and near-duplicates share, in whatever class they are."""
    exact = np.unique(digests, return_inverse=True)[1]
    rows = np.sort(np.unique(exact, return_index=True)[1])
    rows = rows[patterns[rows].any(axis=1)]  # A blank image has no pattern.
    near = _linked(patterns, [rows], duplicate_radii(patterns, classes, spare_alike))
    # Where most of a class is one chain, its images are simply that alike, as parts on a belt are.
    too_long = np.bincount(near)[near] > np.maximum(np.bincount(classes)[classes] / 2, _LARGEST_SCENE)
    return joined(exact, np.where(too_long, len(near) + np.arange(len(near)), near))


def scene_groups(palettes: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """A number for each image, which other photos of its scene share."""
    colours = np.concatenate([_colours(palettes[at : at + 4096]) for at in range(0, len(palettes), 4096)])
    by_class = [rows[colours[rows] >= _LEAST_COLOURS] for rows in _rows_by(classes)]
    scenes = _linked(palettes, by_class, _SCENE_RATIO * _usual_distances(palettes, classes))
    return np.where(np.bincount(scenes)[scenes] > _LARGEST_SCENE, len(scenes) + np.arange(len(scenes)), scenes)


def joined(*groupings: np.ndarray) -> np.ndarray:
    """The smallest groups in which every group of each grouping stays whole."""
    firsts = [np.unique(each, return_index=True, return_inverse=True) for each in groupings]
    links = [np.stack([np.arange(len(inverse)), first[inverse]]) for _, first, inverse in firsts]
    return _components(len(groupings[0]), np.concatenate(links, axis=1))


def _colours(palettes: np.ndarray) -> np.ndarray:
    """The number of equally common colours that would be as varied."""
    shares = (palettes / 255) ** 2
    return np.exp(-(shares * np.log(np.maximum(shares, 1e-9))).sum(axis=1))


def _rows_by(classes: np.ndarray) -> list[np.ndarray]:
    return np.split(np.argsort(classes, kind="stable"), np.cumsum(np.bincount(classes))[:-1])


def _usual_distances(points: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """For each image. A class that is all one scene takes the other classes' measure."""
    medians = np.zeros(classes.max() + 1)
    for label, rows in enumerate(_rows_by(classes)):
        if len(rows) > 1:
            some = rows[np.linspace(0, len(rows) - 1, min(len(rows), _SAMPLE)).astype(int)]
            medians[label] = np.sqrt(np.median(_squared_distances(points[some])[np.triu_indices(len(some), 1)]))
    return np.maximum(medians, np.median(medians) * 0.75)[classes]


def _squared_distances(points: np.ndarray, others: np.ndarray | None = None) -> np.ndarray:
    first = points.astype(np.float32)  # Exact, as these sums stay below 2²⁴.
    second = first if others is None else others.astype(np.float32)
    return np.square(first).sum(axis=1)[:, None] + np.square(second).sum(axis=1) - 2 * first @ second.T


def _linked(points: np.ndarray, blocks: list[np.ndarray], radii: np.ndarray) -> np.ndarray:
    """Groups of the points that a chain of close pairs joins. Only points of one block are compared."""
    random = np.random.RandomState(0)
    links = [np.empty((2, 0), np.int64)]
    for block in blocks:
        trees = _TREES if len(block) > _LEAF else 1
        for leaf in chain.from_iterable(_leaves(points, block, random) for _ in range(trees)):
            limits = np.minimum(radii[leaf, None], radii[leaf]) ** 2
            pairs = np.array(np.nonzero(np.triu(_squared_distances(points[leaf]) < limits, 1)))
            if pairs.shape[1] > len(leaf):  # The same groups, in no more links than points.
                pairs = np.stack([np.arange(len(leaf)), _components(len(leaf), pairs)])
            links.append(leaf[pairs])
    return _components(len(points), np.concatenate(links, axis=1))


def _leaves(points: np.ndarray, rows: np.ndarray, random: np.random.RandomState) -> Iterator[np.ndarray]:
    """Halve the rows along random lines until they are few. A close pair mostly stays together in some tree."""
    if len(rows) <= _LEAF:
        yield rows
        return
    line = np.subtract(*points[rows[random.randint(len(rows), size=2)]].astype(np.float32))
    along = np.concatenate([points[rows[at : at + 4096]] @ line for at in range(0, len(rows), 4096)])
    for half in np.array_split(rows[np.argsort(along, kind="stable")], 2):
        yield from _leaves(points, half, random)


def _components(count: int, links: np.ndarray) -> np.ndarray:
    """For each point, the lowest point that links lead to."""
    from scipy import sparse  # Only a user's own images need it.

    graph = sparse.coo_array((np.ones(links.shape[1], bool), tuple(links)), (count, count))
    _, components = sparse.csgraph.connected_components(graph, directed=False)
    return np.unique(components, return_index=True)[1][components]
