"""One evaluation's metrics as a table in the terminal."""

from collections.abc import Mapping
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from oodlo.data.roles import ID, Role, stored_role
from oodlo.detectors.spec import describe_detector
from oodlo.evaluation.table import ResultsTable
from oodlo.runner.plans.evaluation import stored_metrics
from oodlo.runner.report.messages import as_figure, threshold_lines

COUNTED_HEADINGS = {"aupr_in": "AUPR-In as in OpenOOD ↑", "aupr_out": "AUPR-Out as in OpenOOD ↑"}
FOOTNOTE = "† With OOD as the positive class, as OpenOOD and pytorch-ood report it."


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
