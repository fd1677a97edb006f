"""Write report/: one self-contained page, and its tables and figures as files."""

from base64 import b64encode
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from filelock import FileLock
from jinja2 import Environment, PackageLoader

from oodlo.data.roles import ID
from oodlo.detectors.spec import departure, describe_detector
from oodlo.errors import DamagedFileError, OodloError
from oodlo.metrics.intervals import DRAWS
from oodlo.runner.config.sections import PathSettings, ReportSettings
from oodlo.runner.plans.evaluation import stored_metrics
from oodlo.runner.report.collect import Run, collect
from oodlo.runner.report.compare import Comparison, comparisons
from oodlo.runner.report.differences import differences_table, verdict_table
from oodlo.runner.report.estimates import Estimator
from oodlo.runner.report.figures import figures_of
from oodlo.runner.report.formats import ABSENT, csv_text, latex, latex_document, markdown, markdown_text, table_csv
from oodlo.runner.report.messages import acceptance_warnings, threshold_lines
from oodlo.runner.report.paper_table import Selection, paper_table, select, select_in
from oodlo.runner.report.tables import (
    Table,
    leaderboard_table,
    openood_table,
    pixel_table,
    shift_table,
    tables_of,
    threshold_table,
)
from oodlo.runner.report.terminal import FOOTNOTE, accuracy_line
from oodlo.runner.store.folders import FORMAT, ensemble_folders
from oodlo.runner.store.own_code import change_notice
from oodlo.system.files import read_json, write_bytes, write_json

LEGEND = (
    "All figures are in percent. Each is the mean over its row's seeds, ± their standard deviation. In brackets is the "
    f"95% confidence interval of that mean, from {DRAWS} bootstrap samples of the test images. The best value is bold. "
    f"The validation OOD set is in no mean. {FOOTNOTE} Columns headed 'Paper' were published by Vyas et al. (2018) for "
    "the same setting, and were not measured here."
)


def write_report(paths: PathSettings, settings: ReportSettings) -> Path:
    ensembles = ensemble_folders(paths.runs)
    if not ensembles:
        raise OodloError(f"There is nothing to report under {paths.runs}. Use `oodlo run` first, or set paths.runs.")
    folder = paths.runs / "report"
    folder.mkdir(exist_ok=True)
    with FileLock(folder / ".lock"):  # Otherwise a command that read the store earlier might write later.
        runs, gaps = collect(ensembles)
        _replace_files(folder, _files(comparisons(runs), gaps, paths.cache, settings))
    return folder / "index.html"


def _files(
    all_comparisons: Sequence[Comparison], gaps: list[str], cache: Path, settings: ReportSettings
) -> dict[str, str | bytes]:
    files: dict[str, str | bytes] = {}
    estimator = Estimator(cache)
    sections = []
    chosen = select(all_comparisons, settings)
    for table in _chosen_tables(chosen, estimator):
        files |= _table_files(table, f"tables/{table.name}", table.title)
    as_markdown = []
    as_latex = []
    chosen_files = list(files)
    for comparison in all_comparisons:
        summary, *by_set = tables_of(comparison, estimator)
        is_sweep = sum(len(row.asked) for row in comparison.rows) > 1 or (chosen and len(chosen.comparison.rows) > 1)
        unchosen = settings.model_copy(update={"rows": None, "baseline": None})
        selection = select_in(comparison, all_comparisons, settings) or select_in(comparison, all_comparisons, unchosen)
        offered = (
            *_chosen_tables(selection if is_sweep else None, estimator),
            threshold_table(comparison),
            summary,
            leaderboard_table(comparison),
            *by_set,
            shift_table(comparison),
            pixel_table(comparison),
            openood_table(comparison),
        )
        tables = list(filter(None, offered))
        drawings = list(figures_of(comparison, cache)) if settings.figures else []
        texts = {"facts": _facts(comparison), "lead": _lead(comparison), "repeats": _repeats(comparison)}
        sections.append({"comparison": comparison, "tables": tables, "figures": drawings, **texts})
        as_markdown += [f"## {markdown_text(comparison.title)}\n", f"{markdown_text(_facts(comparison))}\n"]
        for table in tables:
            stem = f"tables/{comparison.name}-{table.name}"
            own = _table_files(table, stem, f"{comparison.title}. {table.title}")
            as_markdown.append(own[f"{stem}.md"])
            as_latex.append(own[f"{stem}.tex"])
            files |= own
        for drawing in drawings:
            stem = f"figures/{comparison.name}-{drawing.name}"
            files |= {f"{stem}.{suffix}": content for suffix, content in drawing.files.items()}
    missing = ["## Missing\n", *(f"- {markdown_text(gap)}" for gap in gaps), ""] if gaps else []
    environment = Environment(
        loader=PackageLoader("oodlo.runner.report", ""), autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"base64": lambda content: b64encode(content).decode(), "detector": describe_detector}
    page = environment.get_template("page.html.jinja")
    return files | {
        "tables.md": "\n".join(["# oodlo report\n", f"{markdown_text(LEGEND)}\n", *missing, *as_markdown]),
        "tables.tex": latex_document(LEGEND, as_latex),
        "runs.csv": csv_text(_every_figure(all_comparisons)),
        "index.html": page.render(sections=sections, chosen=chosen_files, gaps=gaps, legend=LEGEND, absent=ABSENT),
    }


def _chosen_tables(selection: Selection | None, estimator: Estimator) -> list[Table]:
    if selection is None:
        return []
    paper = paper_table(selection)
    differences = differences_table(selection, estimator)
    verdict = differences and verdict_table(selection, paper, differences)
    return list(filter(None, [verdict, paper, differences]))


def _table_files(table: Table, stem: str, caption: str) -> dict[str, str]:
    return {
        f"{stem}.md": markdown(table, f"{table.title}."),
        f"{stem}.tex": latex(table, f"{caption}."),
        f"{stem}.csv": table_csv(table),
    }


def _repeats(comparison: Comparison) -> set[str]:
    """The tables that the page leaves out. Those of a single run would repeat its figures."""
    if sum(len(row.asked) for row in comparison.rows) > 1 or not comparison.sets:
        return set()
    return {"promises", "auroc", "fpr_at_95_tpr"} | (set() if comparison.groups else {"summary"})


def _lead(comparison: Comparison) -> list[str]:
    """One run in words. Of several, the table has the figures, and these are the warnings."""
    runs = [(row, run) for row in comparison.rows for run in row.runs]
    if len(runs) == 1:
        return [accuracy_line(runs[0][1].results), *threshold_lines(runs[0][1].results)]
    warned = {
        row.label: acceptance_warnings(run.results["acceptance"])
        for row, run in runs
        if run.results.get("acceptance") and not run.results["acceptance"]["holds"]
    }
    low = sorted({name for _, run in runs for name in (run.results.get("acceptance") or {}).get("low_classes", {})})
    lead = []
    if warned:
        label, lines = next(iter(warned.items()))
        lead.append(
            f"{lines[0]} (This is {label}. The target is missed in {len(warned)} of {len(comparison.rows)} rows.)"
        )
    if low:
        lead.append(f"Warning: in some runs, these classes are accepted far less often: {', '.join(low)}.")
    return lead


def _facts(comparison: Comparison) -> str:
    """What a reader must know of the data and the budget, where the rows agree in it."""
    runs = [run for row in comparison.rows for run in row.asked]
    shared = {
        "Network: {}.": {run.config["model"]["name"] for run in runs},
        "Epochs: {}.": {run.identity["trainer"].get("max_epochs", "unknown") for run in runs},
        "Training images: {:,}.": {run.results["training_images"] for run in runs if run.results},
    }
    if any(run.results and not run.results["members"][0]["epochs"] for run in runs):  # Nothing was trained.
        del shared["Epochs: {}."]
    if caps := {run.config["scoring"].get("max_fit_images") for run in runs} - {None}:
        shared["Detectors are fitted on a sample of at most {:,}, which scoring.max_fit_images sets."] = caps
    sizes = [f"{facts['images']:,} {'ID' if name == ID else name}" for name, facts in runs[0].sets.items()]
    return " ".join(
        [
            *(template.format(*values) for template, values in shared.items() if len(values) == 1),
            f"Images scored: {', '.join(sizes)}.",
            *(f"{group} is the mean of {', '.join(sets)}." for group, sets in comparison.groups.items()),
            *dict.fromkeys(filter(None, (departure(run.config["detector"]) for run in runs))),
            *_code_warnings(runs),
        ]
    )


def _code_warnings(runs: Sequence[Run]) -> Iterator[str]:
    for ensemble in dict.fromkeys(run.folder.ensemble for run in runs):
        if notice := change_notice(ensemble):
            yield f"Warning: {notice[0].lower()}{notice[1:]}"
    for name in dict.fromkeys(run.folder.ensemble.path.name for run in runs if run.changed_code):
        yield f"Warning: {name} was evaluated with changed_code=reuse, after a change to the code that trained it."


def _every_figure(all_comparisons: Sequence[Comparison]) -> Iterator[list[Any]]:
    metrics = stored_metrics([run.results for each in all_comparisons for row in each.rows for run in row.runs])
    yield ["comparison", "row", "seed", "split.seed", "evaluation", *metrics.inside, "set", "role", *metrics.ood]
    for comparison, row in ((each, row) for each in all_comparisons for row in each.rows):
        for run in row.runs:
            inside = map(run.table.of(ID).get, metrics.inside)
            start = [comparison.name, row.label, *run.seeds.values(), run.name, *inside]
            for name in comparison.sets:
                yield [*start, name, run.sets[name]["role"], *map(run.table.of(name).get, metrics.ood)]


def _replace_files(folder: Path, files: Mapping[str, str | bytes]) -> None:
    """A table of runs that are gone must not linger. The user's own files stay."""
    earlier = set()
    with suppress(FileNotFoundError, DamagedFileError):
        earlier = set(read_json(folder / "files.json", FORMAT)["files"])
    for path in folder.glob("*/*"):
        if path.relative_to(folder).as_posix() in earlier - files.keys():
            path.unlink()
    write_json(folder / "files.json", {"format": FORMAT, "files": list(files)})
    for name, content in files.items():
        write_bytes(folder / name, content.encode(errors="replace") if isinstance(content, str) else content)
