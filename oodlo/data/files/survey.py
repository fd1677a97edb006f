"""A first look at every picture, before the size to read them at is known."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path

import numpy as np
from filelock import FileLock
from PIL import Image

from oodlo.data.files.decoding import cache_key, in_parallel
from oodlo.data.files.likeness import PALETTE_SIZE, PATTERN_SIZE, THUMBNAIL_SIDE, signatures
from oodlo.data.files.pictures import READ_ERRORS, Glance, glance_at, reason_of
from oodlo.data.files.sources import Faults, Source
from oodlo.data.images import image_digest
from oodlo.errors import DamagedFileError
from oodlo.files import atomic_write, json_digest, read_json, remove_partials, write_json
from oodlo.interruption import raise_if_interrupted
from oodlo.progress import progress

_FORMAT = 1
# One record for each picture. `low` and `high` are NaN for one of 8 bits, and `veil` for one with no fourth band.
RECORD = np.dtype(
    [
        ("digest", "S16"),
        ("height", "i4"),
        ("width", "i4"),
        ("low", "f8"),
        ("high", "f8"),
        ("veil", "f4"),
        ("pattern", "u1", PATTERN_SIZE),
        ("palette", "u1", PALETTE_SIZE),
    ]
)


def survey(source: Source, cache: Path) -> tuple[np.ndarray, Faults]:
    """A `RECORD` for each picture that can be read, and what is wrong with each of the others."""
    files = [str(source.array.archive.path)] if source.array else source.paths
    detail = ["survey", source.array and [source.array.name, source.array.layout, json_digest(list(source.items))]]
    stem = cache / "images" / cache_key(files, detail)
    with suppress(FileNotFoundError, DamagedFileError):
        return _open(stem)
    stem.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(stem.with_suffix(".lock")):
        with suppress(FileNotFoundError, DamagedFileError):
            return _open(stem)
        remove_partials(stem.with_suffix(".survey"))
        faults: Faults = []
        glances = _glances(source, faults)
        with (
            atomic_write(stem.with_suffix(".survey")) as file,
            progress(f"Looking at {source.title}", len(source)) as bar,
        ):
            while chunk := list(islice(glances, 256)):
                raise_if_interrupted()
                file.write(_records(chunk).tobytes())
                bar.update(len(chunk))
        write_json(stem.with_suffix(".json"), {"format": _FORMAT, "count": len(source) - len(faults), "faults": faults})
    return _open(stem)


def _open(stem: Path) -> tuple[np.ndarray, Faults]:
    record, path = read_json(stem.with_suffix(".json"), _FORMAT), stem.with_suffix(".survey")
    if path.stat().st_size != record["count"] * RECORD.itemsize:
        raise DamagedFileError(f"{path} is damaged: it has the wrong size.")
    records = np.memmap(path, RECORD, "r") if record["count"] else np.empty(0, RECORD)
    return records, [(name, fault) for name, fault in record["faults"]]


def _glances(source: Source, faults: Faults) -> Iterator[Glance]:
    if source.array:
        yield from (_of_array(image) for chunk in source.array.chunks(np.array(source.items)) for image in chunk)
        return
    for path, glance in zip(source.paths, in_parallel(_of_file, source.paths), strict=True):
        if isinstance(glance, str):
            faults.append((path, glance))
        else:
            yield glance


def _of_file(path: str) -> Glance | str:
    try:
        return glance_at(path, THUMBNAIL_SIDE)
    except READ_ERRORS as error:
        return reason_of(error)


def _of_array(image: np.ndarray) -> Glance:
    picture = Image.fromarray(image[..., :3] if image.shape[2] >= 3 else image[..., 0]).convert("RGB")
    thumbnail = np.asarray(picture.resize((THUMBNAIL_SIDE, THUMBNAIL_SIDE), Image.Resampling.BOX))
    return Glance(thumbnail, image_digest(image), image.shape[0], image.shape[1])


def _records(glances: Sequence[Glance]) -> np.ndarray:
    records = np.zeros(len(glances), RECORD)
    for name in ("digest", "height", "width", "low", "high", "veil"):
        records[name] = [getattr(glance, name) for glance in glances]
    records["pattern"], records["palette"] = signatures(np.stack([glance.thumbnail for glance in glances]))
    return records
