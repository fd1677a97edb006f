"""A further labelled set, whose classes must be those of the training images."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from oodlo.data.files.layouts import Place, read_one_split
from oodlo.data.files.names import class_numbers
from oodlo.data.files.on_demand import is_too_large
from oodlo.data.files.sources import check_faults
from oodlo.data.images import ImageSet, Preparation
from oodlo.data.root import DataRoot
from oodlo.errors import OodloError


def load_labelled(path: Path, classes: Sequence[str], preparation: Preparation, root: DataRoot) -> ImageSet:
    """It may lack some of the classes."""
    source = read_one_split(Place(path, root)).train
    similar = (
        "refuse" if set(source.labels or ()) - set(classes) else "keep"
    )  # Spellings matter only where they differ.
    known, numbers = class_numbers(classes, source.labels or (), similar, source.title)
    if unknown := sorted(set(source.labels or ()) - numbers.keys()):
        raise OodloError(
            f"{source.title} has classes that the training images lack: {', '.join(unknown[:10])}. Name them as "
            f"those are, such as '{classes[0]}'. Images of new classes belong in ood.sets."
        )
    images, faults = source.load(preparation, root.cache, is_too_large(len(source), preparation, root.max_decoded_gb))
    check_faults(faults, root.skip_unreadable and images is not None)
    assert images is not None
    positions = {name: at for at, name in enumerate(classes)}
    return images.labelled(np.array([positions[known[numbers[name]]] for name in source.without(faults).labels or ()]))
