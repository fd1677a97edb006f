"""Set a bundle's threshold again, on new in-distribution images, or bring the last one back."""

import logging
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from oodlo.data.files import near_duplicates
from oodlo.data.images import ImageSet
from oodlo.data.splits import effective_count
from oodlo.deploy.bundle import PREVIOUS, Bundle, calibration_arrays, marks_of, read_bundle
from oodlo.deploy.onnx_file import CHECKED_IMAGES, check_exportable
from oodlo.deploy.scorer import Scorer
from oodlo.deploy.writing import copy_calibration, has_onnx, has_previous, replacing_bundle, writing_bundle
from oodlo.errors import OodloError
from oodlo.metrics import conformal
from oodlo.system.files import write_bytes

log = logging.getLogger(__name__)

_LEAST_EXCESS = 0.05  # Of flagged images, to suspect OOD ones among them.
_MOST_LOSS = 0.25  # Of the earlier calibration images, which the new threshold may reject beyond 1 − tpr.


@dataclass(frozen=True)
class Recalibration:
    """New images' `scores` in each precision. They are worth `independent` images. `examples` are some of them."""

    scorer: Scorer
    scores: dict[str, np.ndarray]
    independent: float
    examples: np.ndarray
    tpr: float

    @property
    def new(self) -> np.ndarray:
        return np.sort(self.scores[self.scorer.compute.precision])

    def changes(self) -> str:
        old = self.scorer.calibration
        new = self.new
        old_tpr = self.scorer.bundle.manifest.tpr
        before = conformal.least_accepted(old, old_tpr)
        after = conformal.least_accepted(new, self.tpr)
        spread = 100 * conformal.tpr_standard_deviation(self.tpr, self.independent)
        return (
            f"The threshold moves from {before:.6g} to {after:.6g}.\n"
            f"Of these {len(new)} images, the bundle accepted {_accepted(new, old, old_tpr):.1%}. Calibrated on "
            f"them, it should accept {100 * self.tpr:g} ± {spread:.1f}% of images like them (one standard "
            "deviation).\n"
            f"Of the {len(old)} images of its last calibration, it would accept {_accepted(old, new, self.tpr):.1%}."
        )

    def doubt(self, tpr: float | None = None) -> str | None:
        """Why the images seem unsuitable, if they do. Images that have drifted all score a little lower."""
        old = self.scorer.calibration
        new = self.new
        tpr = tpr or self.scorer.bundle.manifest.tpr
        p_values = conformal.p_values(new, old)
        flagged = conformal.is_ood(p_values, tpr)
        excess, margin = conformal.excess_flagged(int(flagged.sum()), len(new), tpr, len(old))
        if excess > max(margin, _LEAST_EXCESS) and (excess > 0.5 or np.median(p_values[~flagged]) > 0.4):
            return (
                f"The bundle flags {flagged.mean():.0%} of the images, so some may be of unknown classes. It would "
                "then accept such OOD images from now on. Look through them with `oodlo predict`"
            )
        if _accepted(old, new, self.tpr) < self.tpr - _MOST_LOSS:
            return (
                "The images score far higher than new ones do. They may be near-duplicates of the training images, "
                "or all of one easy kind. Give images as varied as those to come"
            )
        return None

    @property
    def bundle(self) -> Bundle:
        """With the new calibration."""
        old = self.scorer.bundle
        precision = self.scorer.compute.precision
        return replace(
            old,
            manifest=old.manifest.model_copy(update={"tpr": self.tpr, "precision": precision, "recalibrated": True}),
            calibration=calibration_arrays(self.scores, precision, old.training_images()),
            folder=None,
            onnx_images=self.examples if _wants_onnx(old) else None,  # It holds the threshold too.
        )

    def write(self, out: Path) -> None:
        with writing_bundle(out, self.bundle) as staging:
            if self.scorer.bundle.folder:
                copy_calibration(self.scorer.bundle.folder, "", staging, PREVIOUS)


def recalibrate(scorer: Scorer, batches: Iterable[np.ndarray], tpr: float) -> Recalibration:
    """Score new images, less those that the bundle was trained on. Nothing is written."""
    bundle = scorer.bundle
    scorers = {scorer.compute.precision: scorer}
    if "32-true" not in scorers:  # For hardware that lacks 16 bits, and for ONNX.
        scorers["32-true"] = Scorer(bundle, scorer.compute.device, "32-true")
    if _wants_onnx(bundle):
        check_exportable(bundle.manifest.detector)
        scorer = scorers["32-true"]
    by_batch = []
    examples = list[np.ndarray]()
    for pixels in batches:
        results = [each.score(pixels) for each in scorers.values()]
        scores = np.stack([each.scores for each in results], axis=1)
        marks = marks_of(ImageSet(pixels).row_digests)
        by_batch.append((scores, results[0].classes, marks, *near_duplicates.signatures_of(pixels)))
        examples += list(pixels[: CHECKED_IMAGES - len(examples)])
    all_scores, classes, marks, patterns, palettes = map(np.concatenate, zip(*by_batch, strict=True))
    rows = _new_rows(bundle, marks, patterns)
    conformal.check_rate(tpr, len(rows), remedy="give more images")
    rows = rows[_one_of_each(bundle, patterns[rows], marks[rows], classes[rows], tpr)]
    groups = near_duplicates.scene_groups(palettes[rows], _counted(classes[rows]))
    by_precision = dict(zip(scorers, all_scores[rows].T, strict=True))
    return Recalibration(scorer, by_precision, effective_count(groups), np.stack(examples), tpr)


def undo_calibration(folder: Path, allow: Collection[str]) -> None:
    """The last two calibrations change places."""
    bundle = read_bundle(folder, allow, changed_code="reuse")
    if not has_previous(folder):
        raise OodloError(f"{folder} has not been calibrated since its export, so there is nothing to undo.")
    with replacing_bundle(folder) as staging:
        for name, content in bundle.files():
            write_bytes(staging / name, content)
        copy_calibration(folder, PREVIOUS, staging, "")
        copy_calibration(folder, "", staging, PREVIOUS)
        list(
            read_bundle(staging, allow, changed_code="reuse").files()
        )  # This refuses files that are damaged, or of another bundle.


def _wants_onnx(bundle: Bundle) -> bool:
    return has_onnx(bundle.folder) if bundle.folder else bundle.onnx_images is not None


def _new_rows(bundle: Bundle, marks: np.ndarray, patterns: np.ndarray) -> np.ndarray:
    training = bundle.training_images()
    trained = np.isin(marks, training.get("trained_on", []))
    if "patterns" in training:
        trained |= near_duplicates.are_near_duplicates(patterns, training["patterns"], training["radii"])
    if trained.all():
        raise OodloError("The bundle was trained on all the images, or on near-duplicates of them. Give it new ones.")
    if trained.any():
        message = "%d of the images were trained on, or are near-duplicates of such images. They are not used."
        log.warning(message, trained.sum())
    firsts = np.sort(np.unique(marks[~trained], return_index=True)[1])  # A copy says nothing new.
    return np.flatnonzero(~trained)[firsts]


def _one_of_each(
    bundle: Bundle, patterns: np.ndarray, marks: np.ndarray, classes: np.ndarray, tpr: float
) -> np.ndarray:
    """The positions of the images that are no near-duplicate of an earlier one."""
    # If the new images are all frames of a few clips, only the training images tell what a usual distance is.
    radii = bundle.training_images().get("radii")
    radius = near_duplicates.STILL_DISTANCE if radii is None else float(np.median(radii))
    distinct = near_duplicates.spread_out(patterns, radius or _radius_among_alike(patterns))
    groups = near_duplicates.duplicate_groups(patterns[distinct], marks[distinct], _counted(classes[distinct]))
    rows = distinct[np.sort(np.unique(groups, return_index=True)[1])]
    repeats = len(patterns) - len(rows)
    if len(rows) < conformal.images_needed(tpr):
        raise OodloError(
            f"{repeats} of the {len(patterns)} images are near-duplicates of others, like the frames of one scene. "
            f"That leaves {len(rows)}, and tpr={tpr} needs {conformal.images_needed(tpr)}. Give more scenes."
        )
    if repeats:
        log.warning("%d of the images are near-duplicates of others among them. Each group counts once.", repeats)
    return rows


def _radius_among_alike(patterns: np.ndarray) -> float:
    """Where the training images were distinct things that look alike, new ones are too, unless they are a clip."""
    steps = np.linalg.norm(np.diff(patterns.astype(np.float32), axis=0), axis=1)
    return near_duplicates.STILL_DISTANCE if np.median(steps) < near_duplicates.STILL_DISTANCE else 0


def _counted(classes: np.ndarray) -> np.ndarray:
    """From 0, without a gap."""
    return np.unique(classes, return_inverse=True)[1]


def _accepted(scores: np.ndarray, calibration: np.ndarray, tpr: float) -> float:
    return 1 - float(conformal.is_ood(conformal.p_values(scores, calibration), tpr).mean())
