"""`preset=finetune`, and the choice between presets."""

import shlex
from pathlib import Path

import numpy as np
import pytest
import timm
import torch
from support import class_images, ensemble_for, pixels, refused, succeed, write_files, write_images

import oodlo
from oodlo.data.augmentation import Warp
from oodlo.runner.steps.members import new_member

FOLDER = ["data=folder", "data.root=photos", "ood.test=[]", "report.figures=false", "trainer.precision=32"]
SMALL = [*FOLDER, "preset=finetune", "model.architecture=test_resnet.r160_in1k", "model.weights=null"]


def warped(images, *choices, flip=False, **settings):
    return Warp(flip, **settings).apply(torch.tensor(images), torch.tensor([choices], dtype=torch.float32)).numpy()


def test_the_warp_does_what_its_choices_say():
    image = pixels(1, 10, 20, 3) // 2
    np.testing.assert_array_equal(warped(image, 0, 0, 0, 0, 0, -1), image)
    np.testing.assert_array_equal(warped(image, 0, 0, 0, 0, 0, -1, flip=True), image[:, :, ::-1])
    np.testing.assert_array_equal(warped(image, 0, 0, 1, 0, 0, 0, shift=0.1)[:, :, :-2], image[:, :, 2:])
    np.testing.assert_array_equal(warped(image, 0, 0, 0, 0, 1, 0, brightness=np.log(2)), 2 * image)
    middle = np.s_[0, :, 5:15]  # A rotation must not shear an image that is not square.
    np.testing.assert_array_equal(warped(image, 1, 0, 0, 0, 0, 0, degrees=90)[middle], np.rot90(image[middle]))


@pytest.mark.parametrize(("side", "size"), [(8, 64), (80, 96), (200, 96)])
def test_the_input_size_follows_the_images(side, size):
    images = {f"{at % 2}/{at}.png": pixels(side, side, 3, seed=at) for at in range(12)}
    write_images(Path("photos"), images)
    assert ensemble_for(*SMALL).architecture.model.options["size"] == [size, size]


def test_the_shortened_network_has_the_first_stages_of_the_published_one():
    write_images(Path("photos"), class_images())
    whole = timm.create_model("test_resnet").eval()
    torch.save(whole.state_dict(), "whole.pt")
    body, images = (
        new_member(ensemble_for(*SMALL, "model.weights=whole.pt"), 0).trunk[0].eval(),
        torch.rand(2, 3, 64, 64),
    )
    (third,) = whole.forward_intermediates(images, [3], intermediates_only=True)
    torch.testing.assert_close(body(images), third.mean(dim=(2, 3)))
    assert "cannot drop 9 stages" in refused("run", *SMALL, "model.drop_stages=9")


@pytest.mark.slow
def test_it_learns_rejects_noise_and_exports_to_onnx():
    write_images(Path("photos"), class_images(70))
    quick = [*SMALL, "model.size=32", "recipe.min_epoch_images=600"]
    succeed("train", *quick)
    succeed("export", *quick, "out=bundle", "format=onnx")
    known = class_images(10, seed=1)
    found = oodlo.load("bundle").predict([*known.values(), *pixels(9, 8, 8, 3), np.zeros((8, 8, 3), np.uint8)])
    assert found.classes[:40].tolist() == [name[:3] for name in known]
    assert found.is_ood[40:].all()
    assert found.is_ood[:40].mean() <= 0.25


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_sweep_names_the_preset_that_is_better_on_held_out_images():
    recipes = {"idle": "1.0e-9", "good": "0.05", "alike": "0.051"}
    preset = "# @package _global_\nrecipe: {{learning_rate: {}, final_learning_rate: 0, batch_size: 16}}"
    write_files(Path("mine/preset"), {f"{name}.yaml": preset.format(rate) for name, rate in recipes.items()})
    write_images(Path("photos"), class_images(50))
    sweep = ["run", "-m", "-cd", "mine", *FOLDER, "split=single", "augmentation=none", "optimizer=sgd"]
    sweep += ["trainer.max_epochs=6", "data.validation_fraction=0.2"]
    from_scratch = succeed(*sweep, "model.width=4", "preset=idle,good").out
    assert "can be the worse detector" in from_scratch
    assert "is the better one" not in from_scratch
    sweep += ["model=timm", "model.architecture=test_resnet", "model.weights=null", "model.size=32"]
    verdict, advice = succeed(*sweep, "preset=idle,good").out.splitlines()[-2:]
    assert "32 held-out images: preset=good 100.0%" in verdict
    assert verdict.endswith("preset=good is the better one.")
    succeed(*shlex.split(advice.partition(": oodlo ")[2]), "-cd", "mine")
    assert oodlo.load("bundle").classes == ["ant", "bee", "cat", "dog"]
    assert "cannot tell preset=alike from preset=good" in succeed(*sweep, "preset=alike,good").out
    assert "To export" not in succeed(*sweep, "preset=alike,good", "detector.epsilon=0,0.002").out
