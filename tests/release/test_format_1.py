"""What commit 9c93a9e stored and offered must keep working. These tests stay for good.

That commit made everything under format1/, from the pictures and overrides in tests/release_inputs.py.
"""

import hashlib
import inspect
import json
import pkgutil
import shutil
from pathlib import Path

import numpy as np
import pytest
import safetensors.numpy
import yaml
from release_inputs import PAPER, SHARED, UNFINISHED, write_photos
from support import csv_rows, evaluated, only, succeed, weights_in

import oodlo

STORED = Path(__file__).parent / "format1"
SURFACE = json.loads((STORED / "surface.json").read_text())


@pytest.fixture
def store(tmp_path):
    write_photos(tmp_path / "photos")
    return lambda name: Path(shutil.copytree(STORED / name, tmp_path / "runs"))


@pytest.mark.parametrize("overrides", [PAPER, [*PAPER, "detector=knn", "detector.k=3"], SHARED])
def test_the_same_overrides_find_the_ensemble_and_give_its_scores(store, overrides):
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


def test_the_store_is_reported_as_it_is(store):
    runs = store("finished")
    assert "Members: 3 done" in succeed("status").out
    succeed("report")
    stored = [json.loads(path.read_text())["ood"]["odd"]["auroc"] for path in runs.rglob("results.json")]
    assert sorted(float(row["auroc"]) for row in csv_rows(runs / "report/runs.csv")) == sorted(stored)
    assert "<h2>Missing</h2>" not in (runs / "report/index.html").read_text()


def test_a_new_seed_joins_the_row_of_a_stored_one(store):
    runs = store("finished")
    succeed("run", *PAPER, "seed=1", "files.as_released=true")
    assert sorted(row["Seeds"] for row in csv_rows(only(runs.glob("report/tables/*-summary.csv")))) == ["1", "1", "2"]


def test_an_unfinished_member_resumes(store):
    runs = store("unfinished")
    assert "resumes after epoch 3" in succeed("train", *UNFINISHED, "member=0").err
    expected = safetensors.numpy.load_file(STORED / "uninterrupted.safetensors")
    resumed = safetensors.numpy.load(only(weights_in(runs)))
    assert resumed.keys() == expected.keys()
    for name, values in expected.items():
        np.testing.assert_allclose(resumed[name], values, atol=1e-4)
    before, after = (csv_rows(only(each.rglob("history.csv"))) for each in (STORED / "unfinished", runs))
    assert after[:3] == before
    assert (after[3]["step"], float(after[3]["learning_rate"])) == ("8", pytest.approx(1e-4))


@pytest.mark.parametrize("name", ["paper_bundle", "shared_hybrid_bundle"])
def test_a_bundle_predicts_what_it_did(tmp_path, name):
    write_photos(tmp_path / "photos")
    expected = json.loads((STORED / "predictions.json").read_text())[name]
    detector = oodlo.load(STORED / name)
    result = detector.predict(["photos/test", "photos/ood"])
    assert isinstance(detector, oodlo.Detector)
    assert (detector.classes, detector.image_shape, detector.tpr) == (["ant", "bee", "cat", "dog"], (8, 8, 3), 0.95)
    assert [len(member.kept) for member in detector.members] == [2, 2]
    assert (result.classes.tolist(), result.is_ood.tolist()) == (expected["classes"], expected["is_ood"])
    np.testing.assert_allclose(result.scores, expected["scores"], rtol=0, atol=np.std(expected["scores"]) / 20)
    np.testing.assert_allclose(result.confidences, expected["confidences"], atol=1e-4)


def test_the_public_names_stay():
    assert set(SURFACE["all"]) <= set(oodlo.__all__)


@pytest.mark.parametrize("name", SURFACE["signatures"])
def test_functions_and_targets_keep_their_arguments(name):
    released = SURFACE["signatures"][name]
    now = [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(pkgutil.resolve_name(name)).parameters.values()
    ]
    assert now[: len(released)] == released
    assert all(default is not None for _, _, default in now[len(released) :])


@pytest.mark.parametrize("choice", SURFACE["keys"])
def test_config_keys_stay(choice):
    config = yaml.safe_load(succeed("run", *filter(None, [choice]), "--cfg").out)
    for key in SURFACE["keys"][choice]:
        node = config
        for step in key.split("."):
            assert step in node, key
            node = node[step]


@pytest.mark.parametrize("name", SURFACE["experiments"])
def test_experiments_keep_their_names(name):
    assert "trainer:" in succeed("run", f"experiment={name}", "--cfg").out


@pytest.mark.slow
@pytest.mark.parametrize("name", ["paper", "paper_cpu", "openood_cpu", "cifar10_cpu"])  # `paper` has all the others.
def test_an_experiment_asks_for_the_same_jobs(name):
    """Without data, a job's name is a digest of its settings."""
    lines = succeed("run", "--dry-run", f"experiment={name}", "paths.data=/absent").out.splitlines()
    jobs = sorted(line.split()[1] for line in lines if line.startswith(("train ", "evaluate ")))
    assert [len(jobs), hashlib.sha256(" ".join(jobs).encode()).hexdigest()[:16]] == SURFACE["experiments"][name]
