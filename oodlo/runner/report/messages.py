"""What a user acts on, in words: how much is accepted, how much is caught, and what to expect on a new class."""

from collections.abc import Mapping
from math import prod
from typing import Any

from oodlo.data.input_size import PatchBudget
from oodlo.data.roles import Role, stored_role

_INSPECTION = PatchBudget(patches=1024, tiles=1, side=14)
_NOTABLE_SHRINKING = 1.15
_WIDEST_INTERVAL = 40  # In points of AUROC. Only 50 lie between guessing and perfect.
_FEWEST_TRIED = 5  # The forecast's error was measured on this many classes or more.


def as_figure(value: float | None) -> str:
    return "" if value is None else f"{value:.2f}"


def acceptance_line(found: Mapping[str, Any]) -> str:
    return (
        f"Calibrated on {found['calibration_images']} held-out images to accept {found['promised']:g} ± "
        f"{found['deviation']:.1f}% (one standard deviation). "
        f"It accepts {found['accepted']:.1f}% of the {found['test_images']} test images."
    )


def acceptance_warnings(found: Mapping[str, Any]) -> list[str]:
    warnings = []
    if not found["holds"]:
        low = found["accepted"] < found["promised"]
        cause = (
            "The test images differ more from the training images than the held-out ones do. If several pictures "
            "show one thing, name their groups with data.group_by."
            if low
            else "The held-out images are more unusual than the test images, so fewer OOD images are caught."
        )
        warnings.append(
            f"Warning: {found['accepted']:.1f}% is {'below' if low else 'above'} the target of {found['promised']:g}%. "
            f"{cause} To correct the threshold, give it new pictures like those it will meet: "
            "oodlo calibrate bundle=DIR images=PICTURES"
        )
    if low_classes := found["low_classes"]:
        listing = ", ".join(f"{name} ({share:.0f}%)" for name, share in low_classes.items())
        warnings.append(
            f"Warning: these classes are accepted far less often: {listing}. Add more varied pictures of them."
        )
    return warnings


def forecast_lines(results: Mapping[str, Any]) -> list[str]:
    found = results.get("forecast")
    if not found:
        if "forecast" not in results or results["config"]["checkpoint"]["path"] or len(results["classes"]) == 1:
            return []
        if len(results["classes"]) < 3:
            return ["There is no forecast for new classes, as that takes three classes or more."]
        folds = results["config"]["forecast"]["folds"]
        return [f"For a forecast on new classes, add forecast.enabled=true. It trains {folds} more ensembles."]

    def figure(key: str) -> str:
        return "{:.0f} ({:.0f} to {:.0f})".format(found[key], *found["intervals"][key])

    caught = found["caught"]
    low, high = found["intervals"]["auroc"]
    if high - low > _WIDEST_INTERVAL:
        expected = (
            f"The forecast is too uncertain to act on: a new class's AUROC may be anything from {low:.0f} to "
            f"{high:.0f} (a 90% prediction interval). Put examples of new classes in an OOD set to measure it."
        )
    else:
        expected = (
            f"On a new class like these, expect an AUROC of {figure('auroc')} and an FPR@95 of "
            f"{figure('fpr_at_95_tpr')}: about {caught:.0f}% of its images would be caught. "
            "In brackets are 90% prediction intervals."
        )
    lines = [expected]
    count = len(found["classes"])
    if count < _FEWEST_TRIED:
        lines.append(
            f"Warning: the forecast rests on only {count} classes. A new one that resembles one of them may be "
            "caught far less often. Put examples in an OOD set to find out."
        )
    return lines


def _small_defects_line(found: Mapping[str, Any]) -> str:
    line = f"In {found['count']} of the {found['masks']} masks, the defect is smaller than a patch."
    shrinking = (prod(found["mask_size"]) / prod(found["image_size"])) ** 0.5
    if shrinking < _NOTABLE_SHRINKING:
        return f"{line} The images are read at about their full size or more, so a higher model.tiles adds no detail."
    tiles = _INSPECTION.tiles_for_full_size(*found["mask_size"])
    remedy = (
        f"preset=inspection model.tiles={tiles}" if tiles > 1 else "preset=inspection, with no need of model.tiles,"
    )
    return f"{line} The images are shrunk {shrinking:.2g} times. {remedy} reads them at about their full size."


def threshold_lines(results: Mapping[str, Any]) -> list[str]:
    lines = []
    if found := results.get("acceptance"):
        tested = [name for name in found["caught"] if stored_role(name, results["sets"][name]) is Role.OOD]
        caught = ", ".join(f"{found['caught'][name]:.1f}% of {name}" for name in tested)
        lines = [acceptance_line(found), *([f"It catches {caught}."] if caught else []), *acceptance_warnings(found)]
    elif "acceptance" in results:
        remedy = "Add images, or raise data.validation_fraction."
        lines = [f"{results['validation_images']} held-out images are too few to set a threshold. {remedy}"]
    if found := results.get("defects"):
        lines.append(
            f"Over all defects with masks, the AUROC is {found['image_auroc']:.1f} on images and "
            f"{found['pixels']['auroc']:.1f} on pixels. The per-region overlap (PRO) is {found['pixels']['pro']:.1f}."
        )
        if found.get("small", {}).get("count"):
            lines.append(_small_defects_line(found["small"]))
    cap = results["config"]["scoring"].get("max_fit_images")
    if cap and cap < results["training_images"]:
        lines.append(
            f"A detector that is fitted sees {cap:,} training images. scoring.max_fit_images=null gives it all."
        )
    return [*lines, *forecast_lines(results)]
