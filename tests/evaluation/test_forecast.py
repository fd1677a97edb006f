from dataclasses import replace

import numpy as np
import pytest
from sklearn.metrics import roc_auc_score
from support import TINY, batches_for, ensemble_for, evaluated, only, succeed

from oodlo.data.augmentation import to_float
from oodlo.evaluation.forecast import FoldScores, forecast_of
from oodlo.metrics.intervals import prediction_interval
from oodlo.runner.plans.folds import forecast_folds
from oodlo.runner.report.terminal import forecast_lines
from oodlo.runner.steps.members import new_member
from oodlo.training.heads import HeadLayout

FORECAST = [*TINY, "forecast.enabled=true", "forecast.folds=2", "trunk.branch_depth=0", "selection.epsilon=0"]


def test_the_interval_holds_nine_new_values_in_ten():
    draws = np.random.default_rng(0).beta(12, 3, (2000, 8)) * 100
    holds = [low <= row[0] <= high for row in draws for low, high in [prediction_interval(row[1:])]]
    assert np.mean(holds) == pytest.approx(0.9, abs=0.025)


@pytest.mark.parametrize("trunk", ["null", "0"])
def test_a_fold_learns_nothing_from_the_classes_that_test_it(trunk):
    folds = forecast_folds(ensemble_for(*TINY, "forecast.enabled=true", f"trunk.branch_depth={trunk}"))
    assert sorted(label for fold in folds for label in fold.withheld) == list(range(7))
    for fold in folds:
        train = fold.dataset.train
        withheld = {image.tobytes() for image in train.images[np.isin(train.targets, fold.withheld)]}
        for member in fold.settings.members:
            met = [image.numpy() for batch in batches_for(fold, member).epoch(0) for image in batch.images]
            met += list(train.images[fold.split[1]])
            assert len(met) > 500
            assert not withheld & {image.tobytes() for image in met}


def test_each_head_of_a_fold_meets_its_own_classes():
    for plan in forecast_folds(ensemble_for(*FORECAST)):
        train, batch = plan.dataset.train, next(batches_for(plan, 0).epoch(0))
        known = {image.tobytes(): label for image, label in zip(train.images, train.targets, strict=True)}
        classes = np.array([known[image.numpy().tobytes()] for image in batch.images])
        layout = HeadLayout(new_member(plan, 0), plan.known(0), 0)
        heads = layout.batches(layout.run([to_float(batch.images)], None, False), batch.labels)
        for head, kept, left_out in zip(heads, plan.kept, plan.parts, strict=True):
            np.testing.assert_array_equal(np.array(kept)[head.labels], classes[head.id_rows])
            assert set(classes[head.ood_rows]) == set(left_out)


def fold(seed, score):
    random, classes = np.random.default_rng(seed), np.repeat([f"a{seed}", f"b{seed}"], 200)
    return FoldScores(random.normal(size=300), random.normal(-score, 1, 400), classes)


def test_the_forecast_is_the_mean_over_the_withheld_classes():
    folds = [fold(0, score=1), fold(1, score=2)]
    expected = [
        100 * roc_auc_score(np.arange(500) < 300, [*each.inside, *half])
        for each in folds
        for half in np.split(each.withheld, 2)
    ]
    assert forecast_of(folds)["auroc"] == pytest.approx(np.mean(expected))


@pytest.mark.parametrize(("classes", "warnings"), [("abc", 1), ("abcde", 0)])
def test_a_forecast_from_few_classes_comes_with_a_warning(classes, warnings):
    figures = {"auroc": 90, "fpr_at_95_tpr": 30, "caught": 70}
    forecast = figures | {"intervals": dict.fromkeys(figures, (20, 99)), "classes": dict.fromkeys(classes, figures)}
    assert "".join(forecast_lines({"forecast": forecast})).count("Warning: the forecast rests on only") == warnings


@pytest.mark.slow
def test_the_forecast_is_printed_and_never_sees_a_test_image():
    out = succeed("run", *FORECAST, "detector=sum").out
    forecast = evaluated(*FORECAST, "detector=sum")[0]["forecast"]
    assert forecast_lines({"forecast": forecast})[0] in out
    other = ["data._target_=plugins.digits_with_other_test_images", "ood.test=[]", "ood.from_data=false"]
    assert evaluated(*FORECAST, "detector=sum", *other)[0]["forecast"] == forecast


def test_from_scratch_it_is_offered_and_not_made(runs):
    assert "add forecast.enabled=true. It trains 5 more" in succeed("evaluate", *TINY).out
    assert evaluated(*TINY)[0]["forecast"] is None


@pytest.mark.parametrize("tpr", [0.5, 0.95, 0.99])
def test_the_share_caught_is_at_the_target_tpr(tpr):
    folds = [replace(fold(seed, score=2), tpr=tpr) for seed in range(3)]
    thresholds = [np.sort(each.inside)[round(300 * (1 - tpr))] for each in folds]
    expected = 100 * np.mean([each.withheld < at for each, at in zip(folds, thresholds, strict=True)])
    assert forecast_of(folds)["caught"] == pytest.approx(expected)
    assert f"about {expected:.0f}% of its images" in forecast_lines({"forecast": forecast_of(folds)})[0]


@pytest.mark.parametrize(("interval", "has_number"), [((70, 99), True), ((20, 95), False)])
def test_a_forecast_whose_interval_is_too_wide_gives_no_number(interval, has_number):
    figures = {"auroc": 81, "fpr_at_95_tpr": 30, "caught": 70}
    forecast = figures | {"intervals": dict.fromkeys(figures, interval), "classes": dict.fromkeys("abcde", figures)}
    line = only(forecast_lines({"forecast": forecast}))
    assert ("81" in line, "too uncertain" not in line) == (has_number, has_number)
