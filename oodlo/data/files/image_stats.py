"""A first look at every picture, before the size to read them at is known."""

import json
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from oodlo.cache import Arrays, Chunks, cache_entry
from oodlo.data.files.decoding import in_parallel
from oodlo.data.files.near_duplicates import PALETTE_SIZE, PATTERN_SIZE, THUMBNAIL_SIDE, signatures
from oodlo.data.files.pictures import READ_ERRORS, ImageStats, read_stats, reason_of
from oodlo.data.files.sources import Faults, Source
from oodlo.interruption import raise_if_interrupted
from oodlo.progress import progress

# One record for each picture. `low` and `high` are NaN for one of 8 bits, and
# `partial_alpha_share` for one with no fourth band.
RECORD = np.dtype(
    [
        ("digest", "S16"),
        ("height", "i4"),
        ("width", "i4"),
        ("low", "f8"),
        ("high", "f8"),
        ("partial_alpha_share", "f4"),
        ("pattern", "u1", PATTERN_SIZE),
        ("palette", "u1", PALETTE_SIZE),
    ]
)


def survey(source: Source, cache: Path) -> tuple[np.ndarray, Faults]:
    """A `RECORD` for each picture that can be read, and what is wrong with each of the others."""

    def make() -> Chunks:
        faults: Faults = []
        remaining = _stats(source, faults)
        yield "records", np.empty(0, RECORD)
        with progress(f"Looking at {source.title}", len(source)) as bar:
            while chunk := list(islice(remaining, 256)):
                raise_if_interrupted()
                yield "records", _records(chunk)
                bar.update(len(chunk))
        yield "faults", np.array(json.dumps(faults))

    def still_fail(stored: Arrays) -> bool:
        """A failure may have been a passing one, of the network or of memory."""
        return all(isinstance(_of_file(path), str) for path, _ in json.loads(stored["faults"].item()))

    stored = cache_entry(cache, "image_stats", source.cache_key()).get(make, source.files, still_fail)
    return stored["records"], [(name, fault) for name, fault in json.loads(stored["faults"].item())]


def _stats(source: Source, faults: Faults) -> Iterator[ImageStats]:
    if source.array:
        yield from source.array.stats(np.array(source.items))
        return
    for path, stats in zip(source.paths, in_parallel(_of_file, source.paths), strict=True):
        if isinstance(stats, str):
            faults.append((path, stats))
        else:
            yield stats


def _of_file(path: str) -> ImageStats | str:
    try:
        return read_stats(path, THUMBNAIL_SIDE)
    except READ_ERRORS as error:
        return reason_of(error)


def _records(pictures: Sequence[ImageStats]) -> np.ndarray:
    records = np.zeros(len(pictures), RECORD)
    for name in ("digest", "height", "width", "low", "high", "partial_alpha_share"):
        records[name] = [getattr(stats, name) for stats in pictures]
    records["pattern"], records["palette"] = signatures(np.stack([stats.thumbnail for stats in pictures]))
    return records
