import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from support import SABOTEUR, TINY, call, csv_rows, only, succeed

from oodlo.runner.report.estimates import Estimate
from oodlo.runner.report.formats import markdown
from oodlo.runner.report.tables import Column, Table


def table(name="summary", comparison="runs-digits"):
    return csv_rows(f"runs/report/tables/{comparison}-{name}.csv")


def keys(rows):
    return list(rows[0])[: list(rows[0]).index("Seeds")]


def stored(runs, epsilon):
    everything = [json.loads(path.read_text()) for path in runs.rglob("results.json")]
    return [results for results in everything if results["config"]["detector"]["epsilon"] == epsilon]


def page():
    return Path("runs/report/index.html").read_text()


def test_rows_are_the_varying_key_and_average_over_seeds(swept):
    rows = table()
    assert keys(rows) == ["detector.epsilon"]
    assert [(row["detector.epsilon"], row["Seeds"]) for row in rows] == [("0", "2"), ("0.05", "2")]
    for row, by_set in zip(rows, table("auroc"), strict=True):
        runs = stored(swept, float(row["detector.epsilon"]))
        for figure, values in [
            (("AUROC", row), [results["mean"]["auroc"] for results in runs]),
            (("Test error", row), [100 - results["accuracy"] for results in runs]),
            (("near FPR@95", row), [results["ood"]["unseen_digits"]["fpr_at_95_tpr"] for results in runs]),
            (("photo_patches", by_set), [results["ood"]["photo_patches"]["auroc"] for results in runs]),
        ]:
            heading, cells = figure
            assert float(cells[heading]) == pytest.approx(np.mean(values))
            assert float(cells[f"{heading} deviation"]) == pytest.approx(np.std(values, ddof=1))
            assert float(cells[f"{heading} low"]) < np.mean(values) < float(cells[f"{heading} high"])
    assert "validation_patches (validation)" in table("auroc")[0]
    assert len(csv_rows(swept / "report/runs.csv")) == 4 * 3
    assert not any(heading.startswith("Paper") for heading in table("metrics")[0])


def test_the_best_is_marked_within_its_block_and_never_in_the_papers_columns():
    cells = [Estimate(value) for value in (1, 2.001, 2.004, 9, 5, 5)]
    columns = [Column("up ↑", cells), Column("down ↓", [*cells[:5], None]), Column("theirs ↑", cells, published=True)]
    lines = markdown(
        Table("t", "T", [*columns, Column("same ↑", [Estimate(1)] * 6)], block_sizes=[3, 3]), "T"
    ).splitlines()
    assert lines[4:] == [
        "| 1.00 | **1.00** | 1.00 | 1.00 |",
        "| **2.00** | 2.00 | 2.00 | 1.00 |",
        "| **2.00** | 2.00 | 2.00 | 1.00 |",
        "| **9.00** | 9.00 | 9.00 | 1.00 |",
        "| 5.00 | **5.00** | 5.00 | 1.00 |",
        "| 5.00 | – | 5.00 | 1.00 |",
    ]


@pytest.mark.parametrize(
    ("change", "key"),
    [
        ("trainer.max_epochs=2", "trainer.max_epochs"),
        ("trainer.max_steps=2", "trainer.max_steps"),
        ("data.validation_fraction=0.5", "data.validation_fraction"),
        ("loss=extra_class", "loss"),
        ("loss.beta=1", "loss.beta"),
        ("split=plain", "split"),
        ("trunk.branch_depth=0", "trunk.branch_depth"),
        ("detector=energy", "detector"),
        ("scoring.max_images=20000", "scoring.max_images"),  # More than any set has.
    ],
)
@pytest.mark.slow
def test_another_budget_or_setting_is_a_row_of_its_own(runs, change, key):
    succeed("run", *TINY, "seed=1", change)
    assert keys(table()) == [key]
    assert [row["Seeds"] for row in table()] == ["1", "1"]


@pytest.mark.parametrize("change", ["data.unseen=[0,1,2]", "scoring.max_images=50", "ood.test=[unseen_digits]"])
@pytest.mark.slow
def test_other_images_are_a_table_of_their_own(runs, change):
    succeed("run", *TINY, "seed=1", change)
    assert [row["Seeds"] for name in ("runs-digits", "runs-digits--2") for row in table(comparison=name)] == ["1", "1"]


def test_seeds_of_a_network_that_was_edited_between_them_are_not_averaged(swept):
    for results in swept.rglob("results.json"):
        content = json.loads(results.read_text())
        content["members"][0]["own_code"]["mine.Net"] = str(content["config"]["split"]["seed"])
        results.write_text(json.dumps(content))
    succeed("report", "report.figures=false")
    assert keys(table()) == ["detector.epsilon", "code"]
    assert [row["Seeds"] for row in table()] == ["1"] * 4


@pytest.mark.slow
def test_an_unfinished_sweep_shows_what_is_missing(runs, monkeypatch):
    monkeypatch.setenv("SABOTAGE", "raise:1:1")
    assert call("run", "-m", *TINY, SABOTEUR, "seed=0,1", "trainer.max_epochs=1").status == 1
    assert call("run", "-m", *TINY, SABOTEUR, "seed=1", "trainer.max_epochs=2").status == 1
    rows = {row["trainer.max_epochs"]: row for row in table()}
    assert {epochs: row["Seeds"] for epochs, row in rows.items()} == {"3": "1", "1": "1 of 2", "2": "0 of 1"}
    assert rows["2"]["AUROC"] == ""
    assert page().count("member-0 is failed, member-1 is failed") == 2
    assert "member-0 is failed" in (runs / "report/tables.md").read_text()


@pytest.mark.parametrize("name", ["results.json", "scores.npz", "predictions.npz", "requests/*.json"])
@pytest.mark.slow
def test_a_damaged_file_is_named_and_evaluating_again_mends_it(runs, name):
    only(runs.glob(f"ensembles/*/evaluations/*/{name}")).write_text("{")
    succeed("report", "report.figures=false")
    assert "<h2>Missing</h2>" in page()
    succeed("run", *TINY)
    assert "<h2>Missing</h2>" not in page()


def test_results_that_no_command_asked_for_are_reported_too(runs):
    before = table()
    shutil.rmtree(only(runs.rglob("requests")))
    shutil.rmtree(runs / "report")
    succeed("report", "report.figures=false")
    assert table() == before


@pytest.mark.slow
def test_tables_of_deleted_runs_go_and_the_users_files_stay(runs):
    succeed("run", *TINY, "ood.test=[]")
    (runs / "report/tables/mine.md").write_text("notes")
    assert len(list(runs.glob("report/tables/*-summary.md"))) == 2
    shutil.rmtree(next(runs.glob("ensembles/*/evaluations/*")))
    succeed("report", "report.figures=false")
    assert len(list(runs.glob("report/tables/*-summary.md"))) == 1
    assert (runs / "report/tables/mine.md").read_text() == "notes"


@pytest.mark.slow
def test_rows_from_several_commands_are_in_order(runs):
    succeed("run", "-m", *TINY, "detector.score=entropy,softmax_entropy", "detector.temperature=1000,20")
    succeed("run", *TINY, "detector.score=entropy", "detector.temperature=3")
    assert [(row["detector.temperature"], row["detector.score"]) for row in table()] == [
        ("3", "entropy"),
        ("20", "entropy"),
        ("20", "softmax_entropy"),
        ("1000", "entropy"),
        ("1000", "softmax_entropy"),
    ]
