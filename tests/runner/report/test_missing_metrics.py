"""Results that were stored before a metric existed, or without one, are still reported."""

import json

import pytest
from support import TINY, csv_rows, only, results_in, succeed

from oodlo.metrics.definitions import OOD_METRICS, Metric


def test_a_new_metric_is_blank_until_the_ensemble_is_evaluated_again(runs, monkeypatch):
    monkeypatch.setitem(OOD_METRICS, "half", Metric(lambda pair: 0.5, "Half", higher_is_better=True))
    succeed("report", "report.figures=false")
    assert {row["half"] for row in csv_rows(runs / "report/runs.csv")} == {""}
    outcome = succeed("run", *TINY)
    assert "Training" not in outcome.err
    assert "Half ↑" in outcome.out
    (summary,) = csv_rows(only(runs.glob("report/tables/*-summary.csv")))
    assert (summary["Half"], summary["Half low"]) == ("50.0", "50.0")


@pytest.mark.slow
def test_a_row_has_no_figure_that_one_of_its_seeds_lacks(runs):
    results, path = results_in(runs), only(runs.rglob("results.json"))
    for metrics in (results["mean"], *results["ood"].values()):
        del metrics["auroc"], metrics["fpr_at_95_tpr"]
    del results["accuracy"]
    path.write_text(json.dumps(results))
    assert "Summary: " in succeed("run", "-m", *TINY, "seed=0,1", "detector=paper,msp", "report.figures=true").out
    paper, msp = csv_rows(only(runs.glob("report/tables/*-summary.csv")))
    assert (paper["AUROC"], paper["Accuracy"]) == ("", "")
    assert all([paper["AUPR-In"], msp["AUROC"], msp["Accuracy"]])
