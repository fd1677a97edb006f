"""What commit 9c93a9e stored must keep opening. These tests stay for good.

That commit made everything under format1/, from the images and overrides in tests/release_inputs.py.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import safetensors.numpy
from release_inputs import PAPER, SHARED, write_photos, write_scenes
from support import csv_rows, evaluated, only, succeed, weights_in

import oodlo
from oodlo.deploy.bundle import FORMAT

STORED = Path(__file__).parent / "format1"
BY_NAME = {
    "paper": "ensemble=folder-small-margin_entropy-k2-ea569da84978",
    "shared": "ensemble=runs/ensembles/folder-small-cross_entropy-k2-shared-e7da6a9665eb/",
}


@pytest.fixture
def store(tmp_path):
    write_photos(tmp_path / "photos")
    return lambda name: Path(shutil.copytree(STORED / name, tmp_path / "runs"))


@pytest.mark.parametrize(
    "overrides",
    [[BY_NAME["paper"], "detector=paper"], [BY_NAME["paper"], "detector=knn", "detector.k=3"], [BY_NAME["shared"]]],
)
def test_its_name_finds_the_ensemble_and_gives_its_scores(store, overrides):
    runs = store("finished")
    assert "Training" not in succeed("train", *overrides).err
    for path in runs.rglob("results.json"):
        path.unlink()
    _, scores = evaluated(*overrides)
    assert weights_in(runs) == weights_in(STORED / "finished")
    folder = only(runs.rglob("results.json")).parent.relative_to(runs)
    with np.load(STORED / "finished" / folder / "scores.npz") as released:
        assert list(released) == list(scores)
        for name, values in released.items():
            np.testing.assert_allclose(scores[name], values, rtol=0, atol=values.std() / 20)


@pytest.mark.parametrize("overrides", [PAPER, SHARED])
def test_a_new_command_never_reuses_an_ensemble_of_misread_images(store, overrides):
    store("finished")
    assert "Already done: 0" in succeed("train", *overrides, "--dry-run").out


def test_the_store_is_reported_as_it_is(store):
    runs = store("finished")
    assert "Members: 3 done" in succeed("status").out
    succeed("report")
    stored = [json.loads(path.read_text())["ood"]["odd"]["auroc"] for path in runs.rglob("results.json")]
    assert sorted(float(row["auroc"]) for row in csv_rows(runs / "report/runs.csv")) == sorted(stored)
    assert "<h2>Missing</h2>" not in (runs / "report/index.html").read_text()


def test_a_new_seed_joins_the_row_of_a_stored_one(store):
    runs = store("finished")
    succeed("run", BY_NAME["paper"], "detector=paper", "seed=1")
    assert sorted(row["Seeds"] for row in csv_rows(only(runs.glob("report/tables/*-summary.csv")))) == ["1", "1", "2"]


def test_an_unfinished_member_resumes(store):
    runs = store("unfinished")
    assert "resumes after epoch 3" in succeed("train", f"ensemble={only(runs.glob('ensembles/*'))}", "member=0").err
    expected = safetensors.numpy.load_file(STORED / "uninterrupted.safetensors")
    resumed = safetensors.numpy.load(only(weights_in(runs)))
    assert resumed.keys() == expected.keys()
    for name, values in expected.items():
        np.testing.assert_allclose(resumed[name], values, atol=1e-4)
    before, after = (csv_rows(only(each.rglob("history.csv"))) for each in (STORED / "unfinished", runs))
    assert after[:3] == [row | {"train/hinge_active": ""} for row in before]
    assert (after[3]["step"], float(after[3]["learning_rate"])) == ("8", pytest.approx(1e-4))


@pytest.mark.parametrize("name", ["paper_bundle", "shared_hybrid_bundle"])
def test_a_bundle_predicts_what_it_did(tmp_path, name):
    write_photos(tmp_path / "photos")
    expected = json.loads((STORED / "predictions.json").read_text())[name]
    detector = oodlo.load(STORED / name)
    result = detector.predict(["photos/test", "photos/ood"])
    assert isinstance(detector, oodlo.Predictor)
    assert (detector.classes, detector.image_shape, detector.tpr) == (["ant", "bee", "cat", "dog"], (8, 8, 3), 0.95)
    assert [len(member.kept) for member in detector.members] == [2, 2]
    assert (result.classes.tolist(), result.is_ood.tolist()) == (expected["classes"], expected["is_ood"])
    np.testing.assert_allclose(result.scores, expected["scores"], rtol=0, atol=np.std(expected["scores"]) / 20)
    np.testing.assert_allclose(result.confidences, expected["confidences"], atol=1e-4)


def test_a_bundle_that_is_calibrated_again_gets_todays_format_and_keeps_its_scores_and_a_way_back(tmp_path):
    write_photos(tmp_path / "photos")
    write_scenes(tmp_path / "new")
    bundle = Path(shutil.copytree(STORED / "shared_hybrid_bundle", "bundle"))
    before = oodlo.load(bundle).predict("photos/test")
    succeed("calibrate", "bundle=bundle", "images=new/train", "force=true")
    assert json.loads((bundle / "bundle.json").read_text())["format"] == FORMAT
    np.testing.assert_array_equal(oodlo.load(bundle).predict("photos/test").scores, before.scores)
    succeed("calibrate", "bundle=bundle", "undo=true")
    oodlo.load(bundle).save("copy")
    np.testing.assert_array_equal(oodlo.load("copy").predict("photos/test").p_values, before.p_values)
