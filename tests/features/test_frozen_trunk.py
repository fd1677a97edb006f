"""Heads on cached features. The backbone is a tiny one with random weights, unless its quality matters."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch
from release_inputs import write_backbones
from support import (
    SABOTEUR,
    as_input,
    batches_for,
    cache_entries,
    call,
    class_images,
    classifiers_of,
    csv_rows,
    ensemble_for,
    evaluated,
    only,
    pixels,
    refused,
    results_in,
    succeed,
    weights_in,
    write_images,
)

import oodlo
from oodlo.features.feature_store import FeatureStore
from oodlo.runner.plans.folds import calibration_folds

REAL = [
    "data=folder",
    "data.root=photos",
    "preset=pretrained",
    "model.size=32",
    "trunk.frozen.hidden=16",
    "recipe.min_epoch_images=500",
    "trainer.max_epochs=3",
    "trainer.precision=32",
    "data.validation_fraction=0.3",
    "ood.noise_images=30",
    "report.figures=false",
    "forecast.enabled=false",
    "calibration.folds=0",
]
PRESET = [*REAL, "model=timm", "model.architecture=test_efficientnet", "model.weights=../efficientnet.safetensors"]


@pytest.fixture
def photos(tmp_path):
    if not (tmp_path.parent / "efficientnet.safetensors").exists():
        write_backbones(tmp_path.parent)
    write_images(tmp_path / "photos", class_images(25))
    return tmp_path / "photos"


@pytest.fixture
def passes(monkeypatch):
    """The number of images in each pass of a backbone for the store."""
    sizes, computed = [], FeatureStore._passed
    monkeypatch.setattr(
        FeatureStore, "_passed", lambda self, images: sizes.append(len(images)) or computed(self, images)
    )
    return sizes


def test_each_photo_meets_the_backbone_once(photos, passes):
    succeed("run", *PRESET)
    assert sum(passes) == 100 + 2 * 30
    assert results_in("runs/ensembles")["accuracy"] > 90
    passes.clear()
    succeed("run", "-m", *PRESET, "loss=margin_entropy", "seed=1", "trunk.frozen.stages=last", "detector=hybrid,fdbd")
    assert passes == []
    write_images(photos, {f"ant/new{at}.png": pixels(8, 8, 3, seed=at) for at in range(3)})
    succeed("run", *PRESET)
    assert sum(passes) == 3


@pytest.mark.slow
def test_stored_features_give_what_the_whole_network_does(photos):
    succeed("run", *PRESET)
    ensemble = ensemble_for(*PRESET)
    images = ensemble.dataset.test.images
    members = classifiers_of(ensemble)[0].requires_grad_(False).members()
    expected = torch.stack([member(as_input(images)).softmax(dim=1).amax(dim=1) for member in members]).mean(dim=0)
    np.testing.assert_allclose(evaluated(*PRESET, "detector=msp")[1]["id"], expected.detach(), atol=1e-4)

    clean, perturbed = (evaluated(*PRESET, "detector=paper", f"detector.epsilon={step}")[1]["id"] for step in (0, 1e-4))
    assert (perturbed > clean).mean() > 0.8  # The gradient reaches the pixels through the backbone.

    _, scores = evaluated(*PRESET)
    succeed("export", *PRESET, "out=bundle")
    shutil.rmtree("runs")
    detector = oodlo.load("bundle")
    np.testing.assert_allclose(detector.predict(images, batch_size=7).scores, scores["id"], atol=1e-2)
    assert [member(as_input(images)).shape for member in detector.members] == [(20, 3)] * 4


@pytest.mark.slow
def test_the_heads_resume_exactly_and_their_checkpoint_has_no_backbone(photos, monkeypatch):
    succeed("train", *PRESET, SABOTEUR, "paths.runs=whole")
    monkeypatch.setenv("SABOTAGE", "SIGTERM:6")
    assert call("train", *PRESET, SABOTEUR).status == 143
    assert only(Path().rglob("last.ckpt")).stat().st_size < 3e6
    monkeypatch.delenv("SABOTAGE")
    assert "resumes after epoch 1" in succeed("train", *PRESET, SABOTEUR).err
    assert weights_in("runs") == weights_in("whole")


@pytest.mark.slow
def test_damaged_features_are_computed_again(photos):
    succeed("train", *PRESET)
    before = evaluated(*PRESET)[1]["id"]
    shutil.rmtree(only(Path().glob("runs/ensembles/*/evaluations")))
    for path in cache_entries("features"):
        content = bytearray(path.read_bytes())
        content[len(content) // 2] ^= 0x40
        path.write_bytes(content)
    assert "is damaged" in succeed("evaluate", *PRESET).err
    np.testing.assert_allclose(evaluated(*PRESET)[1]["id"], before, atol=1e-3)


@pytest.mark.parametrize(
    "classes",
    [("ant",), *(pytest.param(each, marks=pytest.mark.slow) for each in [("ant", "bee"), ("ant", "bee", "cat")])],
)
@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_preset_fits_any_number_of_classes_and_rejects_noise_and_blanks(tmp_path, classes):
    write_images(tmp_path / "photos", class_images(80, classes))
    said = succeed("run", *REAL)
    assert "Its licence is apache-2.0" in succeed("export", *REAL, "out=bundle").err
    assert json.loads(Path("bundle/bundle.json").read_text())["backbone"]["licence"] == "apache-2.0"
    detector = oodlo.load("bundle")
    fresh = detector.predict(list(class_images(30, classes, seed=1).values()))
    assert fresh.is_ood.mean() < 0.25
    assert (fresh.classes == np.repeat(classes, 30)).mean() > 0.9
    blanks = [np.full((8, 8, 3), level, np.uint8) for level in (0, 128, 255)]
    assert detector.predict([*blanks, *pixels(20, 8, 8, 3)]).is_ood.mean() > 0.9
    if len(classes) == 1:
        assert "1 class," in said.err
        assert "Accuracy" not in said.out + Path("runs/report/tables.md").read_text().replace("Accuracy, and", "")
        assert not list(Path("runs").rglob("history.csv"))
        assert "would accept everything" in refused("run", *REAL, "detector=paper")
        assert "use preset=photos" in refused("run", *REAL[:2], "split=single")
    elif len(classes) == 3:
        assert "split.k=5 does not fit" in refused("run", *REAL, "split.k=5")


@pytest.mark.slow
def test_known_outliers_are_trained_on_and_never_tested_on(photos, tmp_path):
    strangers = {f"{at}.png": np.rot90(image) for at, image in enumerate(class_images(10, seed=2).values())}
    write_images(tmp_path / "known", dict(list(strangers.items())[::4]))
    write_images(tmp_path / "strangers", strangers)
    tested = [*PRESET, "+ood.sets.strangers=strangers", "ood.test=[]", "detector=msp", "trainer.max_epochs=10"]
    (without,) = oodlo.run(tested)
    outcome = succeed("run", *tested, "outliers.path=known")
    assert "10 images of the OOD set 'strangers' are known outliers" in outcome.err
    results, scores = evaluated(*tested, "outliers.path=known")
    assert results["sets"]["strangers"]["images"] == 30
    assert results["ensemble"] != without["ensemble"]
    assert scores["strangers"].mean() < evaluated(*tested)[1]["strangers"].mean()
    assert "consists of the known outliers" in refused("run", *tested, "outliers.path=strangers")
    assert "among the in-distribution" in refused("run", *tested, "outliers.path=photos/ant")
    assert "would not use the known outliers" in refused("run", *tested, "outliers.path=known", "loss=cross_entropy")


@pytest.mark.parametrize("trunk", ["null", "1"])
def test_known_outliers_are_shared_out_among_devices_as_ood_rows(photos, tmp_path, trunk):
    write_images(tmp_path / "known", {"a.png": np.full((8, 8, 3), 7, np.uint8)})
    ensemble = ensemble_for(*PRESET[:2], "outliers.path=known", "outliers.batch_size=4", f"trunk.branch_depth={trunk}")
    whole = next(batches_for(ensemble, 0).epoch(0))
    assert (whole.images == 7).flatten(1).all(dim=1).nonzero().flatten().tolist() == list(range(len(whole.images)))[-4:]
    assert (whole.ood_images[-4:] == 7).all()
    for rank in range(3):
        assert torch.equal(next(batches_for(ensemble, 0).epoch(0, rank, 3)).images, whole.images[rank::3])


FOLDS = [*PRESET, "forecast.enabled=true", "forecast.folds=2", "calibration.folds=1"]


@pytest.mark.slow
def test_folds_are_ensembles_that_status_shows_and_the_backbone_is_stored_once(photos):
    succeed("train", *FOLDS, "member=0")
    assert "The fold" in refused("export", *FOLDS, "out=bundle", "tpr=0.5")
    succeed("train", *FOLDS)
    assert len(list(Path().glob("runs/ensembles/*/*/ensemble.json"))) == 3
    assert re.findall(r"fold (\w+)-\w+ +done", succeed("status").out) == ["calibration", "forecast", "forecast"]
    stored = [safetensors.torch.load_file(path) for path in Path("runs").rglob("*.safetensors")]
    assert sorted(any(".body." in name for name in state) for state in stored) == [False] * 4 + [True]
    shutil.copytree(
        only(Path().glob("runs/ensembles/*")), Path("elsewhere/ensembles", ensemble_for(*FOLDS).folder.path.name)
    )
    only(Path("runs").rglob("backbone-*")).unlink()
    assert "safetensors is missing" in refused("evaluate", *FOLDS)
    assert "Training" not in succeed("run", *FOLDS, "paths.runs=elsewhere").err


def test_a_calibration_fold_is_named_by_its_rows(tmp_path):
    write_backbones(tmp_path.parent)
    for split, seed in (("train", 0), ("val", 1), ("test", 2)):
        named = {name.replace("/0", f"/{seed}"): image for name, image in class_images(20, seed=seed).items()}
        write_images(tmp_path / "photos" / split, named)
    plain, grouped = ensemble_for(*FOLDS), ensemble_for(*FOLDS, "data.group_by='[0-9]{2}'")
    (first,), (second,) = calibration_folds(plain), calibration_folds(grouped)
    assert plain.folder == grouped.folder
    assert first.fold.set_aside != second.fold.set_aside
    assert first.folder != second.folder


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_readmes_commands_for_the_quick_preset_run_as_they_are_shipped(tmp_path):
    write_images(tmp_path / "photos", class_images(20))
    write_images(tmp_path / "new_photos", class_images(5, seed=1) | {"noise.png": pixels(8, 8, 3)})
    assert "new class" in succeed("run", *REAL[:3]).out
    succeed("export", *REAL[:3], "out=bundle")
    succeed("predict", "bundle=bundle", "images=new_photos", "out=predictions.csv")
    *known, noise = csv_rows("predictions.csv")
    assert [row["class"] for row in known] == [Path(row["path"]).parent.name for row in known]
    assert noise["is_ood"] == "true"
