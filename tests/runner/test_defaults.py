"""With default settings no result is wrong, and nothing is lost or leaked."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch
import torchvision
from support import TINY, class_images, ensemble_for, only, refused, settings_for, succeed, write_images

import oodlo
from oodlo import OodloError
from oodlo.data.images import Preparation, Shape
from oodlo.deploy.scorer import regions_of
from oodlo.runner.plans.folds import calibration_folds

FOLDER = ["data=folder", "data.root=photos", "ood.test=[]", "report.figures=false"]


@pytest.mark.parametrize("chosen", ["loss=uniform", "name=Ours", "loss._target_=plugins.flat_loss"])
def test_with_two_classes_cross_entropy_never_trains_under_another_name(chosen):
    write_images(Path("photos"), class_images(5, ("ant", "bee")))
    assert ensemble_for(*FOLDER).settings.loss.name == "cross_entropy"
    with pytest.raises(OodloError, match="none can be left out"):
        ensemble_for(*FOLDER, chosen)


def test_react_acts_on_pooled_features_however_it_is_named():
    for overrides in (
        ["detector=react"],
        ["detector=ash"],
        ["detector=class", "detector._target_=pytorch_ood.detector.ASH"],
    ):
        assert settings_for(*overrides).detector.options["pooled"]


def test_a_small_rate_falls_and_a_password_is_in_no_record():
    settings = settings_for("recipe.learning_rate=1e-5", "download.mirror='http://me:word@127.0.0.1:9/x?key=word'")
    assert settings.recipe.final_learning_rate == pytest.approx(1e-8)
    assert "word" not in json.dumps(settings.plain())
    assert "me:word@" in settings.download.mirror


def test_a_checkpoint_is_calibrated_on_images_that_it_has_not_seen(trained):
    member = next(trained.glob("ensembles/*/member-*/weights.safetensors"))
    shutil.copy(member, "own.safetensors")
    kept = json.loads(member.with_name("member.json").read_text())["kept"]
    images = np.random.default_rng(0).integers(256, size=(140, 8, 8), dtype=np.uint8)
    labels = np.arange(140) % len(kept)
    np.savez("set.npz", x_train=images[:100], y_train=labels[:100], x_test=images[100:], y_test=labels[100:])
    given = [*FOLDER, "data.root=set.npz", "model.width=4", "checkpoint.path=own.safetensors", "detector=msp"]
    succeed("evaluate", *given, "ood.test=[uniform]", "ood.noise_images=9")
    assert "acceptance" not in json.loads(only(Path("runs").rglob("results.json")).read_text())
    assert "Calibrated on 40 test images" in succeed("export", *given, "out=bundle").out
    detector = oodlo.load("bundle")
    assert detector.predict(images[100:]).is_ood.sum() == 1
    torch.testing.assert_close(detector.members[0].mean, safetensors.torch.load_file(member)["mean"])


def test_an_export_never_costs_a_calibration_from_the_field(runs):
    succeed("export", *TINY, "out=bundle")
    np.save("week.npy", np.random.default_rng(0).integers(256, size=(40, 8, 8), dtype=np.uint8))
    succeed("calibrate", "bundle=bundle", "images=week.npy", "force=true")
    before = Path("bundle/calibration.safetensors").read_bytes()
    assert "Nothing was changed" in refused("export", *TINY, "detector=msp", "out=bundle")
    assert Path("bundle/calibration.safetensors").read_bytes() == before


def test_a_spot_that_raises_the_whole_map_keeps_its_own_region():
    anomalies = np.full((20, 20), 1.5)
    assert regions_of(anomalies, -1, (20, 20), Preparation(Shape(20, 20, 3)))[0, :4].tolist() == [0, 0, 20, 20]
    anomalies[2:4, 5:7] = 4
    assert regions_of(anomalies, -1, (20, 20), Preparation(Shape(20, 20, 3)))[0, :4].tolist() == [5, 2, 7, 4]


def test_a_fine_tuned_backbone_on_few_images_gets_a_fold_unless_it_was_begun_without():
    write_images(Path("photos"), class_images(15))
    torch.save(torchvision.models.squeezenet1_1().state_dict(), "weights.pt")
    given = [*FOLDER, "model=torchvision", "model.architecture=squeezenet1_1", "model.weights=weights.pt"]
    assert len(calibration_folds(ensemble_for(*given))) == 1
    ensemble_for(*given).register()
    assert not calibration_folds(ensemble_for(*given))
