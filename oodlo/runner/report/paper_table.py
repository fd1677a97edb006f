"""The field's table: methods as rows, and the chosen metrics side by side under each OOD set."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from oodlo.data.roles import ID
from oodlo.detectors.spec import departure
from oodlo.errors import OodloError, suggestion
from oodlo.metrics.definitions import Metrics
from oodlo.runner.config.sections import ReportSettings
from oodlo.runner.report.collect import Run
from oodlo.runner.report.compare import Comparison, Row
from oodlo.runner.report.estimates import Estimate, Estimator
from oodlo.runner.report.published import has_odins_weights, is_whole, published_odin
from oodlo.runner.report.tables import Column, Table
from oodlo.runner.report.terminal import FOOTNOTE


@dataclass(frozen=True)
class Selection:
    """The rows that the user has chosen, as a comparison. They were all tested on the same images."""

    comparison: Comparison
    settings: ReportSettings
    baseline: Row | None = None

    @cached_property
    def metrics(self) -> Metrics:
        """The chosen ones that these rows can have."""
        known = self.comparison.metrics
        chosen = self.settings.metrics
        inside = {key: known.inside[key] for key in chosen if key in known.inside}
        return Metrics(inside, {key: known.ood[key] for key in chosen if key in known.ood})

    @property
    def means(self) -> list[tuple[str, list[str]]]:
        """The heading and the sets of each group, and of the overall mean."""
        comparison = self.comparison
        return [*comparison.groups.items(), *([("Mean", comparison.tested)] if comparison.tested else [])]


def select(
    all_comparisons: Sequence[Comparison], settings: ReportSettings, coming: Sequence[str] = ()
) -> Selection | None:
    """For tables/paper.*: from the latest section that has the chosen rows. `coming` are metrics yet to be stored."""
    known = dict.fromkeys(
        [*Metrics().by_key, *(key for each in all_comparisons for key in each.metrics.by_key), *coming]
    )
    for key in settings.metrics:
        if key not in known:
            raise OodloError(f"report.metrics has the unknown metric '{key}'. Choose from: {', '.join(known)}.")
    labels = list(dict.fromkeys(row.label for each in all_comparisons for row in each.rows))
    wanted = [*(settings.rows or ()), *([settings.baseline] if settings.baseline else [])]
    for label in wanted:
        if label not in labels:
            hint = suggestion(label, labels) if len(labels) > 30 else f"Choose from: {'; '.join(labels)}."
            raise OodloError(f"There is no row '{label}' for report.rows or report.baseline. {hint}")
    for comparison in sorted(all_comparisons, key=_last_asked, reverse=True):
        if selection := select_in(comparison, all_comparisons, settings):
            return selection
    if wanted:
        raise OodloError(
            f"The rows {', '.join(wanted)} were not tested on the same images, and so share no table. "
            "Evaluate them with the same data and OOD sets."
        )
    return None


def select_in(
    comparison: Comparison, all_comparisons: Sequence[Comparison], settings: ReportSettings
) -> Selection | None:
    """Named rows of other sections may join, if they met the same test images. None if a chosen row is not there."""
    first = comparison.rows[0].asked[0]
    alike = [
        each
        for each in sorted(all_comparisons, key=_last_asked)
        if each.rows[0].asked[0].test_images == first.test_images
    ]
    by_label = {row.label: row for each in (*alike, comparison) for row in each.rows}
    if any(label not in by_label for label in (*(settings.rows or ()), *filter(None, [settings.baseline]))):
        return None
    if settings.rows:
        rows = [by_label[label] for label in dict.fromkeys(settings.rows)]
    else:
        others = (row for row in by_label.values() if row.name and row.asked[0].experiment == first.experiment)
        rows = list(dict.fromkeys([*others, *comparison.rows]))
    if not set(rows) & set(comparison.rows):
        return None
    return Selection(replace(comparison, rows=rows), settings, by_label.get(settings.baseline or ""))


def _last_asked(comparison: Comparison) -> float:
    return max(run.asked_at for row in comparison.rows for run in row.asked)


def paper_table(selection: Selection) -> Table:
    comparison = selection.comparison
    rows = comparison.rows
    estimator = Estimator(None)
    first = rows[0].asked[0]
    odin_rows = _odin_rows(rows)
    odin = published_odin(odin_rows[0].asked[0]) if odin_rows else {}
    columns = [Column("Method", [row.label for row in rows])]
    for heading, sets in [*((name, [name]) for name in comparison.tested), *selection.means]:
        for key, metric in selection.metrics.ood.items():
            cells = [estimator.estimate(row.runs, sets, key) for row in rows]
            columns.append(Column(metric.heading, cells, group=heading))
        if heading in odin:
            columns += _odin_columns([row in odin_rows for row in rows], odin[heading], selection.metrics, heading)
    for key, id_metric in selection.metrics.inside.items():
        columns.append(Column(id_metric.heading, [estimator.estimate(row.runs, [ID], key) for row in rows], group="ID"))
    title = f"OOD detection ({first.config['data']['name']}), in percent"
    notes = list(_notes(selection))
    if any(column.published for column in columns):
        notes.append(_odin_note(odin_rows[0].asked[0], [name for name in comparison.tested if name in odin]))
    return Table("paper", title, columns, len(rows), selection.settings.digits, notes=notes)


def _odin_rows(rows: Sequence[Row]) -> list[Row]:
    """Those that ODIN's published figures stand beside: ODIN on its own network, or else on any like it."""
    odin_rows = [
        row for row in rows if row.asked[0].config["detector"]["name"] == "odin" and published_odin(row.asked[0])
    ]
    return [row for row in odin_rows if has_odins_weights(row.asked[0])] or odin_rows


def _odin_columns(is_odin: Sequence[bool], figures: dict[str, float], metrics: Metrics, group: str) -> Iterator[Column]:
    for key, metric in metrics.ood.items():
        if key in figures:
            cells = [Estimate(figures[key], None) if wanted else None for wanted in is_odin]
            yield Column(f"Paper: {metric.name}", cells, published=True, group=group)


def _odin_note(run: Run, sets: Sequence[str]) -> str:
    weights = "the same weights" if has_odins_weights(run) else "other weights"
    note = f"The paper's columns are ODIN's figures (Liang et al., 2018), from {weights}, and not measured here."
    if smaller := [name for name in (ID, *sets) if not is_whole(run, name)]:
        note += f" Ours are from another number of images of: {', '.join(smaller)}."
    return note


def _notes(selection: Selection) -> Iterator[str]:
    rows = selection.comparison.rows
    counts = {len(row.runs) for row in rows}
    if counts == {1}:
        seeds = "Each row is one run."
    elif len(counts) == 1:
        seeds = f"Means ± standard deviations over {min(counts)} seeds."
    else:
        listing = ", ".join(f"{len(row.runs)} for {row.label}" for row in rows)
        seeds = f"Means ± standard deviations over the seeds: {listing}."
    positive = FOOTNOTE if "fpr_at_95_tpr_ood_positive" in selection.metrics.ood else ""
    if "fpr_at_95_tpr" in selection.metrics.ood:
        positive = f"FPR@95 is the share of OOD images accepted when 95% of ID images are. {positive}"
    yield f"{seeds} The best is bold. {positive}".strip()
    tuned = [f"{row.label}: {_tuned(row.runs)}" for row in rows if _tuned(row.runs)]
    if tuned:
        yield f"Tuned on the validation OOD set, seed by seed. {'. '.join(tuned)}."
    for row in rows:
        if note := departure(row.asked[0].config["detector"]):
            yield f"{row.label}: {note}"
    if unfinished := [row.label for row in rows if len(row.runs) < len(row.asked)]:
        yield f"Some runs are missing from: {', '.join(unfinished)}."
    if outdated := [row.label for row in rows if any(run.outdated_sets for run in row.runs)]:
        yield f"The figures on the crop sets are outdated, and must be evaluated again, in: {', '.join(outdated)}."
    if reused := [row.label for row in rows if any(run.changed_code for run in row.runs)]:
        yield f"The code has changed since these were trained: {', '.join(reused)}."


def _tuned(runs: Sequence[Run]) -> str:
    texts = []
    for key in dict.fromkeys(key for run in runs for key in run.results.get("tuned", {})):
        values = [str(run.results["tuned"].get(key)).removesuffix(".0") for run in runs]
        texts.append(f"{key} = {values[0] if len(set(values)) == 1 else ', '.join(values)}")
    return "; ".join(texts)
