"""One evaluation in the terminal: its metrics as a table, and what a user acts on in words."""

from collections.abc import Mapping
from math import prod
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from oodlo.data.input_size import PatchBudget
from oodlo.data.roles import ID, Role, stored_role
from oodlo.detectors.spec import describe_detector
from oodlo.evaluation.table import ResultsTable
from oodlo.runner.plans.evaluation import stored_metrics

COUNTED_HEADINGS = {"aupr_in": "AUPR-In as in OpenOOD ↑", "aupr_out": "AUPR-Out as in OpenOOD ↑"}
FOOTNOTE = "† With OOD as the positive class, as OpenOOD and pytorch-ood report it."
_INSPECTION = PatchBudget(patches=1024, tiles=1, side=14)
_NOTABLE_SHRINKING = 1.15
_WIDEST_INTERVAL = 40  # In points of AUROC. Only 50 lie between guessing and perfect.
_FEWEST_TRIED = 5  # The forecast's error was measured on this many classes or more.


def follows_openood(config: Mapping[str, Any]) -> bool:
    return bool(config["data"]["_target_"] == "oodlo.data.openood")


def set_label(name: str, facts: Mapping[str, Any]) -> str:
    """The validation set is marked wherever it is shown."""
    return f"{name} (validation)" if stored_role(name, facts) is Role.VALIDATION_OOD else name


def metric_rows(results: Mapping[str, Any], heading: str = "") -> list[list[str]]:
    """Each OOD set's name, size and metrics, then the means over the test sets. `heading` ends in a slash."""
    table = ResultsTable(results)
    keys = [f"{heading}{key}" for key in stored_metrics([results]).ood]
    rows = []
    for name in results["ood"]:
        facts = results["sets"][name]
        rows.append([set_label(name, facts), str(facts["images"]), *(as_figure(table.get(name, key)) for key in keys)])
    for label, sets in (("mean of real sets", table.real), ("mean of noise", table.noise)):
        if len(sets) > 1:
            rows.append([label, "", *(as_figure(table.mean(sets, key)) for key in keys)])
    return rows


def describe(results: Mapping[str, Any]) -> str:
    detector = results["config"]["detector"] | results.get("tuned", {})
    chosen = [f"{key}={value}" for key, value in results.get("tuned", {}).items() if "_target_" in detector]
    tuned = f" ({' '.join([*chosen, 'tuned'])} on the validation OOD set)" if results.get("tuned") else ""
    return f"{results['ensemble']}: {', '.join(describe_detector(detector))}{tuned}"


def accuracy_line(results: Mapping[str, Any]) -> str:
    epochs = ", ".join(str(member["chosen_epoch"]) for member in results["members"])
    count = results["sets"][ID]["images"]
    if len(results["classes"]) == 1:
        return f"With one class there is no accuracy. {count} test images were scored on {results['device']}."
    origin = "Trained elsewhere." if results["members"][0].get("imported") else f"Chosen epochs: {epochs}."
    accuracy = f"Accuracy {results['accuracy']:.2f}" if "accuracy" in results else "No accuracy is stored"
    names = stored_metrics([results]).inside
    others = ", ".join(f"{names[key].name} {value:.2f}" for key, value in results.get("classification", {}).items())
    return f"{accuracy} on {count} test images, scored on {results['device']}. {others and f'{others}. '}{origin}"


def print_results(results: Mapping[str, Any]) -> None:
    print(f"\n{describe(results)}")
    headings = [metric.heading for metric in stored_metrics([results]).ood.values()]
    print_table(["OOD set", "Images", *headings], metric_rows(results), text_columns=1)
    if follows_openood(results["config"]):
        rows = [
            [name, f"{each['aupr_in']:.2f}", f"{each['aupr_out']:.2f}"] for name, each in results["by_count"].items()
        ]
        print_table(["OOD set", *COUNTED_HEADINGS.values()], rows, text_columns=1)
    if results.get("changed_code"):
        print("Warning: these are from changed_code=reuse. The code has changed since the ensemble was trained.")
    print(FOOTNOTE, accuracy_line(results), *threshold_lines(results), sep="\n")
    _print_thresholds(results)
    _print_shift(results)


def _print_shift(results: Mapping[str, Any]) -> None:
    if not results.get("shifted"):
        return
    rows = [[name, *map(as_figure, map(own.get, ("accuracy", "accepted")))] for name, own in results["shifted"].items()]
    print_table(["Shifted set", "Accuracy ↑", "Accepted ↑"], rows, text_columns=1)
    headings = [metric.heading for metric in stored_metrics([results]).ood.values()]
    pooled = metric_rows(results, "full_spectrum/")
    print_table(["Full spectrum", "Images", *headings], pooled, text_columns=1)


def _print_thresholds(results: Mapping[str, Any]) -> None:
    rates = (results.get("acceptance") or {}).get("thresholds", [])
    sets = [name for name, facts in results["sets"].items() if stored_role(name, facts) is Role.OOD]
    rows = []
    for rate in rates:
        shares = [rate["accepted"], *(rate["caught"][name] for name in sets)]
        rows.append([f"{rate['promised']:g}%", *(f"{share:.1f}%" for share in shares)])
    if rows and sets:
        print_table(["Target TPR", "Accepted", *(f"Caught of {name}" for name in sets)], rows, text_columns=1)


def print_table(headings: list[str], rows: list[list[str]], text_columns: int) -> None:
    """Print at full width, whatever the terminal's: a number that is cut short is a wrong number."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, padding=(0, 0, 0, 1))
    for position, heading in enumerate(headings):
        table.add_column(Text(heading), justify="left" if position < text_columns else "right")
    for row in rows:
        table.add_row(*map(Text, row))  # As `Text`, brackets in a name are not markup.
    Console(width=10_000).print(table, crop=False)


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
