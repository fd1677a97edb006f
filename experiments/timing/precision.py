"""How closely 16-bit scoring follows float32: `python -m experiments.timing.precision OVERRIDES...`.

The overrides name a trained ensemble, as for `oodlo evaluate`.
"""

import sys

import numpy as np
from scipy.stats import spearmanr

from experiments.commands import heading, row
from experiments.timing.contenders import settings_for
from oodlo import pipeline
from oodlo.evaluation.results import Evaluation
from oodlo.runner.plans.evaluation import plan_evaluation
from oodlo.runner.plans.loading import SetLoader
from oodlo.runner.plans.resolving import plan_ensemble
from oodlo.runner.steps.ensembles import output_cache
from oodlo.runner.steps.evaluate import fit_as_configured


def main() -> None:
    loader = SetLoader()

    def evaluated(precision: str) -> Evaluation:
        settings = settings_for(*sys.argv[1:], f"scoring.precision={precision}")
        plan = plan_evaluation(plan_ensemble(settings, loader), loader)
        cache = output_cache(plan.ensemble)
        fitted = fit_as_configured(plan.ensemble, cache)
        return pipeline.score(cache, fitted, pipeline.calibrate([cache], fitted)[0], plan.sets)

    exact = evaluated("32")
    fast = evaluated("auto")
    for each in (exact, fast):
        print(f"Accuracy in {each.results['precision']}: {each.results['accuracy']:.2f}")
    heading("OOD set", "AUROC, float32", "Difference", "Rank correlation")
    for name, metrics in exact.results["ood"].items():
        pooled = (np.concatenate([each.scores["id"], each.scores[name]]) for each in (exact, fast))
        difference = fast.results["ood"][name]["auroc"] - metrics["auroc"]
        row(name, f"{metrics['auroc']:.2f}", f"{difference:+.3f}", f"{spearmanr(*pooled).statistic:.5f}")


if __name__ == "__main__":
    main()
