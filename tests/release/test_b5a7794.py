"""What commit b5a7794 stored must keep opening. These tests stay for good.

That commit made everything under b5a7794/, from the images and overrides in tests/release_inputs.py.
"""

import json
import tarfile
from pathlib import Path

import numpy as np
import pytest
import safetensors.numpy
from release_inputs import (
    BLOCKS,
    CROPS,
    DENSE_35,
    NAMED,
    NAMED_UNFINISHED,
    live_data,
    live_model,
    write_backbones,
    write_crops,
    write_scenes,
)
from support import evaluated, only, succeed, weights_in

import oodlo

PINNED = Path(__file__).parent / "b5a7794"


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("b5a7794")
    with tarfile.open(PINNED / "stored.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    write_scenes(folder / "inputs/photos")
    write_crops(folder / "inputs/data")
    write_backbones(folder / "inputs")
    return folder


def scored_again(stored, overrides):
    """Today's scores, and those that the release stored in the same folder."""
    assert "Training" not in succeed("train", *overrides).err
    results, scores = evaluated(*overrides)
    assert results["results_version"]
    folder = only(path.parent for path in Path("runs").rglob("results.json") if "results_version" in path.read_text())
    with np.load(stored / "finished" / folder.relative_to("runs") / "scores.npz") as released:
        return scores, dict(released)


@pytest.mark.parametrize("overrides", [NAMED, DENSE_35, BLOCKS])
def test_the_same_overrides_find_the_ensemble_and_give_its_scores(stored, store, overrides):
    store("finished")
    scores, released = scored_again(stored, overrides)
    assert list(scores) == list(released)
    for key, values in released.items():
        np.testing.assert_allclose(scores[key], values, rtol=0, atol=released["id"].std() / 20)


def test_figures_on_the_crop_sets_are_marked_as_outdated_and_computed_again(stored, store):
    runs = store("finished")
    succeed("report", "report.figures=false")
    assert (runs / "report/index.html").read_text().count("has outdated figures on tin_crop") == 1
    scores, released = scored_again(stored, CROPS)
    np.testing.assert_allclose(scores["id"], released["id"], atol=1e-5)
    assert np.abs(scores["tin_crop"] - released["tin_crop"]).mean() > 1e-4
    succeed("report", "report.figures=false")
    assert "outdated" not in (runs / "report/index.html").read_text()


def test_an_unfinished_member_resumes(stored, store):
    runs = store("unfinished")
    assert "resumes after epoch 1" in succeed("train", *NAMED_UNFINISHED, "member=0").err
    resumed = safetensors.numpy.load(only(weights_in(runs)))
    expected = safetensors.numpy.load_file(stored / "uninterrupted.safetensors")
    assert resumed.keys() == expected.keys()
    for key, values in expected.items():
        np.testing.assert_allclose(resumed[key], values, atol=1e-3)
    assert json.loads(only(runs.rglob("member.json")).read_text())["hinge_active"] is None  # Epoch 1 did not count it.


@pytest.mark.parametrize("name", ["named", "turned", "dense_35", "crops", "blocks", "auto", "live"])
def test_a_bundle_predicts_what_it_did(stored, name):
    expected = json.loads((stored / "predictions.json").read_text())[name]
    if name == "live":
        result = oodlo.load(stored / "live_bundle", model=live_model()).predict(live_data(6, 5))
    else:
        folders = [stored / "inputs/photos/test", stored / "inputs/photos/ood"]
        result = oodlo.load(stored / f"{name}_bundle").predict(folders)
    assert (result.classes.tolist(), result.is_ood.tolist()) == (expected["classes"], expected["is_ood"])
    np.testing.assert_allclose(result.scores, expected["scores"], rtol=1e-4, atol=np.std(expected["scores"][:8]) / 100)
    np.testing.assert_allclose(result.confidences, expected["confidences"], atol=1e-4)
