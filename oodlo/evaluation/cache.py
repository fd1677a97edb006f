"""The cache of logits and features: each member meets each image once, however many detectors are tried.

An entry's name is a digest of all that decides its content, so it can be absent but never stale.
"""

import hashlib
import logging
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import astuple, dataclass
from functools import cached_property, partial
from pathlib import Path

import numpy as np
import torch
from filelock import FileLock, Timeout
from torch import Tensor
from tqdm import tqdm

from oodlo.data.images import ImageSet
from oodlo.ensemble.compute import choose_compute
from oodlo.ensemble.devices import choose_device
from oodlo.ensemble.outputs import FEATURE_MAPS, FEATURES, FINAL_LAYERS, Outputs, Reading
from oodlo.errors import DamagedFileError
from oodlo.evaluation.members import StoredMembers
from oodlo.evaluation.plan import scoring_code
from oodlo.files import json_digest, read_arrays, write_arrays
from oodlo.interruption import raise_if_interrupted
from oodlo.method.perturbation import Perturbation
from oodlo.progress import progress
from oodlo.runs.ensemble import EnsemblePlan

log = logging.getLogger(__name__)

_PIECE_IMAGES = 1000


@dataclass(frozen=True, eq=False)
class Piece:
    """Some rows of an image set. Sets are scored and stored in pieces, so that memory does not grow with them."""

    images: ImageSet
    rows: np.ndarray

    @cached_property
    def digest(self) -> str:
        return hashlib.sha256(self.images.row_digests[self.rows].tobytes()).hexdigest()


def pieces_of(images: ImageSet, rows: np.ndarray | None = None) -> list[Piece]:
    rows = np.arange(len(images)) if rows is None else rows
    return [Piece(images, rows[start : start + _PIECE_IMAGES]) for start in range(0, len(rows), _PIECE_IMAGES)]


class OutputCache:
    """For a finished ensemble."""

    def __init__(self, ensemble: EnsemblePlan, rank: int = 0, precision: str | None = None) -> None:
        settings = ensemble.settings
        self._rank = rank
        self.ensemble, self.members = ensemble, ensemble.finished_members()
        device = choose_device(settings.trainer.accelerator, settings.trainer.devices, rank)
        self.compute = choose_compute(device, precision or settings.scoring.precision)
        self._networks = StoredMembers(ensemble, self.compute)
        # Feature maps are too large, layers need no pass, and a frozen backbone's features are stored by image.
        self._never_stored = (FEATURE_MAPS, FINAL_LAYERS, *([FEATURES] if settings.trunk.frozen else []))
        self._conditions = [
            ensemble.architecture.model.options,
            settings.model.target,
            scoring_code(settings),
            self.compute.conditions,
        ]

    def for_fold(self, fold: EnsemblePlan) -> "OutputCache":
        return OutputCache(fold, self._rank, self.compute.precision)

    def outputs(self, pieces: Sequence[Piece], expected: Collection[Reading] = (), labelled: bool = False) -> Outputs:
        """The pieces' outputs, joined. If a pass is needed after all, it also stores the `expected` features."""
        networks = [self.ensemble.heads(member) for member in range(len(self.members))]
        labels = torch.from_numpy(np.concatenate([p.images.targets[p.rows] for p in pieces])) if labelled else None
        free: list[Reading] = [reading for reading in expected if not isinstance(reading, Perturbation)]
        return Outputs(networks, partial(self._fetch, pieces, free), sum(len(piece.rows) for piece in pieces), labels)

    def fill(self, pieces: Collection[Piece], needed: Collection[Reading], also: Collection[Reading] = ()) -> None:
        """Compute the `needed` entries that are missing, and with them the `also` ones, which share passes.

        Processes that call this at the same time divide the work: each first takes what is not locked.
        """
        members = range(len(self.members))
        work = [(member, piece) for member in members for piece in pieces if self._missing(member, piece, needed)]
        if not work:
            return
        self._prepare([piece for _, piece in work])
        total, show = sum(len(piece.rows) for _, piece in work), self.ensemble.settings.trainer.enable_progress_bar
        with progress("Scoring", total, show) as bar:
            for timeout in (0, -1):
                for member, piece in work:
                    folder = self._folder(member, piece)
                    folder.mkdir(parents=True, exist_ok=True)
                    with suppress(Timeout), FileLock(folder / ".lock", timeout=timeout):
                        if self._missing(member, piece, needed):
                            self._store(member, piece, self._missing(member, piece, [*needed, *also]), bar)

    def _fetch(self, pieces: Sequence[Piece], also: list[Reading], member: int, reading: Reading) -> list[Tensor]:
        if reading == FINAL_LAYERS:
            return self._networks.read(member, pieces[0].images, pieces[0].rows[:1], [reading])[reading]
        if reading in self._never_stored:
            self._prepare(pieces)
            found = [self._compute(member, piece, [reading], tqdm(disable=True))[reading] for piece in pieces]
        else:
            if any(self._missing(member, piece, [reading]) for piece in pieces):
                self.fill(pieces, [reading], also)
            found = [self._load(member, piece, reading) for piece in pieces]
        return [torch.from_numpy(np.concatenate(arrays)) for arrays in zip(*found, strict=True)]

    def _prepare(self, pieces: Sequence[Piece]) -> None:
        for images in dict.fromkeys(piece.images for piece in pieces):
            self._networks.prepare(images, np.concatenate([piece.rows for piece in pieces if piece.images is images]))

    def _load(self, member: int, piece: Piece, reading: Reading) -> list[np.ndarray]:
        path = self._path(member, piece, reading)
        try:
            return list(read_arrays(path).values())
        except (DamagedFileError, FileNotFoundError) as error:
            log.warning("%s Computing it again.", error)
            self._store(member, piece, [reading], tqdm(disable=True))
            return list(read_arrays(path).values())

    def _missing(self, member: int, piece: Piece, wanted: Collection[Reading]) -> list[Reading]:
        stored = (each for each in dict.fromkeys(wanted) if each not in self._never_stored)
        return [each for each in stored if not self._path(member, piece, each).exists()]

    def _store(self, member: int, piece: Piece, wanted: list[Reading], bar: tqdm) -> None:
        for reading, arrays in self._compute(member, piece, wanted, bar).items():
            write_arrays(self._path(member, piece, reading), {str(at): array for at, array in enumerate(arrays)})

    def _compute(self, member: int, piece: Piece, wanted: list[Reading], bar: tqdm) -> dict[Reading, list[np.ndarray]]:
        size, count = self.ensemble.settings.scoring.batch_size, len(piece.rows)
        results: dict[Reading, list[np.ndarray]] = {}
        for start in range(0, count, size):
            raise_if_interrupted()
            found = self._networks.read(member, piece.images, piece.rows[start : start + size], wanted)
            for reading in wanted:
                if not start:  # Many small arrays that stay would fragment the heap between the large ones that go.
                    results[reading] = [np.empty((count, *part.shape[1:]), np.float32) for part in found[reading]]
                for result, part in zip(results[reading], found[reading], strict=True):
                    result[start : start + size] = part.numpy()
            bar.update(min(size, count - start))
        return results

    def _folder(self, member: int, piece: Piece) -> Path:
        weights, heads = self.members[member]["weights_sha256"], self.ensemble.heads(member)
        name = json_digest([self._conditions, weights, heads, piece.digest])[:32]
        return self.ensemble.settings.paths.cache / "logits" / name

    def _path(self, member: int, piece: Piece, reading: Reading) -> Path:
        name = json_digest(astuple(reading.canonical()))[:16] if isinstance(reading, Perturbation) else reading
        return self._folder(member, piece) / f"{name}.npz"
