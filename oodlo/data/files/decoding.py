"""Decode image files once, in parallel, into a memory-mapped cache."""

import hashlib
import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from itertools import islice
from math import ceil
from pathlib import Path
from typing import TypeVar

import numpy as np

from oodlo.data.files.on_demand import ImageFiles
from oodlo.data.files.pixels import READ_ERRORS, Prepared, read_image, reason_of
from oodlo.data.images import ImageSet, Preparation, cap_batch_size, image_digest
from oodlo.errors import OodloError, some_of
from oodlo.system.cache import Arrays, Chunks, cache_entry, file_states
from oodlo.system.interruption import raise_if_interrupted
from oodlo.system.machine import reader_count
from oodlo.system.progress import progress

S = TypeVar("S")
T = TypeVar("T")

_WINDOW = 128  # About a batch, so that `predict` can decode the next while it judges one.


@dataclass(frozen=True)
class Decoded:
    """One file's pixels and the SHA-256 of its bytes, or else why it has none."""

    path: str
    pixels: np.ndarray | None = None
    digest: bytes = b""
    fault: str = ""
    kept: float = 1.0  # The share of the image that the pixels show.
    has_profile: bool = False  # Whether it has a colour profile other than sRGB.
    size: tuple[int, ...] = ()  # The width and height of the upright original, if that is not the pixels' own.

    @classmethod
    def of(cls, path: str, result: Prepared, digest: bytes = b"") -> "Decoded":
        return cls(path, result.pixels, digest, kept=result.kept, has_profile=result.has_profile, size=result.size)


def decode_stream(paths: Iterable[str], preparation: Preparation) -> Iterator[Decoded]:
    window = max(reader_count(), cap_batch_size(_WINDOW, preparation.shape))
    return in_parallel(partial(_decode, preparation=preparation), paths, window)


def in_parallel(read: Callable[[S], T], paths: Iterable[S], most: int = _WINDOW) -> Iterator[T]:
    """Read files in order, on several threads, with at `most` so many in memory."""
    remaining = iter(paths)
    workers = reader_count()
    with ThreadPoolExecutor(workers) as pool:
        while window := list(islice(remaining, most)):
            step = ceil(len(window) / (4 * workers))
            tasks = [window[start : start + step] for start in range(0, len(window), step)]
            for task_results in list(pool.map(lambda task: list(map(read, task)), tasks)):
                yield from task_results


def _decode(path: str, preparation: Preparation) -> Decoded:
    try:
        with open(path, "rb") as file:  # noqa: PTH123
            result = read_image(file, preparation)  # First, so that an oversized file is refused unread.
            file.seek(0)
            digest = hashlib.sha256(file.read())
            if result.has_profile and preparation.to_srgb:
                digest.update(b"converted")
            return Decoded.of(path, result, digest.digest())
    except READ_ERRORS as error:
        return Decoded(path, fault=reason_of(error))


def decode_files(
    paths: Sequence[str], preparation: Preparation, cache: Path, title: str, on_demand: bool = False
) -> tuple[ImageSet | None, dict[int, str]]:
    """The readable files as one set, and what is wrong with each other file, by its position.

    A set that is read `on_demand` is decoded once too, for its identity, but its pixels are not kept.
    """
    entry = cache_entry(cache, "images", [repr(preparation), file_states(paths), on_demand])

    def still_fail(stored: Arrays) -> bool:
        """A failure may have been a passing one, of the network or of memory."""
        failed = [paths[at] for at in _faults(stored)]
        return all(each.fault for each in decode_stream(failed, preparation))

    stored = entry.get(partial(_decoded_chunks, paths, preparation, title, on_demand), paths, still_fail)
    faults = _faults(stored)
    if len(faults) == len(paths):
        return None, faults
    readable = np.delete(np.array(paths, object), list(faults))
    files = ImageFiles(readable, preparation, stored["digests"])
    images = ImageSet(stored.get("pixels", files), origin=preparation.origin(stored["origin"].item()), paths=readable)
    return images.set_row_digests(stored["digests"]), faults


def _faults(stored: Arrays) -> dict[int, str]:
    return {int(position): fault for position, fault in json.loads(stored["faults"].item()).items()}


def unreadable_error(faults: Sequence[tuple[str, str]], remedy: str) -> OodloError:
    listing = some_of((f"{path}: {fault}" for path, fault in faults), "\n  ", most=100)
    return OodloError(f"{len(faults)} of the images cannot be read:\n  {listing}\n{remedy}")


def _decoded_chunks(paths: Sequence[str], preparation: Preparation, title: str, on_demand: bool) -> Chunks:
    origin = hashlib.sha256()
    faults = {}
    digests = bytearray()
    with progress(f"Reading {title}", len(paths)) as bar:
        for position, decoded in enumerate(decode_stream(paths, preparation)):
            raise_if_interrupted()
            bar.update()
            if decoded.pixels is None:
                faults[position] = decoded.fault
            else:
                if not on_demand:
                    yield "pixels", decoded.pixels[None]
                origin.update(decoded.digest)
                digests += image_digest(decoded.pixels)
    yield "digests", np.frombuffer(digests, "S16")
    yield "origin", np.array(origin.hexdigest())
    yield "faults", np.array(json.dumps(faults))
