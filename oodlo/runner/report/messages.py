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


def acceptance_line(acceptance: Mapping[str, Any]) -> str:
    return (
        f"Calibrated on {acceptance['calibration_images']} held-out images to accept {acceptance['promised']:g} ± "
        f"{acceptance['deviation']:.1f}% (one standard deviation). "
        f"It accepts {acceptance['accepted']:.1f}% of the {acceptance['test_images']} test images."
    )


def acceptance_warnings(acceptance: Mapping[str, Any]) -> list[str]:
    warnings = []
    if not acceptance["holds"]:
        low = acceptance["accepted"] < acceptance["promised"]
        cause = (
            "The test images differ more from the training images than the held-out ones do. If several images "
            "show one thing, name their groups with data.group_by."
            if low
            else "The held-out images are more unusual than the test images, so fewer OOD images are caught."
        )
        warnings.append(
            f"Warning: {acceptance['accepted']:.1f}% is {'below' if low else 'above'} the target of "
            f"{acceptance['promised']:g}%. "
            f"{cause} To correct the threshold, give it new images like those it will meet: "
            "oodlo calibrate bundle=DIR images=IMAGES"
        )
    if low_classes := acceptance["low_classes"]:
        listing = ", ".join(f"{name} ({share:.0f}%)" for name, share in low_classes.items())
        warnings.append(
            f"Warning: these classes are accepted far less often: {listing}. Add more varied images of them."
        )
    return warnings


def forecast_lines(results: Mapping[str, Any]) -> list[str]:
    forecast = results.get("forecast")
    if not forecast:
        is_given = results["config"]["checkpoint"]["path"] or results["members"][0].get("imported")
        if "forecast" not in results or is_given or len(results["classes"]) == 1:
            return []
        if len(results["classes"]) < 3:
            return ["There is no forecast for new classes, as that takes three classes or more."]
        folds = results["config"]["forecast"]["folds"]
        return [f"For a forecast on new classes, add forecast.enabled=true. It trains {folds} more ensembles."]

    def figure(key: str) -> str:
        return "{:.0f} ({:.0f} to {:.0f})".format(forecast[key], *forecast["intervals"][key])

    caught = forecast["caught"]
    low, high = forecast["intervals"]["auroc"]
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
    count = len(forecast["classes"])
    if count < _FEWEST_TRIED:
        lines.append(
            f"Warning: the forecast rests on only {count} classes. A new one that resembles one of them may be "
            "caught far less often. Put examples in an OOD set to find out."
        )
    return lines


def _small_defects_line(small: Mapping[str, Any]) -> str:
    line = f"In {small['count']} of the {small['masks']} masks, the defect is smaller than a patch."
    shrinking = (prod(small["mask_size"]) / prod(small["image_size"])) ** 0.5
    if shrinking < _NOTABLE_SHRINKING:
        return f"{line} The images are read at about their full size or more, so a higher model.tiles adds no detail."
    tiles = _INSPECTION.tiles_for_full_size(*small["mask_size"])
    remedy = (
        f"preset=inspection model.tiles={tiles}" if tiles > 1 else "preset=inspection, with no need of model.tiles,"
    )
    return f"{line} The images are shrunk {shrinking:.2g} times. {remedy} reads them at about their full size."


def threshold_lines(results: Mapping[str, Any]) -> list[str]:
    lines = []
    if section := results.get("acceptance"):
        tested = [name for name in section["caught"] if stored_role(name, results["sets"][name]) is Role.OOD]
        caught = ", ".join(f"{section['caught'][name]:.1f}% of {name}" for name in tested)
        lines = [
            acceptance_line(section),
            *([f"It catches {caught}."] if caught else []),
            *acceptance_warnings(section),
        ]
    elif "acceptance" in results:
        remedy = "Add images, or raise data.validation_fraction."
        lines = [f"{results['validation_images']} held-out images are too few to set a threshold. {remedy}"]
    if section := results.get("defects"):
        lines.append(
            f"Over all defects with masks, the AUROC is {section['image_auroc']:.1f} on images and "
            f"{section['pixels']['auroc']:.1f} on pixels. "
            f"The per-region overlap (PRO) is {section['pixels']['pro']:.1f}."
        )
        if section.get("small", {}).get("count"):
            lines.append(_small_defects_line(section["small"]))
    cap = results["config"]["scoring"].get("max_fit_images")
    if cap and cap < results["training_images"]:
        lines.append(
            f"A detector that is fitted sees {cap:,} training images. scoring.max_fit_images=null gives it all."
        )
    return [*lines, *forecast_lines(results)]
