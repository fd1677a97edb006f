"""The rate that a threshold promises, and what then happens."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from support import TINY, ensemble_for, evaluated, refused, succeed

import oodlo
from oodlo.evaluation.calibration import Calibration, acceptance
from oodlo.runs.folds import calibration_folds

COSINE = [*TINY, "detector=cosine"]
SHIFTED = [*COSINE, "data._target_=plugins.digits_with_other_test_images"]


def test_the_printed_shares_are_what_the_bundle_does(runs):
    out, dataset = succeed("export", *COSINE, "out=bundle").out, ensemble_for(*TINY).dataset
    predictor, found = oodlo.load("bundle"), evaluated(*COSINE)[0]["acceptance"]
    accepted, caught = (
        100 * predictor.predict(each.images).is_ood.mean() for each in (dataset.test, dataset.ood["unseen_digits"])
    )
    assert f"It accepts {100 - accepted:.1f}% of the {len(dataset.test)} test images" in out
    assert (found["accepted"], found["caught"]["unseen_digits"]) == pytest.approx((100 - accepted, caught))


def test_a_broken_promise_is_named_and_new_pictures_mend_it(runs):
    out = succeed("export", *SHIFTED, "out=bundle").out
    assert re.search(r"Warning: [\d.]+% is below the target of 95%.*oodlo calibrate", out)
    succeed("run", *SHIFTED)
    assert "is below the target of 95%" in (runs / "report/index.html").read_text()
    images = ensemble_for(*SHIFTED).dataset.test.images
    assert oodlo.load("bundle").predict(images[1::2]).is_ood.mean() > 0.3
    np.savez("new.npz", images=images[::2])
    succeed("calibrate", "bundle=bundle", "images=new.npz")
    assert oodlo.load("bundle").predict(images[1::2]).is_ood.mean() == pytest.approx(0.05, abs=0.05)


def test_training_pictures_and_too_few_pictures_do_not_calibrate(runs):
    succeed("export", *COSINE, "out=bundle")
    before, ensemble = Path("bundle/bundle.json").read_text(), ensemble_for(*TINY)
    np.savez("trained.npz", images=ensemble.dataset.train.images[ensemble.split[0]])
    np.savez("few.npz", images=ensemble.dataset.test.images[:9].repeat(5, axis=0))
    assert "was trained on all the pictures" in refused("calibrate", "bundle=bundle", "images=trained.npz")
    assert "9 held-out images are too few" in refused("calibrate", "bundle=bundle", "images=few.npz")
    assert Path("bundle/bundle.json").read_text() == before


def test_each_precision_has_a_calibration_of_its_own(runs):
    succeed("export", *COSINE, "scoring.precision=bf16", "out=bundle")
    ensemble = ensemble_for(*TINY)
    held_out = ensemble.dataset.train.images[ensemble.split[1]]
    assert json.loads(Path("bundle/bundle.json").read_text())["precision"] == "bf16-mixed"
    for precision in ("bf16-mixed", "32-true"):
        predictor = oodlo.load("bundle", precision=precision)
        np.testing.assert_allclose(
            np.sort(predictor.predict(held_out).scores), predictor._scorer.calibration, atol=1e-4
        )


def test_chance_seldom_raises_a_warning_and_a_neglected_class_does():
    ensemble, random, labels = ensemble_for(*TINY), np.random.default_rng(0), np.arange(700) % 7
    fair = [
        acceptance(ensemble, Calibration(random.normal(size=200), 200, 200), {"id": random.normal(size=700)}, labels)
        for _ in range(200)
    ]
    assert np.mean([each["holds"] and not each["low_classes"] for each in fair]) > 0.95
    assert np.std([each["accepted"] for each in fair]) == pytest.approx(fair[0]["deviation"], rel=0.3)
    scores = random.normal(size=700) - 2 * (labels == 4)
    assert list(
        acceptance(ensemble, Calibration(random.normal(size=200), 200, 200), {"id": scores}, labels)["low_classes"]
    ) == ["4"]


def test_calibration_folds_score_only_images_that_they_never_trained_on():
    overrides = [*TINY, "split=single", "detector=sum", "calibration.folds=2"]
    ensemble = ensemble_for(*overrides)
    (training, held_out), folds = ensemble.split, calibration_folds(ensemble)
    for fold in folds:
        assert sorted([*fold.split[0], *fold.set_aside]) == training.tolist()
        assert len(fold.set_aside) == pytest.approx(len(training) / 5, abs=7)
        np.testing.assert_array_equal(fold.split[1], held_out)
    rows = {*held_out, *folds[0].set_aside, *folds[1].set_aside}
    (results,) = oodlo.run(overrides)
    found = results["acceptance"]
    assert (found["calibration_images"], found["holds"]) == (len(rows), True)
    assert f"on {len(rows)} held-out images" in succeed("export", *overrides, "out=bundle").out
    assert 100 - 100 * oodlo.load("bundle").predict(ensemble.dataset.test.images).is_ood.mean() == pytest.approx(
        found["accepted"]
    )
