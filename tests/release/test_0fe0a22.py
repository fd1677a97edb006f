"""What commit 0fe0a22 stored must keep opening. These tests stay for good.

That commit made everything under 0fe0a22/, from the images and overrides in tests/release_inputs.py.
"""

import json
import tarfile
from pathlib import Path

import numpy as np
import pytest
import safetensors.numpy
from release_inputs import (
    AIDED,
    AIDED_UNFINISHED,
    BLOCKS,
    DEFECTS,
    PAPER,
    PAPER_UNFINISHED,
    write_backbones,
    write_parts,
    write_scenes,
)
from support import csv_rows, evaluated, only, succeed, weights_in

import oodlo

PINNED = Path(__file__).parent / "0fe0a22"
RECIPES = {"paper": PAPER, "aided": AIDED, "blocks": BLOCKS, "defects": DEFECTS}
PREDICTED = {"aided": ["photos/test", "photos/ood"], "blocks": ["photos/test", "photos/ood"], "defects": ["parts/test"]}


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("0fe0a22")
    with tarfile.open(PINNED / "stored.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    write_scenes(folder / "inputs/photos")
    write_parts(folder / "inputs/parts")
    write_backbones(folder / "inputs")
    return folder


@pytest.mark.parametrize("name", RECIPES)
def test_the_same_overrides_find_the_ensemble_with_its_folds_and_give_its_results(stored, store, name):
    runs = store("finished")
    assert "Training" not in succeed("train", *RECIPES[name]).err
    for path in runs.rglob("results.json"):
        path.unlink()
    results, scores = evaluated(*RECIPES[name])
    assert len(list(runs.rglob("weights.safetensors"))) == len(list(stored.glob("finished/**/weights.safetensors")))
    folder = stored / "finished" / only(runs.rglob("results.json")).parent.relative_to(runs)
    with np.load(folder / "scores.npz") as released:
        assert list(released) == list(scores)
        for key, values in released.items():
            np.testing.assert_allclose(scores[key], values, rtol=0, atol=released["id"].std() / 20)
    released = json.loads((folder / "results.json").read_text())
    assert released.keys() <= results.keys()
    assert results["sets"] == released["sets"]
    assert results["acceptance"]["calibration_images"] == released["acceptance"]["calibration_images"]
    assert (results["forecast"] or {}).get("auroc") == pytest.approx((released["forecast"] or {}).get("auroc"), abs=1)
    assert bool(results["defects"]) == bool(released["defects"])


def test_the_store_is_reported_as_it_is(store):
    runs = store("finished")
    assert "Members: 5 done" in succeed("status").out
    succeed("report", "report.figures=false")
    results = [json.loads(path.read_text()) for path in runs.rglob("results.json")]
    stored = [metrics["auroc"] for each in results for metrics in each["ood"].values()]
    assert sorted(float(row["auroc"]) for row in csv_rows(runs / "report/runs.csv")) == sorted(stored)
    assert "<h2>Missing</h2>" not in (runs / "report/index.html").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("name", PREDICTED)
def test_a_stored_ensemble_exports_the_bundle_that_it_did(stored, store, name):
    store("finished")
    succeed("export", *RECIPES[name], "out=bundle")
    ours, released = (oodlo.load(each).predict(PREDICTED[name]) for each in ("bundle", stored / f"{name}_bundle"))
    np.testing.assert_allclose(ours.scores, released.scores, atol=released.scores.std() / 20)
    np.testing.assert_allclose(ours.p_values, released.p_values, atol=0.05)


@pytest.mark.parametrize(("name", "overrides"), [("paper", PAPER_UNFINISHED), ("aided", AIDED_UNFINISHED)])
def test_an_unfinished_member_resumes(stored, store, name, overrides):
    runs = store(f"{name}_unfinished")
    assert "resumes after epoch 2" in succeed("train", *overrides, "member=0").err
    resumed = safetensors.numpy.load(only(weights_in(runs)))
    expected = safetensors.numpy.load_file(stored / f"{name}_uninterrupted.safetensors")
    assert resumed.keys() == expected.keys()
    for key, values in expected.items():
        np.testing.assert_allclose(resumed[key], values, atol=1e-3)
    before, after = (csv_rows(only(each.rglob("history.csv"))) for each in (stored / f"{name}_unfinished", runs))
    assert after[:2] == [row | {"train/hinge_active": ""} for row in before]
    assert all(after[-1][column] for column in before[0])


@pytest.mark.parametrize("name", PREDICTED)
def test_a_bundle_predicts_what_it_did(stored, name):
    expected = json.loads((stored / "predictions.json").read_text())[name]
    result = oodlo.load(stored / f"{name}_bundle").predict([stored / "inputs" / each for each in PREDICTED[name]])
    assert (result.classes.tolist(), result.is_ood.tolist()) == (expected["classes"], expected["is_ood"])
    np.testing.assert_allclose(result.scores, expected["scores"], rtol=1e-3, atol=np.std(expected["scores"][:8]) / 20)
    np.testing.assert_allclose(result.confidences, expected["confidences"], atol=1e-3)


def test_a_bundle_draws_the_maps_that_it_did(stored):
    detector, expected = oodlo.load(stored / "defects_bundle"), np.load(stored / "maps.npy")
    maps = detector.predict(stored / "inputs/parts/test", maps=True).maps
    np.testing.assert_allclose(maps, expected, atol=expected.std() / 100)
    released = json.loads((stored / "predictions.json").read_text())["defects"]
    assert detector.map_range == pytest.approx(released["map_range"])
