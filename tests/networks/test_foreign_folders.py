"""All that a model's folder says is obeyed. The library's own processor and forward pass are the oracles."""

import json
from pathlib import Path

import numpy as np
import pytest
import timm
import torch
import transformers as hf
from PIL import Image
from support import class_images, ensemble_for, pixels, refused, untrained, write_images

from oodlo import OodloError
from oodlo.data.files.pixels import to_pixels
from oodlo.data.images import Preparation, Shape
from oodlo.networks import Timm, Transformers
from oodlo.networks.features import Features

TOWER = {"hidden_size": 16, "num_hidden_layers": 2, "num_attention_heads": 2, "image_size": 32, "patch_size": 8}
FOLDER = ["data=folder", "data.root=photos", "ood.test=[]", "model=transformers", "model.architecture=model"]
PUBLISHED = [*FOLDER, "checkpoint.path=default"]


def save(network, **processor):
    network.save_pretrained("model")
    settings = {"image_processor_type": "ViTImageProcessor", "size": 32} | processor
    Path("model/preprocessor_config.json").write_text(json.dumps(settings))
    write_images(Path("photos"), class_images(5))


def vit(*labels):
    return hf.ViTForImageClassification(hf.ViTConfig(**TOWER, intermediate_size=8, id2label=dict(enumerate(labels))))


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"do_rescale": False, "image_mean": [120, 110, 100], "image_std": 60},
        {"rescale_factor": 1 / 127.5, "do_normalize": False},
        {"image_processor_type": "ConvNextImageProcessor"},
        {"image_processor_type": "CLIPImageProcessor", "size": 40, "crop_size": 32},
    ],
)
def test_a_processors_own_defaults_count(settings, caplog):
    save(vit("a", "b"), **settings)
    inputs = Transformers.describe(False, "model").inputs
    photo = Image.fromarray(pixels(5, 5, 3)).resize((90, 60), Image.Resampling.BICUBIC)
    how = Preparation(Shape(*inputs.size, 3), inputs.interpolation, inputs.crop_fraction, squash=inputs.squash)
    theirs = hf.AutoImageProcessor.from_pretrained("model")(photo)["pixel_values"][0].permute(1, 2, 0).numpy()
    np.testing.assert_allclose(to_pixels(photo, how) / 255, theirs * inputs.deviation + inputs.mean, atol=0.02)
    assert "Warning" not in caplog.text


def test_a_processor_that_does_more_is_named(caplog):
    save(vit("a", "b"), image_processor_type="MobileViTImageProcessor", crop_size=32, do_normalize=False)
    Transformers.describe(False, "model")  # It exchanges red and blue.
    assert "does more than scale" in caplog.text


def test_the_whole_processor_of_transformers_5():
    save(vit("a", "b"))
    Path("model/preprocessor_config.json").unlink()
    images = hf.CLIPImageProcessor(size={"shortest_edge": 40}, crop_size={"height": 32, "width": 32})
    hf.CLIPProcessor(images, hf.CLIPTokenizer()).save_pretrained("model")
    assert Transformers.describe(False, "model").inputs.crop_fraction == 0.8


@pytest.mark.parametrize(
    ("labels", "order"),
    [("dog ant bee cat", (3, 0, 1, 2)), ("Bee Ant Cat Dog", (1, 0, 2, 3)), ("n1 n2 n3 n4", (0, 1, 2, 3))],
)
def test_id2label_orders_the_logits(labels, order):
    save(vit(*labels.split()))
    assert ensemble_for(*PUBLISHED).kept == (order,)
    assert ensemble_for(*PUBLISHED, "checkpoint.classes=[cat,dog,ant,bee]").kept == ((2, 3, 0, 1),)


def test_labels_that_nearly_fit_in_another_order_are_refused():
    save(vit("bee", "ant", "cat", "hound"))
    assert "checkpoint.classes" in refused("evaluate", *PUBLISHED)


def test_a_classifier_that_is_not_supported_is_refused_for_that_reason():
    save(hf.Dinov2ForImageClassification(hf.Dinov2Config(**TOWER, num_labels=4)))
    assert "cannot take the classifier of a dinov2" in refused("evaluate", *PUBLISHED)


def test_a_size_is_rounded_up_to_whole_patches(caplog):
    save(vit("a", "b"))
    assert ensemble_for(*FOLDER, "model.size=[20,24]").architecture.model.options["size"] == [24, 24]
    assert "no multiple of the backbone's patch size, 8" in caplog.text
    assert ensemble_for(*FOLDER, "model.size=20", "+quirks=[partial_patches]").architecture.model.options["size"] == [
        20,
        20,
    ]
    with pytest.raises(OodloError, match="from 1 to 4096"):
        ensemble_for(*FOLDER, "model.size=22400")


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["deit_tiny_distilled_patch16_224", "levit_128s", "efficientformer_l1", "repvit_m0_9", "efficientvit_m0"]
)
@pytest.mark.exhaustive
def test_timms_classifiers_of_several_layers(name):
    torch.manual_seed(0)
    theirs, images = timm.create_model(name, num_classes=5), torch.randn(4, 3, 224, 224)
    for key, weights in theirs.named_parameters():
        weights.data += 0.1 * torch.randn_like(weights) * ("head" in key)
    ours = Timm(3, 5, name, [224, 224], "bicubic", **Timm.describe(False, name).classifier_options)
    with torch.no_grad():
        for _ in range(20):
            theirs(images)  # For its BatchNorm's statistics.
        ours.load_whole(theirs.eval().state_dict(), "x")
        torch.testing.assert_close(ours.eval()(images), theirs(images), atol=1e-3, rtol=1e-3)


@pytest.mark.slow
def test_register_tokens_are_no_patches():
    model = {"_target_": "oodlo.networks.Timm", "architecture": "vit_small_patch16_dinov3", "interpolation": "bicubic"}
    member = untrained(model | {"size": [64, 64], "resized": True}, [(0, 1)], (64, 64, 3), feature_layer="auto")
    features = Features(with_stages=True, with_patches=True)
    member(torch.rand(1, 3, 64, 64), [features])
    assert {patches[0].numel() for patches in features.patches} == {4 * 4 * 384}
