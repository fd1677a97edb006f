"""A verdict on each of the paper's claims: `python -m experiments.detection.verdicts size=pretrained [OVERRIDE ...]`.

It runs what `make paper` with the same overrides has not run yet.
"""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from experiments.commands import heading, row
from oodlo.metrics.intervals import ood_draws, paired_interval
from oodlo.metrics.per_image import ImageResults, SetPair
from oodlo.runner.config.overrides import Invocation
from oodlo.runner.jobs.command import run_jobs
from oodlo.runner.jobs.logs import log_to_console
from oodlo.system.files import read_arrays
from oodlo.system.machine import keep_freed_memory

OTHERS = "ablation_splits,ablation_split_type,ablation_temperature,ablation_loss,ablation_score"
DEFAULT = {"k": 5, "split": "random", "loss": "margin_entropy", "T": 1000, "score": "softmax_entropy"}
PLAIN = {"split": "plain", "loss": "cross_entropy"}
Setting = Mapping[str, Any]
# Each claim is that one setting beats all of some others. Both are given by how they differ from the default.
CLAIMS: dict[str, tuple[Setting, list[Setting]]] = {
    "Five splits are best": ({}, [{"k": 3}, {"k": 10}, {"k": 20}]),
    "Random splits beat manual ones": ({}, [{"split": "groups"}]),
    "A perturbation helps, up to 0.002": ({"ε": 0.002}, [{"ε": 0}, {"ε": 0.000625}, {"ε": 0.003}]),
    "A high temperature helps": ({}, [{"T": 1}, {"T": 10}]),
    "The margin loss is best": ({}, [{"loss": "extra_class"}, {"loss": "max_entropy_diff"}]),
    "Softmax plus entropy is the best score": ({}, [{"score": "softmax"}, {"score": "entropy"}]),
    "The margin loss beats plain heads": ({}, [PLAIN]),
    "`margin_each` beats plain heads": ({"loss": "margin_each"}, [PLAIN]),
    "`uniform` beats plain heads": ({"loss": "uniform"}, [PLAIN]),
}


@dataclass(frozen=True)
class Run:
    setting: Setting
    results: dict[str, Any]
    scores: dict[str, np.ndarray]

    def auroc_draws(self, name: str) -> np.ndarray:
        pair = SetPair(ImageResults(self.scores["id"]), ImageResults(self.scores[name]))
        return ood_draws(pair, 0, 1)["auroc"]


def verdict(leads: Sequence[tuple[float, float]]) -> str:
    if all(lead > margin for lead, margin in leads):
        return "holds"
    return "does not hold" if any(lead < -margin for lead, margin in leads) else "cannot tell"


def lead(ours: list[Run], theirs: list[Run], name: str) -> tuple[float, float]:
    pairs = list(zip(ours, theirs, strict=True))
    differences = np.array([a.results["ood"][name]["auroc"] - b.results["ood"][name]["auroc"] for a, b in pairs])
    return paired_interval(differences, np.mean([a.auroc_draws(name) - b.auroc_draws(name) for a, b in pairs], axis=0))


def finished_runs(experiments: str, overrides: Sequence[str]) -> list[Run]:
    plan = run_jobs(Invocation([f"experiment={experiments}", *overrides], multirun=True), train=True, evaluate=True)
    runs = []
    for job in sorted(plan.evaluations, key=lambda job: job.point.settings.split.seed):
        settings = job.point.settings
        options = job.point.settings.detector.options
        setting = {"k": settings.split.k, "split": settings.split.method, "loss": settings.loss.name}
        setting |= {"T": options["temperature"], "score": options["score"]}
        setting |= {"ε": options["epsilon"]} if experiments == "ablation_epsilon" else {}
        runs.append(Run(setting, job.folder.results() or {}, read_arrays(job.folder.scores_path)))
    return runs


def main(*overrides: str) -> None:
    keep_freed_memory()
    log_to_console()
    # The ablation of ε may score fewer images, so its rows are compared only with each other.
    runs = [*finished_runs(OTHERS, overrides), *finished_runs("ablation_epsilon", overrides)]
    sets = list(runs[0].results["ood"])

    def seeds_of(changes: Setting) -> list[Run]:
        return [run for run in runs if run.setting == {**DEFAULT, **changes}]

    def label(changes: Setting) -> str:
        return ", ".join(f"{key} = {value}" for key, value in changes.items() if DEFAULT.get(key) != value) or "Default"

    heading("Setting", "Accuracy ↑", *(f"`{name}` {what}" for what in ("AUROC ↑", "FPR@95 ↓") for name in sets))
    for setting in {label(run.setting): run.setting for run in runs}.values():
        figures = [
            [each["accuracy"], *(each["ood"][name][key] for key in ("auroc", "fpr_at_95_tpr") for name in sets)]
            for each in (run.results for run in seeds_of(setting))
        ]
        row(label(setting), *(f"{np.mean(each):.1f} ± {np.std(each, ddof=1):.1f}" for each in np.transpose(figures)))
    heading("Claim", "Against", *(heading for name in sets for heading in (f"Lead on `{name}`", "Verdict")))
    for claim, (ours, rivals) in CLAIMS.items():
        cells = []
        for name in sets:
            leads = [lead(seeds_of(ours), seeds_of(rival), name) for rival in rivals]
            cells += ["; ".join(f"{mean:+.2f} ± {margin:.2f}" for mean, margin in leads), verdict(leads)]
        row(claim, "; ".join(map(label, rivals)), *cells)


if __name__ == "__main__":
    main(*sys.argv[1:])
