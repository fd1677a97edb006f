"""Which of a sweep's presets to take. Only held-out training images are consulted."""

import shlex
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from oodlo.config.grid import Point
from oodlo.config.overrides import override_key
from oodlo.config.settings import SEED_KEYS
from oodlo.files import read_arrays
from oodlo.runs.evaluation.plan import EvaluationPlan

_SIGNIFICANCE = 0.05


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
