"""The paper's figures stand beside runs of its setting, and beside no others."""

from dataclasses import replace
from pathlib import Path
from statistics import fmean

import pytest
from support import settings_for

from oodlo.runner.plans.identity import recipe_identity
from oodlo.runner.report.collect import Run
from oodlo.runner.report.compare import comparisons
from oodlo.runner.report.estimates import Estimate
from oodlo.runner.report.published import published_for
from oodlo.runner.report.tables import tables_of
from oodlo.runner.store.folders import EvaluationFolder

PAPER = ["data=cifar100", "model=densenet_bc"]
IMAGE_SETS = ("tin_crop", "tin_resize", "lsun_crop", "lsun_resize")


def run_of(*overrides, training=48_000, **sizes):
    settings = settings_for(*overrides)
    counts = {"id": 10_000, "isun": 8_925} | dict.fromkeys(settings.ood.test, 10_000) | sizes
    sets = {name: {"images": count, "role": "test", "fingerprint": name} for name, count in counts.items()}
    results = {"training_images": training, "validation_images": 2000, "members": []}
    folder = EvaluationFolder(Path("ensembles/none/evaluations/none"))
    identity = recipe_identity(settings) | {"training_images": ""}
    return Run(folder, None, 0, settings.plain(), identity, sets, results, "")


@pytest.mark.parametrize(
    ("data", "model", "mean"),
    [
        ("cifar10", "densenet_bc", 2.82),
        ("cifar100", "densenet_bc", 18.50),
        ("cifar10", "wrn_28_10", 2.80),
        ("cifar100", "wrn_28_10", 19.55),
    ],
)
def test_the_four_settings_have_their_means_over_partitions(data, model, mean):
    figures = published_for(run_of(f"data={data}", f"model={model}", "split.seed=3"))
    assert fmean(figures[name]["fpr_mean"] for name in IMAGE_SETS) == pytest.approx(mean, abs=0.006)


@pytest.mark.parametrize(
    ("overrides", "name", "fpr"),
    [
        ([], "isun", 22.95),
        ([], "tin_resize", 20.52),
        (["split=single", "detector=odin"], "tin_resize", 44.3),
        (["split.k=3"], "isun", 32.37),
        (["split=groups"], "isun", 40.16),
        (["detector.epsilon=0"], "isun", 53.51),
        (["detector.temperature=1"], "isun", 38.57),
        (["loss=extra_class"], "isun", 84.09),
        (["loss=max_entropy_diff"], "isun", 50.70),
        (["detector.score=softmax", "detector.temperature=1"], "isun", 50.52),
        (["detector.score=entropy"], "isun", 37.0),
    ],
)
def test_each_variant_finds_its_row(overrides, name, fpr):
    assert published_for(run_of(*PAPER, *overrides))[name]["fpr_at_95_tpr"] == fpr


@pytest.mark.parametrize(
    "change",
    [
        "model=small",
        "model.depth=40",
        "trainer.max_epochs=10",
        "trainer.limit_train_batches=5",
        "recipe.ood_batch_size=100",
        "loss.margin=1",
        "split.k=4",
        "split=plain",
        "trunk.branch_depth=1",
        "detector=hybrid",
        "detector=odin",
        "data.flip=false",
        "ood.validation=null",
    ],
)
def test_another_setting_has_none(change):
    assert published_for(run_of(*PAPER, change)) == {}


def test_other_images_have_none():
    assert published_for(run_of(*PAPER, training=9_600)) == published_for(run_of(*PAPER, id=4000)) == {}
    for run in (
        run_of(*PAPER, tin_crop=5000),
        run_of(*PAPER, "ood.cut_frame=true"),
        run_of(*PAPER, "+ood.sets.tin_crop=mine"),
    ):
        assert "tin_crop" not in published_for(run)
        assert "tin_resize" in published_for(run)


def test_they_fill_labelled_columns_of_their_own():
    class Fifty:
        def __getattr__(self, _):
            return lambda *_: Estimate(50)

    (comparison,) = comparisons([run_of(*PAPER), run_of(*PAPER, "split.k=4")])
    summary, *_, metrics = tables_of(comparison, Fifty())
    assert [(each.heading, each.cells) for each in summary.columns if each.published] == [
        ("Paper: Accuracy", [None, Estimate(80.01)])
    ]
    columns = {column.heading: column.cells[:4] for column in metrics.columns}
    assert columns["OOD set"] == ["isun", "isun", "tin_crop", "tin_crop"]
    assert columns["AUROC ↑"] == [Estimate(50)] * 4
    assert columns["Paper: AUROC"] == [None, Estimate(95.69), None, Estimate(98.43)]
    assert columns["Paper: FPR@95 over 5 partitions"] == [None, None, None, Estimate(10.26, 1.33)]


def test_the_main_table_has_the_accuracy_of_the_papers_table_1():
    assert published_for(replace(run_of(*PAPER), experiment="main_table"))["id"] == {"accuracy": 100 - 19.9}
