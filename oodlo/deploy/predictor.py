"""A loaded bundle: images in, classes and OOD decisions out."""

import logging
import os
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import torch

from oodlo.data.files.decoding import Decoded
from oodlo.data.files.sources import Faults
from oodlo.data.images import Shape
from oodlo.data.root import DataRoot
from oodlo.data.streaming import image_batches, pixels_of
from oodlo.deploy.bundle import Bundle, Manifest, bundle_of, read_bundle
from oodlo.deploy.predictions import Drift, Predictions, joined
from oodlo.deploy.scorer import Scorer, check_probe, regions_of
from oodlo.deploy.writing import check_destination, save_bundle
from oodlo.errors import OodloError
from oodlo.metrics import conformal
from oodlo.system.devices import choose_device
from oodlo.system.files import expanded

if TYPE_CHECKING:
    import pandas as pd

log = logging.getLogger(__name__)

T = TypeVar("T")
Forecast = tuple[dict[str, Any] | None, Sequence[str]]  # Its figures, and its lines in the summary.
_NOTABLE_EXCESS = 0.1
_SHOWN_CLASSES = 12


class Predictor:
    """What `oodlo.fit` and `oodlo.load` return: networks, a detector and its calibration.

    Printing one gives a summary. It can be pickled and copied.

    Attributes:
        classes: the class names.
        members: float32 `nn.Module`s on the CPU, from (N, C, H, W) in [0, 1] to logits. Logit j of a
            member is for the class `member.kept[j]`. `predict` works on copies of them. On a shared
            trunk they have layers in common.
        image_shape: the (height, width, channels) that every image is brought to.
        tpr: the share of in-distribution images that `predict` accepts by default.
        threshold: the lowest score that it accepts at that rate.
        accuracy: in percent, on held-out images. None with one class, or where those had no labels.
        map_range: the anomalies at which a map's colour should begin and be full, or None for a bundle without maps.
    """

    def __init__(
        self,
        scorer: Scorer,
        notes: Sequence[str] = (),
        forecast: Callable[[], Forecast] = lambda: (None, ()),
        portable: Callable[[], Bundle] | None = None,
    ) -> None:
        self._notes = notes  # For the summary.
        self._forecast = cache(forecast)
        self._portable = portable  # Makes the bundle to save, if the scorer's is calibrated for this machine alone.
        manifest = scorer.bundle.manifest
        self._scorer = scorer
        self.classes = manifest.classes
        self.image_shape = Shape(*manifest.image_shape)
        self.tpr = manifest.tpr
        self.accuracy = manifest.accuracy
        self.members = [member for classifier in scorer.classifiers for member in classifier.members()]
        self.map_range = scorer.map_range
        self.threshold = conformal.least_accepted(scorer.calibration, self.tpr)

    @property
    def forecast(self) -> dict[str, Any] | None:
        """What to expect on a new class, as in results.json. `oodlo.fit` leaves it until it is read or printed."""
        return self._forecast()[0]

    def __reduce__(self) -> tuple[Any, ...]:
        """As the files of its bundle. The networks that it runs are rewritten for one device."""
        scorer = self._scorer
        bundle = self._portable() if self._portable else scorer.bundle
        live = self.members[0].network if bundle.manifest.is_live else None
        transform = scorer.model_input and scorer.model_input.transform
        compute = scorer.compute.device, scorer.compute.precision
        summary = self._notes, self._forecast()
        return _restored, (bundle.manifest, dict(bundle.all_files()), live, transform, *compute, *summary)

    def __repr__(self) -> str:
        manifest = self._scorer.bundle.manifest
        names = ", ".join([*self.classes[:_SHOWN_CLASSES], *(["..."] if self.classes[_SHOWN_CLASSES:] else [])])
        network = manifest.backbone.name if manifest.backbone else manifest.model.name
        counted = "1 class" if len(self.classes) == 1 else f"{len(self.classes)} classes"
        shape = manifest.input_shape or self.image_shape
        inputs = f"images of {'×'.join(map(str, shape))}" if shape[1:] else f"vectors of {shape[0]}"
        lines = [
            f"Predictor of {counted}: {names}",
            f"Detector: {manifest.detector.name} on {network}, for {inputs}",
            f"Threshold: {self.threshold:.4g}, to accept {100 * self.tpr:g}% of known images",
            f"Calibration images: {len(self._scorer.calibration)}",
            *([] if self.accuracy is None else [f"Held-out accuracy: {self.accuracy:.1f}%"]),
            *self._forecast()[1],
            *self._notes,
        ]
        return "\n  ".join(lines)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the bundle that `oodlo export` would. It holds no pickle, and `oodlo.load` opens it.

        Args:
            path: a new folder, or that of an earlier bundle.
        """
        folder = expanded(path)
        check_destination(folder)
        save_bundle(self._portable() if self._portable else self._scorer.bundle, folder)

    def thresholds(
        self, known: Any, rejects: Any, tpr: float | Sequence[float] | None = None, **options: Any
    ) -> "pd.DataFrame":
        """What each target rate would do, to choose the `tpr` of `predict`.

        Args:
            known: images that should be accepted, and that it was not fitted on.
            rejects: images that should be flagged.
            tpr: the rate or rates to try. By default 0.8, 0.9, 0.95 and 0.99, as far as the calibration images allow.
            options: as for `stream`.

        Returns:
            The columns `tpr`, `accepted` (of the known images) and `caught` (of the rejects), as shares from 0 to 1.
        """
        import pandas as pd

        calibration = self._scorer.calibration
        usual = sorted({0.8, *conformal.USUAL_RATES, self.tpr})
        possible = [rate for rate in usual if conformal.images_needed(rate) <= len(calibration)]
        rates = possible if tpr is None else np.ravel(tpr).tolist()
        for rate in rates:
            conformal.check_rate(rate, len(calibration))
        known_scores = self._predict_quietly(known, **options).scores
        reject_scores = self._predict_quietly(rejects, **options).scores
        accepted = [1 - conformal.share_flagged(known_scores, calibration, rate) for rate in rates]
        caught = [conformal.share_flagged(reject_scores, calibration, rate) for rate in rates]
        return pd.DataFrame({"tpr": rates, "accepted": accepted, "caught": caught})

    def drift(self, images: Any, **options: Any) -> Drift:
        """Test whether a batch of images is still like the calibration images.

        Without drift, the p-value is below 0.01 about one time in a hundred. The images must be independent, and not
        the frames of one scene.

        Args:
            images: any that `predict` takes.
            options: as for `stream`.
        """
        calibration = self._scorer.calibration
        rate = options.pop("tpr", None) or self.tpr
        conformal.check_rate(rate, len(calibration))
        scores = self._predict_quietly(images, **options).scores
        flagged = conformal.share_flagged(scores, calibration, rate)
        return Drift(flagged, conformal.drift_p_value(scores, calibration, rate), len(scores))

    def _predict_quietly(self, images: Any, **options: Any) -> Predictions:
        """Without the warning that many are flagged, for images that are meant to be."""
        batches = self._batches(images, **options)
        return joined([self._predictions(batch, self.tpr, (), False) for batch, _ in batches])

    def _batches(
        self, images: Any, batch_size: int = 100, list_root: str | os.PathLike[str] | None = None, **reading: Any
    ) -> Iterator[tuple[list[Decoded], Faults]]:
        root = DataRoot(Path(), Path(), list_root=Path(list_root) if list_root else None, **reading)
        scorer = self._scorer
        batches = image_batches(
            images,
            scorer.preparation,
            scorer.batch_size(batch_size),
            root,
            scorer.model_input or scorer.bundle.manifest.floats,
        )
        # The caller's own iterator stays on the caller's thread.
        return _read_ahead(batches) if isinstance(images, str | os.PathLike) else batches

    def predict(self, images: Any, **options: Any) -> Predictions:
        """Classify images, and flag the OOD ones. Any thread may call this.

        Args:
            images: files, folders, PIL images, RGB arrays or a Dataset. `stream` lists every kind.
            **options: those of `stream`, such as `tpr`.

        Returns:
            Each image's class, score, p-value and decision.
        """
        return joined(list(self.stream(images, **options)))

    def stream(
        self,
        images: Any,
        *,
        tpr: float | None = None,
        batch_size: int = 100,
        skip_unreadable: bool = False,
        list_root: str | os.PathLike[str] | None = None,
        array_layout: str = "auto",
        encoding: str | None = None,
        maps: bool = False,
    ) -> Iterator[Predictions]:
        """Predictions a batch at a time, so that any number of images fits in memory.

        Args:
            images: an image file, a folder, an image list, an .npz file, a PIL image, an image's encoded bytes
                or open file, a uint8 (N, H, W, C) array or tensor, a torch Dataset, or any iterable of such paths and
                single images. A single image may also be (C, H, W). Colours are in the order RGB, so reverse OpenCV's
                BGR. The detector of a live model takes that model's float tensors, and with a `transform` the rest too.
                That of embeddings takes embeddings.
            tpr: the share of in-distribution images to accept. By default, the bundle's.
            skip_unreadable: list unreadable images under `skipped`. Otherwise one error names them all.
            list_root: where the paths of an image list start, if not at its own folder.
            array_layout: `channels_first` or `channels_last`, for an .npz file that could be either.
            encoding: of a list or table that is not in UTF-8 or UTF-16.
            maps: also give each image's anomaly map.
        """
        if maps and not self.map_range:
            raise OodloError(
                "This bundle's detector gives no maps. Export one with preset=inspection or preset=defects."
            )
        rate = self.tpr if tpr is None else tpr
        conformal.check_rate(rate, len(self._scorer.calibration))
        batches = self._batches(
            images, batch_size, list_root, skip_unreadable=skip_unreadable, array_layout=array_layout, encoding=encoding
        )
        count = flagged = 0
        for batch, faults in batches:
            predictions = self._predictions(batch, rate, faults, maps)
            count = count + len(predictions)
            flagged = flagged + int(predictions.is_ood.sum())
            yield predictions
        excess, margin = conformal.excess_flagged(flagged, count, rate, len(self._scorer.calibration))
        if excess > max(margin, _NOTABLE_EXCESS) and count >= conformal.images_needed(rate):
            log.warning(
                f"Warning: {flagged / count:.0%} of the {count} images are flagged, {100 * excess:.0f} points more "
                f"than the {1 - rate:.0%} that the calibration allows for known ones. Either many are OOD, or the "
                "images have drifted. If they are of the known classes, see `oodlo calibrate --help`."
            )

    def _predictions(
        self, batch: Sequence[Decoded], tpr: float, skipped: Sequence[tuple[str, str]], with_maps: bool
    ) -> Predictions:
        results = self._scorer.score(pixels_of(batch))
        scores = results.scores
        maps = results.maps
        if not np.isfinite(scores).all():
            culprit = batch[int(np.isfinite(scores).argmin())].path
            raise OodloError(f"The score of {culprit} is not finite. Try the precision 32-true.")
        labels = np.asarray(results.classes)
        p_values = conformal.p_values(scores, self._scorer.calibration)
        is_ood = conformal.is_ood(p_values, tpr)
        return Predictions(
            paths=np.array([image.path for image in batch], dtype=object),
            classes=np.array(self.classes)[labels],
            labels=labels,
            confidences=np.asarray(results.confidences),
            scores=scores,
            p_values=p_values,
            is_ood=is_ood,
            skipped=tuple(skipped),
            maps=maps if with_maps else None,
            regions=None if maps is None else self._regions(batch, maps, is_ood, tpr),
        )

    def _regions(self, batch: Sequence[Decoded], maps: np.ndarray, is_ood: np.ndarray, tpr: float) -> np.ndarray:
        least = conformal.least_accepted(self._scorer.calibration, tpr)
        regions = np.empty(len(batch), object)
        for at, image in enumerate(batch):
            size = image.size or maps.shape[:0:-1]
            regions[at] = (
                regions_of(maps[at], least, size, self._scorer.preparation) if is_ood[at] else np.empty((0, 5))
            )
        return regions


def _read_ahead(batches: Iterator[T]) -> Iterator[T]:
    """The next files are decoded while the network runs."""
    with ThreadPoolExecutor(1) as reading:
        current = next(batches, None)
        while current:
            following = reading.submit(next, batches, None)
            yield current
            current = following.result()


def load(
    path: str | os.PathLike[str],
    *,
    device: str | torch.device | None = None,
    precision: str | None = None,
    allow: Collection[str] = (),
    model: torch.nn.Module | None = None,
    transform: Callable[..., Any] | None = None,
    changed_code: str = "stop",
) -> Predictor:
    """Open a bundle that `oodlo export` or `Predictor.save` wrote.

    Args:
        device: by default a GPU if there is one.
        precision: `32-true`, `bf16-mixed` or `16-mixed`. By default the one that the bundle was calibrated
            in, or float32 on a device that would only emulate it.
        allow: the dotted names of your own networks or detectors that the bundle may import.
        model: for the bundle of a live model, a network like it. A copy of it gets the stored weights.
        transform: with `model`, what turns a PIL image into its input, so that `predict` takes files too.
        changed_code: `reuse` opens a bundle although your own network's or detector's code has changed.
        path: the bundle's folder.
    """
    bundle = read_bundle(expanded(path), [allow] if isinstance(allow, str) else allow, model, changed_code)
    if transform is not None and model is None:
        raise OodloError(f"{path} prepares its inputs itself. Leave `transform` out.")
    scorer = Scorer(bundle, choose_device() if device is None else torch.device(device), precision, transform)
    check_probe(scorer)
    return Predictor(scorer)


def _restored(
    manifest: Manifest,
    files: dict[str, bytes],
    live: torch.nn.Module | None,
    transform: Any,
    device: torch.device,
    precision: str,
    notes: Sequence[str],
    forecast: Forecast,
) -> Predictor:
    bundle = bundle_of(manifest, files, files.__getitem__, live, None)
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        return Predictor(Scorer(bundle, choose_device(), None, transform), notes, lambda: forecast)
    return Predictor(Scorer(bundle, device, precision, transform), notes, lambda: forecast)
