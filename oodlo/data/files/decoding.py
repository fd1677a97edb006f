"""Decode picture files once, in parallel, into a memory-mapped cache."""

import hashlib
import logging
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import TypeVar

import numpy as np
import PIL
from filelock import FileLock

from oodlo.code_digests import package_digest
from oodlo.data.files.pictures import READ_ERRORS, large_pictures, read_picture, reason_of
from oodlo.data.images import ImageSet, Preparation, image_digest
from oodlo.errors import DamagedFileError, OodloError
from oodlo.files import atomic_write, read_arrays, read_json, remove_partials, write_arrays, write_json
from oodlo.interruption import raise_if_interrupted
from oodlo.machine import core_count
from oodlo.progress import progress

log = logging.getLogger(__name__)

T = TypeVar("T")

_FORMAT = 1
_WINDOW = 128  # About a batch, so that `predict` can decode the next while it judges one.


@dataclass(frozen=True)
class Decoded:
    """One file's pixels and the SHA-256 of its bytes, or else why it has none."""

    path: str
    pixels: np.ndarray | None = None
    digest: bytes = b""
    fault: str = ""
    kept: float = 1.0  # The share of the picture that the pixels show.


def decode_stream(paths: Iterable[str], preparation: Preparation) -> Iterator[Decoded]:
    return in_parallel(partial(_decode, preparation=preparation), paths)


def in_parallel(read: Callable[[str], T], paths: Iterable[str]) -> Iterator[T]:
    """Read files in order, on several threads, with only a bounded number in memory."""
    remaining, workers = iter(paths), min(core_count(), 16)
    with ThreadPoolExecutor(workers) as pool:
        while window := list(islice(remaining, _WINDOW)):
            step = -(-len(window) // (4 * workers))
            tasks = [window[start : start + step] for start in range(0, len(window), step)]
            with large_pictures():
                done = list(pool.map(lambda task: list(map(read, task)), tasks))
            for task_results in done:
                yield from task_results


def _decode(path: str, preparation: Preparation) -> Decoded:
    try:
        with open(path, "rb") as file:  # noqa: PTH123
            pixels, kept = read_picture(file, preparation)  # First, so that an oversized file is refused unread.
            file.seek(0)
            return Decoded(path, pixels, hashlib.sha256(file.read()).digest(), kept=kept)
    except READ_ERRORS as error:
        return Decoded(path, fault=reason_of(error))


def decode_files(
    paths: Sequence[str], preparation: Preparation, cache: Path, title: str
) -> tuple[ImageSet | None, dict[int, str]]:
    """The readable files as one set, and what is wrong with each other file, by its position."""
    stem = cache / "images" / cache_key(paths, preparation)
    with suppress(FileNotFoundError, DamagedFileError):
        return _open(stem, preparation)
    stem.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(stem.with_suffix(".lock")):
        try:
            return _open(stem, preparation)  # Another job may have done it while we waited.
        except DamagedFileError as error:
            log.warning("%s Decoding the images again.", error)
        except FileNotFoundError:
            pass
        remove_partials(stem.with_suffix(".u8"))
        _fill(stem, paths, preparation, title)
    return _open(stem, preparation)


def unreadable_error(faults: Sequence[tuple[str, str]], remedy: str) -> OodloError:
    listing = "".join(f"\n  {path}: {fault}" for path, fault in faults)
    return OodloError(f"{len(faults)} of the images cannot be read:{listing}\n{remedy}")


def cache_key(paths: Sequence[str], made: object) -> str:
    key = hashlib.sha256(repr((_FORMAT, made, PIL.__version__, package_digest("data"))).encode())
    for path in paths:
        try:
            status = os.stat(path)  # noqa: PTH116
            # The change time also moves when a tool restores the modification time.
            state: object = (status.st_size, status.st_mtime_ns, status.st_ctime_ns)
        except OSError as error:
            state = error.errno
        key.update(repr((path, state)).encode())
    return key.hexdigest()[:32]


def _fill(stem: Path, paths: Sequence[str], preparation: Preparation, title: str) -> None:
    origin, faults, digests = hashlib.sha256(), {}, bytearray()
    with atomic_write(stem.with_suffix(".u8")) as file, progress(f"Reading {title}", len(paths)) as bar:
        for position, decoded in enumerate(decode_stream(paths, preparation)):
            raise_if_interrupted()
            bar.update()
            if decoded.pixels is None:
                faults[position] = decoded.fault
            else:
                file.write(decoded.pixels.tobytes())
                origin.update(decoded.digest)
                digests += image_digest(decoded.pixels)
    write_arrays(stem.with_suffix(".npz"), {"digests": np.frombuffer(digests, "S16")})
    record = {"count": len(paths) - len(faults), "origin": origin.hexdigest(), "faults": faults}
    write_json(stem.with_suffix(".json"), {"format": _FORMAT, **record})


def _open(stem: Path, preparation: Preparation) -> tuple[ImageSet | None, dict[int, str]]:
    record, pixels = read_json(stem.with_suffix(".json"), _FORMAT), stem.with_suffix(".u8")
    faults = {int(position): fault for position, fault in record["faults"].items()}
    if pixels.stat().st_size != record["count"] * np.prod(preparation.shape):
        raise DamagedFileError(f"{pixels} is damaged: it has the wrong size.")
    if not record["count"]:
        return None, faults
    digests = read_arrays(stem.with_suffix(".npz"))["digests"]
    images = np.memmap(pixels, np.uint8, "r", shape=(record["count"], *preparation.shape))
    return ImageSet(images, origin=preparation.origin(record["origin"])).knowing(digests), faults
