"""Quality against cost on CIFAR-10: `python -m experiments.detection.quality [OVERRIDE ...]`.

Quality is read from the finished runs of `experiment=main_table_cpu` and experiments/beyond.sh. Cost is timed now,
so leave the machine alone meanwhile.
"""

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from statistics import fmean, median, stdev
from typing import Any

from experiments.timing.contenders import score_ensemble, settings_for, train_with_oodlo
from experiments.timing.race import race
from oodlo.jobs.resolving import plan_ensemble
from oodlo.runs.evaluation.plan import plan_evaluation
from oodlo.runs.loading import SetLoader

SEEDS = (0, 1, 2)
ROUNDS = 7
SECONDS = 0.7
# How each kind of ensemble is trained, and the share of the training images that are ID in a member's epoch.
KINDS = {
    "one": (["split=single"], 1.0),
    "plain": (["split=plain"], 1.0),
    "leave-out": (["split=random"], 0.8),
    "depth-1": (["split=random", "trunk.branch_depth=1"], 1.0),
    "depth-2": (["split=random", "trunk.branch_depth=2"], 1.0),
    "preset": (["split=random", "preset=recommended"], 1.0),
    "scratch": (["split=single", "preset=scratch"], 1.0),
    "three": (["split=plain", "split.k=3", "preset=scratch", "epoch_factor=2"], 1.0),
}
SAME_STEPS = {"plain": "one", "three": "scratch"}
SAME_SCORING = {"preset": "depth-1"}
LOGITS_ONLY = ("depth-1 msp", "depth-2 msp")
ROWS = {
    "One network, MSP": ("one", "msp"),
    "One network, ODIN": ("one", "odin"),
    "One network, hybrid": ("one", "hybrid"),
    "Five plain networks, ODIN": ("plain", "odin"),
    "Five plain networks, hybrid": ("plain", "hybrid"),
    "The paper's method": ("leave-out", "paper"),
    "The paper's members, hybrid": ("leave-out", "hybrid"),
    "Shared trunk, depth 1, hybrid": ("depth-1", "hybrid"),
    "Shared trunk, depth 2, hybrid": ("depth-2", "hybrid"),
    "preset=recommended": ("preset", "hybrid"),
    "preset=scratch": ("scratch", "guarded"),
    "Three plain networks with its regularisers, at its cost": ("three", "guarded"),
}


@dataclass(frozen=True)
class Row:
    """The costs are multiples of one network's with MSP. Each quality has one value for each seed."""

    training: float
    scoring: float
    quality: dict[str, list[float]]


def overrides_of(kind: str, detector: str) -> list[str]:
    return ["experiment=main_table_cpu", *KINDS[kind][0], f"detector={detector}"]


def quality_of(overrides: Sequence[str], loader: SetLoader) -> dict[str, list[float]]:
    runs: list[dict[str, Any]] = []
    for seed in SEEDS:
        folder = plan_evaluation(plan_ensemble(settings_for(*overrides, f"split.seed={seed}"), loader), loader).folder
        runs.append(folder.results() or sys.exit(f"{folder.path} has no results. Run experiments/beyond.sh first."))
    near = runs[0]["config"]["ood"]["groups"]["near"]
    return {
        "Accuracy ↑": [run["accuracy"] for run in runs],
        "Near AUROC ↑": [fmean(run["ood"][name]["auroc"] for name in near) for run in runs],
    }


def training_costs() -> dict[str, float]:
    """Without validation, which depends on settings that have nothing to do with the method."""
    width = settings_for(*overrides_of("one", "msp")).model.options["width"]
    timed = {kind: [f"model.width={width}", *KINDS[kind][0]] for kind in KINDS if kind not in SAME_STEPS}
    timings = race({kind: partial(train_with_oodlo, "small", more) for kind, more in timed.items()}, ROUNDS, SECONDS)
    work = {}
    for kind, (_, id_share) in KINDS.items():
        settings = settings_for(*overrides_of(kind, "msp"))
        slowness = median(timings["one"].ratios_to(timings[SAME_STEPS.get(kind, kind)]))
        work[kind] = settings.member_count * settings.trainer.max_epochs * id_share * slowness
    return {kind: value / work["one"] for kind, value in work.items()}


def scoring_costs() -> dict[str, float]:
    names = {label: f"{SAME_SCORING.get(kind, kind)} {detector}" for label, (kind, detector) in ROWS.items()}
    names |= {name: name for name in LOGITS_ONLY}
    contenders = {name: partial(score_ensemble, overrides_of(*name.split())) for name in names.values()}
    timings = race(contenders, ROUNDS, SECONDS)
    return {label: median(timings["one msp"].ratios_to(timings[name])) for label, name in names.items()}


def main(*more: str) -> None:
    loader = SetLoader()
    quality = {label: quality_of([*overrides_of(*row), *more], loader) for label, row in ROWS.items()}
    training = training_costs()
    scoring = scoring_costs()
    rows = {label: Row(training[kind], scoring[label], quality[label]) for label, (kind, _) in ROWS.items()}
    headings = ["Training cost", "Scoring cost", *next(iter(quality.values()))]
    print(f"| Method | {' | '.join(headings)} |\n| --- |{' ---: |' * len(headings)}")
    for label, row in rows.items():
        cells = [f"{fmean(values):.1f} ± {stdev(values):.1f}" for values in row.quality.values()]
        print(f"| {label} | {row.training:.1f} | {row.scoring:.1f} | {' | '.join(cells)} |")
    print("\nScoring cost without the feature term:", *(f"{name}: {scoring[name]:.2f}." for name in LOGITS_ONLY))


if __name__ == "__main__":
    main(*sys.argv[1:])
