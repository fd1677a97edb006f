"""`model=transformers`, against the library itself. Only two slow tests ask the hub for real weights."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import safetensors.torch
import torch
import transformers as hf
from PIL import Image
from support import (
    class_images,
    csv_rows,
    ensemble_for,
    finish,
    only,
    pixels,
    refused,
    start,
    succeed,
    write_files,
    write_images,
)

import oodlo
from oodlo.data.augmentation import to_float
from oodlo.features.extractor import FeatureExtractor
from oodlo.networks import Transformers
from oodlo.runner.steps.members import new_member
from oodlo.system.compute import Compute

SMALL = {"hidden_size": 16, "num_hidden_layers": 4, "num_attention_heads": 2, "image_size": 32, "patch_size": 8}
TOWER = SMALL | {"intermediate_size": 32}
TEXT = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1, "intermediate_size": 8}
CROPPED = {"size": {"shortest_edge": 40}, "crop_size": {"height": 32, "width": 32}}
SQUARE, BY_SHARE = {"size": {"height": 32, "width": 32}}, {"size": {"shortest_edge": 32}, "crop_pct": 0.8}
# Each as it is usually published, and its image processor.
MODELS = {
    "dinov2": lambda: (hf.Dinov2Model(hf.Dinov2Config(**SMALL)), hf.BitImageProcessor(**CROPPED)),
    "registers": lambda: (
        hf.Dinov2WithRegistersModel(hf.Dinov2WithRegistersConfig(**SMALL)),
        hf.BitImageProcessor(**CROPPED),
    ),
    "vit": lambda: (hf.ViTForImageClassification(hf.ViTConfig(**TOWER)), hf.ViTImageProcessor(**SQUARE)),
    "clip": lambda: (
        hf.CLIPModel(hf.CLIPConfig(vision_config=TOWER, text_config=TEXT)),
        hf.CLIPImageProcessor(**CROPPED),
    ),
    "siglip": lambda: (
        hf.SiglipModel(hf.SiglipConfig(vision_config=TOWER, text_config=TEXT)),
        hf.SiglipImageProcessor(**SQUARE),
    ),
    "resnet": lambda: (
        hf.ResNetForImageClassification(
            hf.ResNetConfig(embedding_size=8, hidden_sizes=[8, 16, 16, 32], depths=[1] * 4)
        ),
        hf.ConvNextImageProcessor(**BY_SHARE),
    ),
    "convnext": lambda: (
        hf.ConvNextForImageClassification(hf.ConvNextConfig(hidden_sizes=[8, 8, 16, 16], depths=[1] * 4)),
        hf.ConvNextImageProcessor(**BY_SHARE),
    ),
}
FOLDER = ["data=folder", "data.root=photos", "ood.test=[]", "report.figures=false", "trainer.precision=32"]
PHOTOS = [*FOLDER, "preset=photos", "model.architecture=model", "data.validation_fraction=0.3", "trainer.max_epochs=2"]
PHOTOS += ["recipe.min_epoch_images=500", "forecast.folds=2", "calibration.folds=1"]


def publish(name):
    torch.manual_seed(0)
    model, processor = MODELS[name]()
    for weights in model.parameters():
        weights.data += 0.1 * torch.randn_like(weights)
    model.save_pretrained("model")
    processor.save_pretrained("model")
    write_files(Path("model"), {"README.md": "---\nlicense: cc-by-nc-4.0\n---\n"})
    return model.eval().requires_grad_(False), processor


def assert_features_are_the_librarys(model, processor, *overrides):
    photos = {
        f"train/{label}/{at}.png": np.asarray(
            Image.fromarray(pixels(9, 9, 3, seed=ord(label) + 9 * at)).resize((400, 300))
        )
        for label in "ab"
        for at in range(2)
    }
    write_images(Path("photos"), photos | {"test/a/0.png": pixels(9, 9, 3)})
    ensemble = ensemble_for(*FOLDER, "model=transformers", "split=single", *overrides)
    extractor = FeatureExtractor(new_member(ensemble, 0), Compute(torch.device("cpu"), "32-true"))
    found = extractor.read(to_float(torch.tensor(ensemble.dataset.train.images[:1])), ["features"])["features"]
    vision = getattr(model, "vision_model", model.base_model)
    with torch.no_grad():
        theirs = vision(**processor(Image.open("photos/train/a/0.png"), return_tensors="pt"), output_hidden_states=True)
    pooled = theirs.last_hidden_state[:, 0] if theirs.pooler_output is None else theirs.pooler_output.flatten(1)
    assert torch.cosine_similarity(found[-1][:, :, 0], pooled) > 0.999
    second = theirs.hidden_states[2 if theirs.hidden_states[0].ndim == 4 else len(theirs.hidden_states) // 2]
    if second.ndim == 4:
        ours, positions = found[1], second.flatten(2).transpose(1, 2)
    else:
        tokens = getattr(vision, "layernorm", None) or vision.post_layernorm
        tokens, count = tokens(second).detach(), (ensemble.dataset.train.shape.height // vision.config.patch_size) ** 2
        has_token = tokens.shape[1] > count
        ours, positions = found[2 if has_token else 1], tokens[:, -count:]
        assert len(found) == (8 if has_token else 5)
        assert not has_token or torch.cosine_similarity(found[3][:, :, 0], tokens[:, 0]) > 0.999
    expected = torch.stack([positions.mean(dim=1), positions.std(dim=1, correction=0)], dim=2)
    assert (ours - expected).norm() < 0.02 * expected.norm()
    return ensemble


@pytest.mark.parametrize("name", MODELS)
def test_a_photo_gives_the_librarys_own_features(name):
    assert_features_are_the_librarys(*publish(name), "model.architecture=model")


@pytest.mark.parametrize("name", ["dinov2", "vit", "clip", "siglip"])
def test_a_transformer_takes_any_size_and_chosen_layers(name):
    publish(name)
    write_images(Path("photos"), class_images())
    ensemble = ensemble_for(*PHOTOS, "model.size=[48,24]", "model.layers=[2]")
    trunk = new_member(ensemble, 0)
    assert trunk.trunk[0].shapes[0] == (16, 2)
    assert len(trunk.trunk[0].shapes) == (2 if name == "siglip" else 3)
    assert "from 1 to 4" in refused("train", *PHOTOS, "model.layers=[5]")


@pytest.mark.slow
def test_the_preset_needs_its_folder_once_and_keeps_published_names_and_the_licence():
    publish("dinov2")
    write_images(Path("photos"), class_images(25))
    assert "non-commercial" in succeed("run", *PHOTOS).err
    succeed("export", *PHOTOS, "out=bundle")
    ensemble, published = ensemble_for(*PHOTOS), safetensors.torch.load_file("model/model.safetensors")
    shutil.move("model", "moved")
    assert ensemble_for(*PHOTOS, "model.architecture=moved").folder == ensemble.folder
    shutil.rmtree("moved")
    stored = safetensors.torch.load_file("bundle/member-0.safetensors")
    assert all(torch.equal(stored[f"trunk.0.body.network.model.{name}"], each) for name, each in published.items())
    manifest = Path("bundle/bundle.json").read_text()
    assert json.loads(manifest)["backbone"]["licence"] == "cc-by-nc-4.0"
    assert str(Path.cwd()) not in manifest
    with np.load(only(Path("runs").rglob("scores.npz"))) as scores:
        np.testing.assert_allclose(
            oodlo.load("bundle").predict(ensemble.dataset.test.images).scores, scores["id"], atol=0.01
        )


@pytest.mark.parametrize("classes", [("ant",), ("ant", "bee", "cat")])
@pytest.mark.slow
def test_the_preset_rejects_noise_and_exports_to_onnx(classes):
    publish("dinov2")
    write_images(Path("photos"), class_images(60, classes))
    succeed("train", *PHOTOS)
    succeed("export", *PHOTOS, "out=bundle", "format=onnx")
    images = np.concatenate(
        [list(class_images(10, classes, seed=1).values()), pixels(9, 8, 8, 3), np.zeros((1, 8, 8, 3), "u1")]
    )
    expected = oodlo.load("bundle").predict(images)
    assert expected.is_ood[-10:].all()
    assert expected.is_ood[:-10].mean() <= 0.3
    (scores,) = onnxruntime.InferenceSession("bundle/detector.onnx").run(["score"], {"images": images})
    np.testing.assert_allclose(scores, expected.scores, atol=0.01, rtol=1e-3)


@pytest.mark.slow
def test_it_can_be_fine_tuned():
    publish("vit")
    write_images(Path("photos"), class_images())
    overrides = [*FOLDER, "model=transformers", "model.architecture=model", "split=single", "trainer.max_epochs=1"]
    succeed("run", *overrides, "detector=blocks", "recipe.average_decay=0.5", "calibration.folds=0")
    before = new_member(ensemble_for(*overrides), 0).state_dict()
    after = safetensors.torch.load_file(only(Path("runs").rglob("weights.safetensors")))
    assert 0 < max((after[name] - before[name]).abs().max() for name in before if ".model." in name) < 1e-3


@pytest.mark.parametrize(("side", "size"), [(20, 24), (30, 32)])
def test_small_images_are_enlarged_only_so_far(side, size):
    publish("dinov2")
    write_images(
        Path("photos"),
        {name: np.asarray(Image.fromarray(each).resize((side, side))) for name, each in class_images().items()},
    )
    assert ensemble_for(*PHOTOS, "model.small_size=24").architecture.model.options["size"] == [size, size]


def test_a_config_can_name_no_code_and_no_kernel():
    publish("dinov2")
    write_images(Path("photos"), class_images())
    write_files(Path("model"), {"code.py": "open('ran', 'w')"})
    config = json.loads(Path("model/config.json").read_text())
    config |= {"auto_map": {"AutoModel": "code.Net", "AutoConfig": "code.Net"}}
    config |= dict.fromkeys(("attn_implementation", "_attn_implementation"), "somebody/kernel")
    network = Transformers(3, 2, "dinov2", config, (32, 32), "bicubic")  # As a bundle would ask for it.
    assert network.body.network.model.config._attn_implementation == "sdpa"
    Path("model/config.json").write_text(json.dumps(config | {"model_type": "mine"}))
    assert "is of the type mine" in refused("train", *PHOTOS)
    assert not Path("ran").exists()


def test_missing_weights_are_named_and_never_made_up():
    publish("dinov2")
    write_images(Path("photos"), class_images())
    state = safetensors.torch.load_file("model/model.safetensors")
    del state["layernorm.bias"]
    safetensors.torch.save_file(state, "model/model.safetensors")
    assert "It lacks: model.layernorm.bias" in refused("train", *PHOTOS)


@pytest.mark.parametrize("enabled", ["true", "false"])
def test_offline_the_error_says_how_to_bring_the_weights(monkeypatch, tmp_path, enabled):
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path / "empty"))
    write_images(Path("photos"), class_images())
    error = refused("run", *FOLDER, "preset=photos", f"download.enabled={enabled}")
    assert "hf download facebook/dinov2-small --local-dir DIR" in error


def online():
    """The environment of a process that may ask the hub."""
    return {name: value for name, value in os.environ.items() if name not in ("HF_HUB_OFFLINE", "OODLO_DOWNLOAD")}


@pytest.mark.parametrize("name", ["facebook/dinov2-small", "google/vit-base-patch16-224", "microsoft/resnet-50"])
@pytest.mark.slow
def test_real_weights_from_the_hub_give_the_librarys_features(name, monkeypatch):
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", False)
    overrides = [f"model.architecture={name}", "download.enabled=true"]
    write_images(Path("first"), class_images())
    pretraining = ensemble_for("data=folder", "data.root=first", "model=transformers", *overrides).pretraining
    assert (pretraining.licence, len(pretraining.revision), len(pretraining.sha256)) == ("apache-2.0", 40, 64)
    here = {"local_files_only": True, "revision": pretraining.revision}
    model = (hf.AutoModel if "dinov2" in name else hf.AutoModelForImageClassification).from_pretrained(
        name, use_kernels=False, **here
    )
    assert_features_are_the_librarys(model, hf.AutoImageProcessor.from_pretrained(name, **here), *overrides)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_manuals_commands_for_photos_run_as_they_are_shipped():
    write_images(Path("photos"), class_images(20))
    write_images(Path("new_photos"), class_images(3, seed=1) | {"noise.png": pixels(8, 8, 3)})
    example = (Path(__file__).parents[2] / "docs/deploy.md").read_text().split("```")[1]
    commands = [["run", "data=folder", "data.root=photos", "preset=photos"]]
    commands += [line.split()[1:] for line in example.splitlines() if line.startswith("oodlo ")]
    outcomes = [finish(start(*command, env=online())) for command in commands]
    assert [outcome.status for outcome in outcomes] == [0, 0, 0], outcomes
    assert "new class" in outcomes[0].out
    *known, noise = csv_rows("predictions.csv")
    assert [row["class"] for row in known] == [Path(row["path"]).parent.name for row in known]
    assert noise["is_ood"] == "true"


@pytest.mark.slow
@pytest.mark.exhaustive
def test_dinov2_fine_tunes_on_two_processes():
    publish("dinov2")
    write_images(Path("photos"), class_images(20))
    own = ["model=transformers", "model.architecture=model", "split=single", "recipe.batch_size=8"]
    outcome = finish(start("train", *FOLDER, *own, "trainer.max_epochs=2", "trainer.devices=2", "calibration.folds=0"))
    assert outcome.status == 0, outcome.err
    assert json.loads(only(Path().rglob("member.json")).read_text())["devices"] == 2
