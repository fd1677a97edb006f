"""The embedded demo: the handwritten digits and the two photographs that scikit-learn ships."""

from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from PIL import Image

from oodlo.data.files.pixels import to_pixels
from oodlo.data.images import Dataset, ImageSet, Preparation, Shape
from oodlo.data.root import DataRoot
from oodlo.data.splits import stratified_split
from oodlo.errors import OodloError
from oodlo.system.files import file_digest, json_digest

_SHAPE = Shape(8, 8, 1)
_TEST_FRACTION = 0.25
_PATCHES = 500


def digits(root: DataRoot, unseen: Sequence[int] = (7, 8, 9)) -> Dataset:
    """8×8 digits (Alpaydin and Kaynak).

    Args:
        root: the config's `paths`, `download` and `files`.
        unseen: the digits that stay out of all training, as the OOD set `unseen_digits`.
    """
    if isinstance(unseen, list):
        unseen = [int(each) if str(each).isdecimal() else each for each in unseen]
    if not isinstance(unseen, list | tuple) or not 0 < len(set(unseen)) < 10 or not set(unseen) <= set(range(10)):
        raise OodloError(f"data.unseen must list some of the digits 0 to 9, such as [7,8,9], not {unseen}.")
    rows = np.loadtxt(_scikit_learn_file("data", "digits.csv.gz"), delimiter=",", dtype=np.int64)
    images = np.rint(rows[:, :-1] * (255 / 16)).astype(np.uint8).reshape(-1, *_SHAPE)
    known = sorted(set(range(10)) - set(unseen))
    seen = np.isin(rows[:, -1], known)
    labelled = ImageSet(images[seen], np.searchsorted(known, rows[seen, -1]))
    train, test = stratified_split(labelled.targets, _TEST_FRACTION, seed=0)
    ood = {
        "unseen_digits": ImageSet(images[~seen]),
        "unseen": ImageSet(images[~seen]),  # Its name in all other data.
        # One photograph each, so that choosing epochs on the one says nothing of the other.
        "validation_patches": _patches("china.jpg"),
        "photo_patches": _patches("flower.jpg"),
    }
    return Dataset(labelled.subset(train), labelled.subset(test), [str(digit) for digit in known], ood=ood)


def _patches(name: str) -> ImageSet:
    path = _scikit_learn_file("images", name)
    random = np.random.RandomState(0)
    patches = []
    with Image.open(path) as photo:
        for side in random.randint(16, 129, _PATCHES):
            left = random.randint(photo.width - side)
            top = random.randint(photo.height - side)
            patches.append(to_pixels(photo.crop((left, top, left + side, top + side)), Preparation(_SHAPE)))
    return ImageSet(np.stack(patches), origin=json_digest(["patches", file_digest(path)]))


def _scikit_learn_file(*parts: str) -> Path:
    # Importing scikit-learn would add a second to every job. A test compares this with `load_digits`.
    spec = find_spec("sklearn")
    if spec is None or spec.origin is None:
        raise OodloError("data=digits needs scikit-learn. Install it with: pip install scikit-learn")
    return Path(spec.origin).parent.joinpath("datasets", *parts)
