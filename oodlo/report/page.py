"""One self-contained page with every evaluation in the store."""

from base64 import b64encode
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader

from oodlo.errors import OodloError
from oodlo.files import write_text
from oodlo.report.table import FOOTNOTE, HEADINGS, accuracy_line, describe, metric_rows
from oodlo.runs.store import EnsembleFolder, ensemble_folders


def write_report(runs: Path) -> Path:
    folders = ensemble_folders(runs)
    if not folders:
        raise OodloError(f"There is nothing to report under {runs}. Use `oodlo run` first, or set paths.runs.")
    evaluations: list[dict[str, Any]] = []
    gaps: list[str] = []
    for folder in folders:
        try:
            _collect(folder, evaluations, gaps)
        except OodloError as error:
            gaps.append(str(error))
    template = Environment(loader=PackageLoader("oodlo.report", ""), autoescape=True).get_template("page.html.jinja")
    path = runs / "report" / "index.html"
    write_text(
        path,
        template.render(evaluations=evaluations, gaps=gaps, headings=HEADINGS.values(), footnote=FOOTNOTE),
    )
    return path


def _collect(folder: EnsembleFolder, evaluations: list[dict[str, Any]], gaps: list[str]) -> None:
    members = [folder.member(index) for index in range(len(folder.record()["identity"]["parts"]))]
    if unfinished := [f"{member.path.name} is {state}" for member in members if (state := member.state()[0]) != "done"]:
        gaps.append(f"{folder.path.name}: {', '.join(unfinished)}.")
        return
    weights = [record["weights_sha256"] for member in members if (record := member.record())]
    for evaluation in folder.evaluations():
        results = evaluation.results()
        if results is None or [member["weights_sha256"] for member in results["members"]] != weights:
            gaps.append(f"{folder.path.name}: {evaluation.path.name} has no results for these members.")
            continue
        picture = evaluation.histogram_path.read_bytes() if evaluation.histogram_path.exists() else b""
        evaluations.append(
            {
                "title": describe(results),
                "summary": accuracy_line(results),
                "rows": metric_rows(results),
                "histogram": b64encode(picture).decode(),
            }
        )
    if not folder.evaluations():
        gaps.append(f"{folder.path.name} has not been evaluated.")
