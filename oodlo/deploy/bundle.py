"""The bundle: a folder with all that a detector needs, as JSON and safetensors. See docs/files.md."""

import hashlib
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from itertools import starmap
from pathlib import Path
from typing import Any, Literal

import numpy as np
import safetensors.numpy
import safetensors.torch
from pydantic import Field, ValidationError
from torch import Tensor, nn

from oodlo import detectors, networks
from oodlo.data.images import Preparation, Shape
from oodlo.data.model_inputs import ModelInput
from oodlo.deploy.old_bundles import FIRST_DETECTOR_FILE, migrated_manifest, migrated_state
from oodlo.deploy.replacing import current
from oodlo.detectors.base import BaseDetector
from oodlo.detectors.factory import build_detector
from oodlo.detectors.spec import DetectorSettings
from oodlo.errors import DamagedFileError, OodloError
from oodlo.networks.architecture import LIVE, Architecture, Provenance
from oodlo.networks.assembly import restore_classifier
from oodlo.networks.classifier import Classifier
from oodlo.system.components import targets_in
from oodlo.system.files import json_digest, read_json
from oodlo.system.used_code import used_code

FORMAT = 5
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
    transform_mode: Literal["L", "RGB"] | None = None  # Of the PIL images that the user's transform is given.
    probe: list[float] | None = None  # Some logits of a live model, which tell it from another of the same shapes.
    accuracy: float | None = None  # On the first calibration images, in percent.
    recalibrated: bool = False  # Whether `oodlo calibrate` has set the threshold.
    own_code: dict[str, str] = Field(default_factory=dict)  # A digest of what is used of each of the user's modules.

    @property
    def preparation(self) -> Preparation:
        return Preparation(Shape(*self.image_shape), **self.resizing)

    @property
    def model_input(self) -> ModelInput | None:
        """What a live model or a probe takes. Its transform is not stored."""
        height, width, channels = self.image_shape
        shape = self.input_shape or (channels, height, width)
        return ModelInput(shape, mode=self.transform_mode or "RGB") if self.floats == "as_given" else None

    @property
    def members(self) -> list[list[list[int]]]:
        """The entries of `kept` that belong to each file of weights."""
        return [self.kept] if self.shared else [[classes] for classes in self.kept]


def marks_of(digests: np.ndarray) -> np.ndarray:
    """Eight bytes of each image's digest. They recognise an image, and reveal nothing of it."""
    return np.ascontiguousarray(digests, "S16").view(np.uint64)[::2].copy()


def calibration_arrays(
    scores: Mapping[str, np.ndarray], precision: str, training: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """`scores` are the held-out images' in each precision, and `training` recognises the training images."""
    named = {"scores" if name == precision else name: np.sort(each) for name, each in scores.items()}
    # safetensors would write an array in Fortran's order as if it were in C's.
    return named | {name: each.copy(order="C") for name, each in training.items()}


@dataclass(frozen=True, eq=False)
class Bundle:
    """A calibrated detector, whether it was just made or read from a `folder`.

    Attributes:
        calibration: the `calibration_arrays`.
        classifiers: builds the networks.
        files: the names and bytes of the weights and of the detector's state.
        onnx_images: if it is to be written with an ONNX file, prepared images to check that on.
    """

    manifest: Manifest
    detector_state: Mapping[str, Tensor]
    calibration: Mapping[str, np.ndarray]
    classifiers: Callable[[], list[Classifier]]
    files: Callable[[], Iterator[tuple[str, bytes]]]
    folder: Path | None = None
    onnx_images: np.ndarray | None = None

    def all_files(self) -> Iterator[tuple[str, bytes]]:
        yield from self.files()
        yield CALIBRATION, safetensors.numpy.save(dict(self.calibration))

    def detector(self) -> BaseDetector:
        detector = build_detector(self.manifest.detector)
        detector.load_state(self.detector_state)
        return detector

    def scores(self, precision: str) -> np.ndarray:
        """Rounding moves the calibration scores a little, so those of the same precision are used if there are any."""
        return self.calibration.get(precision, self.calibration["scores"])

    def training_images(self) -> dict[str, np.ndarray]:
        """Their `marks_of` as `trained_on`, and their `patterns` and `radii`, as far as it has them."""
        return {name: each for name, each in self.calibration.items() if name in ("trained_on", "patterns", "radii")}


def read_bundle(
    folder: Path, allow: Collection[str], live: nn.Module | None = None, changed_code: str = "stop"
) -> Bundle:
    """It must be whole, of a format that we know, and name no code that is not in `allow`."""
    manifest, checksums = _read_manifest(folder)
    _check_code(folder, manifest, allow, live, changed_code)

    def checked(name: str) -> bytes:
        path = current(folder, name)
        if not path.is_file():
            raise _damaged(path, "it is missing")
        content = path.read_bytes()
        if hashlib.sha256(content).hexdigest() != checksums.get(name):
            raise _damaged(path, "its checksum is not the recorded one")
        return content

    return bundle_of(manifest, checksums, checked, live, folder)


def bundle_of(
    manifest: Manifest,
    names: Collection[str],
    read: Callable[[str], bytes],
    live: nn.Module | None,
    folder: Path | None,
) -> Bundle:
    """From the files of these `names`, wherever they are kept."""

    def classifier(index: int, heads: list[list[int]]) -> Classifier:
        return restore_classifier(manifest, heads, safetensors.torch.load(read(member_file(index))), live)

    state = {}
    for name in {DETECTOR, FIRST_DETECTOR_FILE}.intersection(names):
        state = migrated_state(manifest.detector.target, safetensors.torch.load(read(name)))
    return Bundle(
        manifest,
        state,
        safetensors.numpy.load(read(CALIBRATION)),
        lambda: list(starmap(classifier, enumerate(manifest.members))),
        lambda: ((name, read(name)) for name in names if name != CALIBRATION),
        folder,
    )


def _read_manifest(folder: Path) -> tuple[Manifest, dict[str, str]]:
    """The manifest, and each file's checksum."""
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
    checksums = content.pop("files", {})
    try:
        return Manifest.model_validate(migrated_manifest(content)), checksums
    except ValidationError as error:
        raise _damaged(path, f"{error.errors()[0]['loc']} is not valid") from error


def _check_code(
    folder: Path, manifest: Manifest, allow: Collection[str], live: nn.Module | None, changed_code: str
) -> None:
    if manifest.is_live and live is None:
        raise OodloError(
            f"{folder} has the weights of a {manifest.model.name}, and not its code. Open it in Python, "
            f"with oodlo.load(FOLDER, model={manifest.model.name}(...))."
        )
    if live is not None and not manifest.is_live:
        raise OodloError(f"{folder} builds its own networks. Leave `model` out.")
    named = set(targets_in(manifest.plain()))
    if foreign := sorted(name for name in named - _BUILT_IN - {LIVE, *allow} if not _PYTORCH_OOD.fullmatch(name)):
        raise OodloError(
            f"{folder / MANIFEST} needs code that is not oodlo's: {', '.join(foreign)}. Importing it runs it. If you "
            f"trust it, pass allow={foreign} to oodlo.load, or 'allow=[{','.join(foreign)}]' to `oodlo predict`."
        )
    then = manifest.own_code
    now = used_code(named)
    changed = [file for name, file in now.files.items() if name in then and not now.has_digest(name, then[name])]
    if changed and changed_code != "reuse":
        raise OodloError(
            f"The code in {' and '.join(changed)} has changed since {folder} was exported, so its threshold may no "
            "longer fit. Restore the code, or export again. If the change cannot alter a score, add "
            'changed_code=reuse, which is changed_code="reuse" in Python.'
        )


def member_file(index: int) -> str:
    return f"member-{index}.safetensors"


def _damaged(path: Path, cause: str) -> DamagedFileError:
    return DamagedFileError(f"{path} is damaged: {cause}. Copy or export the bundle again.")
