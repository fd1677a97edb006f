"""The bundle: a folder with all that a detector needs, as JSON and safetensors. See docs/files.md."""

import hashlib
import logging
import re
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any, Literal

import numpy as np
import safetensors.numpy
import safetensors.torch
from pydantic import Field, ValidationError
from torch import Tensor, nn

from oodlo import detectors, networks
from oodlo.data.images import Preparation, Shape
from oodlo.deploy.replacing import current
from oodlo.detectors.building import build_detector
from oodlo.detectors.protocol import BaseDetector
from oodlo.ensemble.building import restore_classifier
from oodlo.ensemble.classifier import Classifier
from oodlo.errors import DamagedFileError, OodloError
from oodlo.files import json_digest, read_json
from oodlo.specs.components import targets_in
from oodlo.specs.detector import DetectorSettings
from oodlo.specs.network import LIVE, Architecture, Provenance
from oodlo.used_code import used_code

log = logging.getLogger(__name__)

FORMAT = 4
PREVIOUS = "previous"  # A folder with the calibration before the present one.
ONNX_FILE = "detector.onnx"
MANIFEST = "bundle.json"
CALIBRATION = "calibration.safetensors"
DETECTOR = "detector.safetensors"
_BUILT_IN = frozenset(f"{package.__name__}.{name}" for package in (networks, detectors) for name in package.__all__)
_PYTORCH_OOD = re.compile(r"pytorch_ood\.detector\.[A-Za-z]+")


class Manifest(Architecture):
    """bundle.json, less its format number and checksums. Head i has logits for the classes `kept[i]`."""

    classes: list[str]
    kept: list[list[int]]
    left_out: list[list[int]]
    resizing: dict[str, Any] = Field(default_factory=dict)  # The `changes` of the images' `Preparation`.
    detector: DetectorSettings
    precision: str
    tpr: float
    ensemble: str
    backbone: Provenance | None = None
    versions: dict[str, str]
    floats: Literal["scaled", "as_given"] | None = None  # How `predict` takes floats, if `fit` was given them.
    recalibrated: bool = False  # Whether `oodlo calibrate` has set the threshold.
    own_code: dict[str, str] = Field(default_factory=dict)  # A digest of what is used of each of the user's modules.

    @property
    def preparation(self) -> Preparation:
        return Preparation(Shape(*self.image_shape), **self.resizing)

    @property
    def members(self) -> list[list[list[int]]]:
        """The entries of `kept` that belong to each file of weights."""
        return [self.kept] if self.shared else [[classes] for classes in self.kept]


def marks_of(digests: np.ndarray) -> np.ndarray:
    """Eight bytes of each image's digest. They recognise a picture, and reveal nothing of it."""
    return np.ascontiguousarray(digests, "S16").view(np.uint64)[::2].copy()


def calibration_file(
    scores: Mapping[str, np.ndarray], precision: str, training: Mapping[str, np.ndarray]
) -> tuple[str, bytes]:
    """`scores` are the held-out images' in each precision, and `training` recognises the training images."""
    named = {"scores" if name == precision else name: np.sort(each) for name, each in scores.items()}
    # safetensors would write an array in Fortran's order as if it were in C's.
    return CALIBRATION, safetensors.numpy.save(named | {name: each.copy(order="C") for name, each in training.items()})


class Bundle:
    """A bundle that is whole, of a format we know, and names no code that the caller has not allowed."""

    def __init__(self, folder: Path, allow: Collection[str], live: nn.Module | None = None) -> None:
        self.live = live
        self.folder = folder
        self.allow = list(allow)
        path = current(folder, MANIFEST)
        if (folder / "ensemble.json").is_file():
            raise OodloError(
                f"{folder} is an ensemble, and not a bundle. Run `oodlo export ensemble={folder.name} out=bundle`. "
                "`oodlo.load('bundle').members` then has its networks as nn.Modules."
            )
        if not path.is_file():
            raise OodloError(f"{folder} is not a bundle: it has no {MANIFEST}. Make one with `oodlo export`.")
        content = read_json(path, FORMAT)
        if content.pop("sha256", None) != json_digest(content):
            # An edited detector would no longer fit its calibration.
            raise _damaged(path, "its content is not what was exported")
        try:
            self.checksums: Mapping[str, str] = content.pop("files", {})
            self.manifest = Manifest.model_validate(_migrated(content))
        except ValidationError as error:
            raise _damaged(path, f"{error.errors()[0]['loc']} is not valid") from error
        if self.manifest.is_live and live is None:
            raise OodloError(
                f"{folder} has the weights of a {self.manifest.model.name}, and not its code. Open it in Python, "
                f"with oodlo.load(FOLDER, model={self.manifest.model.name}(...))."
            )
        if live is not None and not self.manifest.is_live:
            raise OodloError(f"{folder} builds its own networks. Leave `model` out.")
        named = set(targets_in(self.manifest.plain())) - _BUILT_IN - {LIVE, *allow}
        if foreign := sorted(name for name in named if not _PYTORCH_OOD.fullmatch(name)):
            raise OodloError(
                f"{path} needs code that is not oodlo's: {', '.join(foreign)}. Importing it runs it. If you trust "
                f"it, pass allow={foreign} to oodlo.load, or 'allow=[{','.join(foreign)}]' to `oodlo predict`."
            )

    def warn_of_changed_code(self) -> None:
        then = self.manifest.own_code
        now = used_code(targets_in(self.manifest.plain()))
        files = [file for name, file in now.files.items() if name in then and then[name] != now.digests[name]]
        if files:
            log.warning(
                "Warning: the code in %s has changed since this bundle was exported. If it computes anything else "
                "now, the threshold no longer fits. Restore the code, or export again.",
                " and ".join(files),
            )

    def classifiers(self) -> list[Classifier]:
        return [
            restore_classifier(
                self.manifest, heads, safetensors.torch.load(self._checked(member_file(index))), self.live
            )
            for index, heads in enumerate(self.manifest.members)
        ]

    def detector(self) -> BaseDetector:
        detector = build_detector(self.manifest.detector)
        detector.load_state(self._detector_state())
        return detector

    def calibration(self, precision: str) -> np.ndarray:
        """Rounding moves the scores a little, so those of the same precision are used if there are any."""
        stored = safetensors.numpy.load(self._checked(CALIBRATION))
        return stored.get(precision, stored["scores"])

    def training_images(self) -> dict[str, np.ndarray]:
        """Their `marks_of` as `trained_on` since format 2, and their `patterns` and `radii` since format 3."""
        stored = safetensors.numpy.load(self._checked(CALIBRATION))
        return {name: stored[name] for name in ("trained_on", "patterns", "radii") if name in stored}

    def files(self) -> Iterator[tuple[str, bytes]]:
        return ((name, self._checked(name)) for name in self.checksums)

    def uncalibrated_files(self) -> Iterator[tuple[str, bytes]]:
        return ((name, self._checked(name)) for name in self.checksums if name != CALIBRATION)

    def _detector_state(self) -> dict[str, Tensor]:
        for name in (DETECTOR, "features.safetensors"):  # The second is its name in a bundle that began in format 1.
            if name in self.checksums:
                return safetensors.torch.load(self._checked(name))
        return {}

    def _checked(self, name: str) -> bytes:
        path = current(self.folder, name)
        if not path.is_file():
            raise _damaged(path, "it is missing")
        content = path.read_bytes()
        if hashlib.sha256(content).hexdigest() != self.checksums.get(name):
            raise _damaged(path, "its checksum is not the recorded one")
        return content


def _migrated(content: Mapping[str, Any]) -> dict[str, Any]:
    """The fields of today's manifest, from a bundle.json of any format."""
    fields = {key: value for key, value in content.items() if key != "format"}
    detector = fields.get("detector", {})
    if detector.get("_target_") == "oodlo.detectors.Sum":  # A sum whose parts were chosen for it has an idle key.
        fields["detector"] = {key: value for key, value in detector.items() if key != "choose"}
    return fields


def member_file(index: int) -> str:
    return f"member-{index}.safetensors"


def _damaged(path: Path, cause: str) -> DamagedFileError:
    return DamagedFileError(f"{path} is damaged: {cause}. Copy or export the bundle again.")
