"""What commit b2635da stored must keep opening. These tests stay for good.

That commit made everything under b2635da/, from the images and overrides in tests/release_inputs.py.
"""

import json
import tarfile
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import safetensors.numpy
from PIL import Image
from release_inputs import FROZEN, FROZEN_UNFINISHED, SCRATCH, write_backbones, write_scenes
from support import csv_rows, evaluated, only, succeed, weights_in

import oodlo

PINNED = Path(__file__).parent / "b2635da"
# 0.2 enlarged its images, as no new command does.
FIXED_SIZE = ["ensemble=folder-test_vit-uniform-k4-frozen-eb5d094c7d41", "model.weights=vit.safetensors"]
BUNDLES = ["frozen", "fixed_size", "scratch", "hybrid", "mahalanobis", "vim", "neighbours"]


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("b2635da")
    with tarfile.open(PINNED / "stored.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    write_scenes(folder / "inputs/photos")
    write_backbones(folder / "inputs")
    return folder


@pytest.mark.parametrize("overrides", [FROZEN, [*FROZEN, "detector=hybrid"], FIXED_SIZE, SCRATCH])
def test_the_same_overrides_find_the_ensemble_with_its_folds_and_give_its_results(stored, store, overrides):
    runs = store("finished")
    assert "Training" not in succeed("train", *overrides).err
    for path in runs.rglob("results.json"):
        path.unlink()
    results, scores = evaluated(*overrides)
    assert len(list(runs.rglob("weights.safetensors"))) == len(list(stored.glob("finished/**/weights.safetensors")))
    assert weights_in(runs) == weights_in(stored / "finished")
    folder = stored / "finished" / only(runs.rglob("results.json")).parent.relative_to(runs)
    with np.load(folder / "scores.npz") as released:
        for name, values in released.items():
            np.testing.assert_allclose(scores[name], values, rtol=0, atol=released["id"].std() / 20)
    released = json.loads((folder / "results.json").read_text())
    assert results["acceptance"]["calibration_images"] == released["acceptance"]["calibration_images"]
    assert (results["forecast"] or {}).get("auroc") == pytest.approx((released["forecast"] or {}).get("auroc"), abs=1)


def test_the_store_is_reported_as_it_is(store):
    runs = store("finished")
    assert "Members: 3 done" in succeed("status").out
    succeed("report", "report.figures=false")
    stored = [json.loads(path.read_text())["ood"]["odd"]["auroc"] for path in runs.rglob("results.json")]
    assert sorted(float(row["auroc"]) for row in csv_rows(runs / "report/runs.csv")) == sorted(stored)
    assert "<h2>Missing</h2>" not in (runs / "report/index.html").read_text()


def test_a_stored_ensemble_exports_the_bundle_that_it_did(stored, store):
    store("finished")
    succeed("export", *FROZEN, "out=bundle")
    ours, released = (oodlo.load(each).predict("photos/test") for each in ("bundle", stored / "frozen_bundle"))
    np.testing.assert_allclose(ours.scores, released.scores, atol=0.01)
    np.testing.assert_allclose(ours.p_values, released.p_values, atol=0.02)


def test_unfinished_heads_resume(stored, store):
    runs = store("unfinished")
    assert "resumes after epoch" in succeed("train", *FROZEN_UNFINISHED, "member=0").err
    resumed = safetensors.numpy.load(only(weights_in(runs)))
    for name, values in safetensors.numpy.load_file(stored / "uninterrupted.safetensors").items():
        np.testing.assert_allclose(resumed[name], values, atol=np.abs(values).max() / 100)


@pytest.mark.parametrize("name", BUNDLES)
def test_a_bundle_predicts_what_it_did(stored, name):
    expected = json.loads((stored / "predictions.json").read_text())[f"{name}_bundle"]
    result = oodlo.load(stored / f"{name}_bundle").predict(
        [stored / "inputs/photos/test", stored / "inputs/photos/ood"]
    )
    assert (result.classes.tolist(), result.is_ood.tolist()) == (expected["classes"], expected["is_ood"])
    spread = np.std(expected["scores"][:24])
    np.testing.assert_allclose(result.scores, expected["scores"], rtol=1e-3, atol=spread / 20)
    np.testing.assert_allclose(result.confidences, expected["confidences"], atol=1e-3)


@pytest.mark.slow
def test_an_onnx_file_keeps_its_inputs_outputs_and_metadata(stored, store):
    store("finished")
    succeed("export", *FROZEN, "out=bundle", "format=onnx")
    ours, released = (
        onnxruntime.InferenceSession(str(folder / "detector.onnx"))
        for folder in (Path("bundle"), stored / "frozen_bundle")
    )
    then, now = (session.get_modelmeta().custom_metadata_map for session in (released, ours))
    assert all(now[key] == then[key] for key in ("classes", "tpr", "threshold"))
    assert json.loads(then["resizing"]).items() <= json.loads(now["resizing"]).items()
    images = [Image.open(path).crop((0, 1, 8, 9)) for path in sorted(Path("photos/test").rglob("*.ppm"))]
    found, expected = (
        session.run(["score", "label", "p_value"], {"images": np.stack(images)}) for session in (ours, released)
    )
    for own, theirs in zip(found, expected, strict=True):
        assert own.dtype == theirs.dtype
        np.testing.assert_allclose(own, theirs, atol=0.02)
