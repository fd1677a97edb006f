"""A loaded bundle: images in, classes and OOD decisions out."""

import logging
import os
from collections.abc import Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
import torch

from oodlo.data.augmentation import to_float
from oodlo.data.files.decoding import Decoded, unreadable_error
from oodlo.data.images import Shape
from oodlo.deploy.bundle import Bundle
from oodlo.deploy.inputs import image_stream
from oodlo.detectors.protocol import judge
from oodlo.ensemble.compute import choose_compute, has_native_bfloat16
from oodlo.ensemble.devices import choose_device
from oodlo.ensemble.outputs import FEATURES
from oodlo.ensemble.reader import Reader, read_outputs
from oodlo.errors import OodloError
from oodlo.files import expanded
from oodlo.method import conformal
from oodlo.method.features import signed_root

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Predictions:
    """Every array has one entry for each image that was read, in the order given.

    Attributes:
        paths: the image's file, or else its position in the input.
        classes: the name of the predicted class.
        labels: its number, as an index into `Predictor.classes`.
        confidences: its mean probability among the members that know the class.
        scores: the OOD score. Higher means more in-distribution.
        p_values: about the share of in-distribution images that score lower.
        is_ood: whether `p_value ≤ 1 − tpr`.
        skipped: (path, reason) for each image that could not be read, under `skip_unreadable`.
    """

    paths: np.ndarray
    classes: np.ndarray
    labels: np.ndarray
    confidences: np.ndarray
    scores: np.ndarray
    p_values: np.ndarray
    is_ood: np.ndarray
    skipped: tuple[tuple[str, str], ...] = ()

    def __len__(self) -> int:
        return len(self.scores)


class Predictor:
    """What `oodlo.load` returns: networks, a detector and its calibration. `oodlo.Detector` is the same class.

    Attributes:
        classes: the class names.
        members: float32 `nn.Module`s on the CPU, from (N, C, H, W) in [0, 1] to logits. Logit j of a
            member is for the class `member.kept[j]`. `predict` works on copies of them. On a shared
            trunk they have layers in common.
        image_shape: the (height, width, channels) that every image is brought to.
        tpr: the share of in-distribution images that `predict` accepts by default.
    """

    def __init__(self, bundle: Bundle, device: torch.device, precision: str | None) -> None:
        manifest = bundle.manifest
        self.classes, self.image_shape, self.tpr = manifest.classes, Shape(*manifest.image_shape), manifest.tpr
        self._preparation, classifiers = manifest.preparation, bundle.classifiers()
        self.members = [member for classifier in classifiers for member in classifier.members()]
        if precision is None:
            supported = {"bf16-mixed": has_native_bfloat16(device), "16-mixed": device.type == "cuda"}
            precision = manifest.precision if supported.get(manifest.precision) else "32-true"
        self._compute = choose_compute(device, precision)
        self._readers = [Reader(classifier, self._compute) for classifier in classifiers]
        self._detector, self._calibration = bundle.detector(), bundle.calibration(self._compute.precision)
        self._voters = np.bincount(np.concatenate(manifest.kept))

    def predict(self, images: Any, **options: Any) -> Predictions:
        """All that `stream` yields for the same arguments, joined."""
        batches = list(self.stream(images, **options))
        arrays = {
            field.name: np.concatenate([getattr(batch, field.name) for batch in batches])
            for field in fields(Predictions)
            if field.name != "skipped"
        }
        return Predictions(**arrays, skipped=tuple(fault for batch in batches for fault in batch.skipped))

    def stream(
        self,
        images: Any,
        *,
        tpr: float | None = None,
        batch_size: int = 100,
        skip_unreadable: bool = False,
        list_root: str | os.PathLike[str] | None = None,
        array_layout: str = "auto",
    ) -> Iterator[Predictions]:
        """Predictions a batch at a time, so that any number of images fits in memory.

        Args:
            images: a picture file, a folder, an image list, an .npz file, a PIL image, a uint8
                (N, H, W, C) array or tensor, or any iterable of such paths and single images.
            tpr: the share of in-distribution images to accept. By default, the bundle's.
            skip_unreadable: list unreadable images under `skipped`. Otherwise one error names them all.
            list_root: where the paths of an image list start, if not at its own folder.
            array_layout: `channels_first` or `channels_last`, for an .npz file that could be either.
        """
        rate = self.tpr if tpr is None else tpr
        conformal.check_rate(rate, len(self._calibration))
        batches = self._batches(images, batch_size, skip_unreadable, list_root, array_layout)
        if not isinstance(images, str | os.PathLike):  # The caller's own iterator stays on the caller's thread.
            yield from (self._judge(batch, rate, faults) for batch, faults in batches)
            return
        with ThreadPoolExecutor(1) as reading:
            current = next(batches, None)
            while current:
                following = reading.submit(next, batches, None)  # The next files are decoded while the network runs.
                predictions = self._judge(current[0], rate, current[1])
                wait([following])  # Decoding changes Pillow's settings, so it must not outlast this step.
                yield predictions
                current = following.result()

    def _stream_with_pixels(self, images: Any, **options: Any) -> Iterator[tuple[Predictions, np.ndarray]]:
        for batch, faults in self._batches(images, **options):
            yield self._judge(batch, self.tpr, faults), _pixels(batch)

    def _feature_vectors(self, pixels: np.ndarray) -> torch.Tensor:
        """Of prepared images, by the first network."""
        (stages,) = read_outputs(self._readers[:1], to_float(torch.from_numpy(pixels)), [FEATURES]).features()
        return signed_root(torch.cat([stage.flatten(1) for stage in stages], dim=1))

    def _batches(
        self,
        images: Any,
        batch_size: int,
        skip_unreadable: bool,
        list_root: str | os.PathLike[str] | None,
        array_layout: str,
    ) -> Iterator[tuple[list[Decoded], list[tuple[str, str]]]]:
        """Each with the faults that were passed over on the way."""
        if batch_size < 1:
            raise OodloError(f"batch_size must be 1 or more, not {batch_size}.")
        batch: list[Decoded] = []
        faults: list[tuple[str, str]] = []
        cut_count, cut_example = 0, ""
        for image in image_stream(images, self._preparation, Path(list_root) if list_root else None, array_layout):
            if image.pixels is None:
                faults.append((image.path, image.fault))
            elif skip_unreadable or not faults:  # After a fault, read on only to name the others.
                if len(batch) == batch_size:
                    yield batch, faults
                    batch, faults = [], []
                batch.append(image)
                if image.kept < 0.5:
                    cut_count, cut_example = cut_count + 1, image.path
        if faults and not (skip_unreadable and batch):
            remedy = "Pass over them with files.skip_unreadable=true, or skip_unreadable=True in Python."
            raise unreadable_error(faults, "None of the images can be read." if skip_unreadable else remedy)
        if not batch:
            where = f"in {images}" if isinstance(images, str | os.PathLike) else "among the input"
            raise OodloError(f"There are no images {where}. Give PNG, JPEG, WebP, BMP or TIFF files.")
        if cut_count:
            log.warning(
                "The crop to %d×%d pixels has cut away more than half of %d pictures, such as %s. What lies outside "
                "their centre was not judged. Cut them into pieces, or train again.",
                *self.image_shape[:2],
                cut_count,
                cut_example,
            )
        yield batch, faults

    def _scores_and_votes(self, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        images = to_float(torch.from_numpy(pixels).to(self._compute.device))
        with torch.no_grad():
            scores, votes = judge(self._detector, read_outputs(self._readers, images, self._detector.reads))
        return scores.numpy(), votes.numpy()

    def _judge(self, batch: Sequence[Decoded], tpr: float, skipped: Sequence[tuple[str, str]]) -> Predictions:
        scores, votes = self._scores_and_votes(_pixels(batch))
        if not np.isfinite(scores).all():
            culprit = batch[int(np.isfinite(scores).argmin())].path
            raise OodloError(f"The score of {culprit} is not finite. Try the precision 32-true.")
        labels, p_values = votes.argmax(axis=1), conformal.p_values(scores, self._calibration)
        return Predictions(
            paths=np.array([image.path for image in batch], dtype=object),
            classes=np.array(self.classes)[labels],
            labels=labels,
            confidences=np.minimum(votes.max(axis=1) * len(self.members) / self._voters[labels], 1),
            scores=scores,
            p_values=p_values,
            is_ood=conformal.is_ood(p_values, tpr),
            skipped=tuple(skipped),
        )


Detector = Predictor


def _pixels(batch: Sequence[Decoded]) -> np.ndarray:
    return np.stack([image.pixels for image in batch if image.pixels is not None])


def load(
    path: str | os.PathLike[str],
    *,
    device: str | torch.device | None = None,
    precision: str | None = None,
    allow: Collection[str] = (),
) -> Predictor:
    """Open a bundle that `oodlo export` wrote.

    Args:
        device: by default a GPU if there is one.
        precision: `32-true`, `bf16-mixed` or `16-mixed`. By default the one that the bundle was calibrated
            in, or float32 on a device that would only emulate it.
        allow: the dotted names of your own networks or detectors that the bundle may import.
    """
    bundle = Bundle(expanded(path), [allow] if isinstance(allow, str) else allow)
    return Predictor(bundle, choose_device() if device is None else torch.device(device), precision)
