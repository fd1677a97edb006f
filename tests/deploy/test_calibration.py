"""The rate that a threshold promises, and what then happens."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from support import TINY, ensemble_for, evaluated, png, refused, scene, succeed, write_files, write_images

import oodlo
from oodlo.evaluation.calibration import Calibration, acceptance
from oodlo.metrics.per_image import ImageResults
from oodlo.runner.plans.folds import calibration_folds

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


def test_a_broken_promise_is_named_and_new_images_mend_it(runs):
    out = succeed("export", *SHIFTED, "out=bundle").out
    assert re.search(r"Warning: [\d.]+% is below the target of 95%.*oodlo calibrate", out)
    succeed("run", *SHIFTED)
    assert "is below the target of 95%" in (runs / "report/index.html").read_text()
    images = ensemble_for(*SHIFTED).dataset.test.images
    assert oodlo.load("bundle").predict(images[1::2]).is_ood.mean() > 0.3
    np.savez("new.npz", images=images[::2])
    succeed("calibrate", "bundle=bundle", "images=new.npz", "force=true")
    assert oodlo.load("bundle").predict(images[1::2]).is_ood.mean() == pytest.approx(0.05, abs=0.05)


@pytest.mark.slow
def test_training_images_and_too_few_images_do_not_calibrate(runs):
    succeed("export", *COSINE, "out=bundle")
    before, ensemble = Path("bundle/bundle.json").read_text(), ensemble_for(*TINY)
    np.savez("trained.npz", images=ensemble.dataset.train.images[ensemble.split[0]])
    np.savez("few.npz", images=ensemble.dataset.test.images[:9].repeat(5, axis=0))
    assert "was trained on all the images" in refused("calibrate", "bundle=bundle", "images=trained.npz")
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
    random, labels = np.random.default_rng(0), np.arange(700) % 7

    def accepted(shift):
        calibration = Calibration(ImageResults(random.normal(size=200)), np.arange(200), 200)
        return acceptance(
            calibration, 0.95, ImageResults(random.normal(size=700) + shift, labels=labels), "0123456", {}
        )

    fair = [accepted(0) for _ in range(200)]
    assert np.mean([each["holds"] and not each["low_classes"] for each in fair]) > 0.95
    assert np.std([each["accepted"] for each in fair]) == pytest.approx(fair[0]["deviation"], rel=0.3)
    assert list(accepted(-2 * (labels == 4))["low_classes"]) == ["4"]


@pytest.mark.slow
def test_calibration_folds_score_only_images_that_they_never_trained_on():
    overrides = [*TINY, "split=single", "detector=sum", "calibration.folds=2"]
    ensemble = ensemble_for(*overrides)
    (training, held_out), folds = ensemble.split, calibration_folds(ensemble)
    for fold in folds:
        assert sorted([*fold.split[0], *fold.unseen_rows]) == training.tolist()
        assert len(fold.unseen_rows) == pytest.approx(len(training) / 5, abs=7)
        np.testing.assert_array_equal(fold.split[1], held_out)
    rows = {*held_out, *folds[0].unseen_rows, *folds[1].unseen_rows}
    (results,) = oodlo.run(overrides)
    found = results["acceptance"]
    assert (found["calibration_images"], found["holds"]) == (len(rows), True)
    assert f"on {len(rows)} held-out images" in succeed("export", *overrides, "out=bundle").out
    assert 100 - 100 * oodlo.load("bundle").predict(ensemble.dataset.test.images).is_ood.mean() == pytest.approx(
        found["accepted"]
    )


def photo(kind, seed):
    """A class's colour and stripes, under a smooth pattern of its own."""
    stripes = 25 * np.sin(np.arange(32) * (0.4 + 0.4 * kind) + seed)[:, None, None]
    colour = 70 * np.array([kind & 1, kind >> 1 & 1, kind >> 2 & 1])
    return (scene(1000 * kind + seed) * 0.5 + colour + stripes + 25).astype(np.uint8)


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    home = tmp_path_factory.mktemp("exported")
    write_images(home / "photos/train", {f"{kind}/{at}.png": photo(kind, at) for kind in range(3) for at in range(70)})
    write_images(home / "photos/test", {f"{kind}/{at}.png": photo(kind, at) for kind in range(3) for at in (70, 71)})
    overrides = ["data=folder", f"data.root={home}/photos", f"paths.runs={home}/runs", "split=single", "model.width=8"]
    overrides += ["trainer.max_epochs=3", "data.validation_fraction=0.4", "detector=unit_mahalanobis"]
    succeed("train", *overrides)
    succeed("export", *overrides, "scoring.precision=bf16", f"out={home}/bundle")
    return home / "bundle"


@pytest.fixture
def bundle(exported):
    return Path(shutil.copytree(exported, "bundle"))


def week(known=150, unknown=0):
    images = [photo(at % 3, 100 + at) for at in range(known)] + [photo(5 + at % 3, at) for at in range(unknown)]
    np.savez("week.npz", images=images)
    return ["calibrate", "bundle=bundle", "images=week.npz"]


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


@pytest.mark.slow
def test_calibrating_shows_its_changes_keeps_other_files_and_both_precisions_and_can_be_undone(bundle):
    write_files(bundle, {"README.md": "notes", ".git/HEAD": "main"})
    before = contents(bundle)
    assert "nothing to undo" in refused("calibrate", "bundle=bundle", "undo=true")
    assert "The threshold moves from" in succeed(*week(), "--dry-run").out
    assert contents(bundle) == before
    succeed(*week(), "scoring.precision=bf16")
    after = contents(bundle)
    assert (after["README.md"], (bundle / ".git/HEAD").read_text()) == (b"notes", "main")
    for precision in ("bf16-mixed", "32-true"):
        predictor = oodlo.load(bundle, precision=precision)
        np.testing.assert_allclose(
            np.sort(predictor.predict("week.npz").scores), predictor._scorer.calibration, rtol=1e-4
        )
    for expected in (before, after):
        succeed("calibrate", "bundle=bundle", "undo=true")
        assert contents(bundle) == expected


@pytest.mark.parametrize(("known", "unknown"), [(120, 30), (0, 60)])
@pytest.mark.slow
def test_unknown_classes_stop_a_calibration_and_predict_says_how_many_are_flagged(bundle, known, unknown):
    before = contents(bundle)
    assert "may be of unknown classes" in refused(*week(known, unknown))
    assert contents(bundle) == before
    flagged = oodlo.load(bundle).predict("week.npz").is_ood.mean()
    said = succeed("predict", "bundle=bundle", "images=week.npz", "out=a.csv").err
    assert f"{flagged:.0%} of the {known + unknown} images are flagged, {100 * flagged - 5:.0f} points more" in said
    succeed(*week(known, unknown), "force=true")
    assert "are flagged" not in succeed("predict", "bundle=bundle", "images=week.npz", "out=a.csv").err


def test_training_images_that_were_saved_again_are_known(bundle):
    Path("album").mkdir()
    for kind, at in np.ndindex(3, 70):
        Image.fromarray(photo(kind, at)).resize((48, 48)).save(f"album/{kind}_{at}.jpg", quality=90)
    said = succeed("calibrate", "bundle=bundle", "images=album", "--dry-run", "force=true").err
    assert int(re.search(r"(\d+) of the images were trained on", said)[1]) == pytest.approx(0.6 * 210, abs=6)


def test_near_duplicates_among_the_new_images_count_once(bundle):
    np.savez("bursts.npz", images=[photo(at % 3, 100 + at) + shot for at in range(45) for shot in range(4)])
    said = succeed("calibrate", "bundle=bundle", "images=bursts.npz", "--dry-run", "force=true").out
    assert float(re.search(r"± ([\d.]+)%", said)[1]) >= 100 * (0.95 * 0.05 / 47) ** 0.5 - 0.1


@pytest.mark.parametrize("command", ["predict", "calibrate"])
def test_a_list_may_be_in_a_named_encoding(bundle, command):
    write_files(Path(), {f"é{at}.png": png(photo(at % 3, 100 + at)) for at in range(40)})
    Path("list.txt").write_bytes("\n".join(f"é{at}.png" for at in range(40)).encode("cp1252"))
    assert "files.encoding" in refused(
        command, "bundle=bundle", "images=list.txt", *(["out=a.csv"] if command == "predict" else [])
    )
    succeed(
        command,
        "bundle=bundle",
        "images=list.txt",
        *(["out=a.csv"] if command == "predict" else []),
        "files.encoding=cp1252",
        "force=true",
    )


@pytest.mark.slow
def test_too_few_held_out_images_are_named_before_training():
    said = succeed("train", *TINY, "data.validation_fraction=0.01", "member=0").err
    assert 0 < said.index("held-out images are too few for a threshold") < said.index("Training")
