"""A multirun: all missing members, then all evaluations, then a summary."""

import logging
import shlex
from collections import defaultdict
from collections.abc import Sequence
from concurrent.futures import BrokenExecutor
from pathlib import Path

import numpy as np

from oodlo.data.roles import ID
from oodlo.errors import OodloError
from oodlo.evaluation.table import ResultsTable
from oodlo.metrics.definitions import OOD_METRICS
from oodlo.runner.config.grid import Point
from oodlo.runner.config.overrides import override_key
from oodlo.runner.config.settings import SEED_KEYS
from oodlo.runner.jobs.job import EvaluateJob, Job, TrainJob
from oodlo.runner.jobs.launchers import Launch
from oodlo.runner.jobs.planning import Plan
from oodlo.runner.jobs.progress import Watch
from oodlo.runner.plans.evaluation import EvaluationPlan
from oodlo.runner.report.terminal import as_figure, print_table
from oodlo.system.files import read_arrays

log = logging.getLogger(__name__)

_POOL_ATTEMPTS = 3

_SIGNIFICANCE = 0.05


class Sweep:
    """`plan` has all that it has been given to run. A search gives it a few trials at a time."""

    def __init__(self, launch: Launch) -> None:
        self._launch = launch
        self.plan = Plan()
        self._failures: dict[Path, str] = {}

    def run(self, plan: Plan) -> None:
        self.plan.extend(plan)
        with Watch(plan).running():
            self._stage(plan.training)
            self._stage([job for job in plan.evaluations if self._can_evaluate(job)])

    def _can_evaluate(self, job: EvaluateJob) -> bool:
        try:
            self.plan.ensembles[job.folder.ensemble, job.point.settings.member_count].finished_members()
        except OodloError as error:
            self._failures[job.folder.path] = str(error)
        return job.folder.path not in self._failures

    def _stage(self, jobs: Sequence[Job]) -> None:
        pending = [job for job in jobs if not job.is_done()]
        # Waiting for another command's job costs nothing here, but inside a job it would hold a GPU.
        busy = [job for job in pending if job.folder.is_busy()]
        self._start([job for job in pending if job not in busy])
        for job in busy:
            with job.folder.locked():
                pass
        self._start([job for job in busy if not job.is_done()])

    def _start(self, jobs: Sequence[Job]) -> None:
        errors: dict[Path, str] = {}
        for job in jobs:
            job.folder.failure_path.unlink(missing_ok=True)
        remaining = jobs
        for _ in range(_POOL_ATTEMPTS):
            try:
                errors = self._launch.start(remaining) if remaining else {}
                break
            except BrokenExecutor:
                # When one of joblib's workers is killed, it takes all the others with it.
                log.warning("A worker process was killed. The unfinished jobs start again from their checkpoints.")
                remaining = [job for job in remaining if not (job.is_done() or job.folder.failure())]
        for job in jobs:
            if reason := job.folder.failure():
                self._failures[job.folder.path] = reason
            elif not job.is_done():
                stopped = "It was stopped before its end, or the code changed meanwhile."
                self._failures[job.folder.path] = errors.get(job.folder.path, stopped)

    def print_results(self) -> None:
        rows = []
        keys = ("fpr_at_95_tpr", "detection_error", "auroc")
        for job in self.plan.evaluations:
            results = None if job.folder.path in self._failures else job.folder.results()
            if results:
                table = ResultsTable(results)
                means = [as_figure(table.mean(table.real, key)) for key in keys]
                forecast = as_figure(table.get(ID, "forecast/auroc"))
                accuracy = as_figure(table.get(ID, "accuracy")) if len(results["classes"]) > 1 else ""
                rows.append([_label(job), accuracy, *means, forecast])
        if rows:
            print("\nMeans over the real test OOD sets, without noise:")
            headings = ["Run", "Accuracy ↑", *(OOD_METRICS[key].heading for key in keys), "Forecast AUROC ↑"]
            width = len(headings) - (not any(row[-1] for row in rows))
            print_table(headings[:width], [row[:width] for row in rows], text_columns=1)

    def conclude(self) -> None:
        """Print the summary. It is an error if any job is not done."""
        jobs = self.plan.jobs
        started = [job for job in jobs if job.folder.path in self._launch.numbers]
        finished = [job for job in started if job.folder.path not in self._failures]
        trained = sum(isinstance(job, TrainJob) for job in finished)
        print(
            f"Summary: {trained} trained, {len(finished) - trained} evaluated, "
            f"{len(jobs) - len(finished) - len(self._failures)} already done, {len(self._failures)} failed. "
            f"Logs: {self._launch.folder}"
        )
        if not self._failures:
            for line in choice_lines(self.plan.rows):
                print(line)
            return
        lines = [f"{len(self._failures)} of {len(jobs)} jobs failed. The same command does only what is missing."]
        for job in jobs:
            if reason := self._failures.get(job.folder.path):
                number = self._launch.numbers.get(job.folder.path)
                lines.append(f"  {job.label} ({'not started' if number is None else f'job {number}'}): {reason}")
        raise OodloError("\n".join(lines))


def _label(job: EvaluateJob) -> str:
    return job.point.short_label() if job.point.settings.name else job.point.label or job.label


def choice_lines(rows: Sequence[tuple[EvaluationPlan, Point]]) -> list[str]:
    """For finished rows that differ in `preset`, and else only in their seeds. Of equals, the first is named."""
    if not rows or any(set(point.swept) - set(SEED_KEYS) != {"preset"} for _, point in rows):
        return []
    runs = defaultdict(list)
    first = rows[0][0].ensemble
    for plan, point in rows:
        if not np.array_equal(plan.ensemble.split[1], first.split[1]) or len(first.dataset.classes) < 2:
            return []
        runs[point.swept["preset"]].append(read_arrays(plan.folder.predictions_path)["held_out_correct"])
    correct = {preset: np.mean(seeds, axis=0) for preset, seeds in runs.items()}
    best, *others = sorted(correct, key=lambda preset: -correct[preset].mean())
    if not others:
        return []
    from scipy import stats

    listing = ", ".join(f"preset={preset} {correct[preset].mean():.1%}" for preset in (best, *others))
    lead = correct[best] - correct[others[0]]
    wins = int((lead > 0).sum())
    losses = int((lead < 0).sum())
    if not all(plan.ensemble.pretraining for plan, _ in rows):  # See docs/from-scratch.md.
        verdict = (
            "Without a backbone, the more accurate preset can be the worse detector. "
            "Compare their AUROC on OOD images that you will not test on."
        )
    elif wins and stats.binomtest(wins, wins + losses).pvalue < _SIGNIFICANCE:
        verdict = f"preset={best} is the better one."
    else:
        verdict = (
            f"These images cannot tell preset={best} from preset={others[0]} (a sign test at the 5% level), so this "
            "sweep cannot choose. As detectors they may still differ by several points. Compare their AUROC on "
            "examples of what to reject, as in +ood.sets.rejects=FOLDER."
        )
    overrides = next(point.overrides for _, point in rows if point.swept["preset"] == best)
    command = shlex.join(["oodlo", "export", *(each for each in overrides if override_key(each) != "out")])
    return [
        f"Accuracy on the {len(lead)} held-out images: {listing}. {verdict}",
        f"To export preset={best}: {command} out=bundle",
    ]
