"""A CLIP and a SigLIP with random weights, against transformers' own computation."""

import math
from pathlib import Path

import numpy as np
import pytest
import tokenizers
import torch
import transformers as hf
from PIL import Image
from safetensors.torch import load_file
from support import class_images, ensemble_for, refused, succeed, write_images

import oodlo
from oodlo.detectors import NegLabel
from oodlo.features.outputs import FINAL_LAYERS, Outputs
from oodlo.networks.zero_shot import least_alike

CLASSES = ["ant", "bee", "cat", "dog"]
OTHERS = [f"word{number}" for number in range(40)]
WORDS = ["[PAD]", "a", "photo", "of", *CLASSES, *OTHERS, "[END]"]
TOWER = {"hidden_size": 16, "num_hidden_layers": 2, "num_attention_heads": 2, "intermediate_size": 16}
TEXT = TOWER | {"vocab_size": len(WORDS), "max_position_embeddings": 8, "eos_token_id": len(WORDS) - 1}
KEYS = ["data=folder", "data.root=photos", "preset=zero_shot", "model.architecture=model", "ood.test=[]"]
KEYS += ["report.figures=false", "trainer.precision=32", "data.validation_fraction=0.4"]


def publish(kind):
    torch.manual_seed(0)
    towers = {"vision_config": TOWER | {"image_size": 16, "patch_size": 8}, "text_config": TEXT}
    if kind == "clip":
        model = hf.CLIPModel(hf.CLIPConfig(**towers, projection_dim=12))
        processor = hf.CLIPImageProcessor(size={"shortest_edge": 16}, crop_size={"height": 16, "width": 16})
    else:
        model = hf.SiglipModel(hf.SiglipConfig(**towers))
        processor = hf.SiglipImageProcessor(size={"height": 16, "width": 16})
    words = tokenizers.Tokenizer(tokenizers.models.WordLevel({word: at for at, word in enumerate(WORDS)}, "[PAD]"))
    words.pre_tokenizer = tokenizers.pre_tokenizers.Whitespace()
    words.post_processor = tokenizers.processors.TemplateProcessing("$A [END]", None, [("[END]", len(WORDS) - 1)])
    tokenizer = hf.PreTrainedTokenizerFast(tokenizer_object=words, pad_token="[PAD]")
    for part in (model, processor, tokenizer):
        part.save_pretrained("model")
    write_images(Path("photos"), {name: each.repeat(2, 0).repeat(2, 1) for name, each in class_images(20).items()})
    return model.eval(), processor, tokenizer


@pytest.mark.parametrize("kind", ["clip", pytest.param("siglip", marks=pytest.mark.slow)])
def test_mcm_is_transformers_own_computation_and_a_bundle_has_no_text_tower(kind):
    model, processor, tokenizer = publish(kind)
    oodlo.run(KEYS)
    frame = oodlo.predictions()
    texts = tokenizer(
        [f"a photo of a {name}" for name in CLASSES], padding="max_length", max_length=8, return_tensors="pt"
    )
    with torch.no_grad():
        theirs = model(texts["input_ids"], **processor(list(map(Image.open, frame["path"])), return_tensors="pt"))
    expected = (theirs.image_embeds @ theirs.text_embeds.T).softmax(dim=1).amax(dim=1)
    np.testing.assert_allclose(frame["score"], expected, atol=1e-6)
    np.testing.assert_allclose(frame["confidence"], theirs.logits_per_image.softmax(dim=1).amax(dim=1), atol=1e-5)

    Path("words.txt").write_text("\n".join(OTHERS))
    overrides = ["model.architecture=model", "model.negatives=words.txt", "trainer.precision=32"]
    detector = oodlo.fit("photos", preset="zero_shot", detector="neglabel", overrides=overrides)
    detector.save("bundle")
    succeed("export", *KEYS, "out=mcm", "tpr=0.9")
    Path("model").rename("gone")
    assert not any("text" in key for path in Path("bundle").glob("member*") for key in load_file(path))
    np.testing.assert_allclose(oodlo.load("mcm").predict(list(frame["path"])).scores, expected, atol=1e-6)
    np.testing.assert_allclose(
        oodlo.load("bundle").predict("photos").scores, detector.predict("photos").scores, atol=1e-5
    )


def test_fit_sets_the_threshold_on_all_but_one_image_of_each_class():
    publish("clip")
    for path in Path("photos").glob("*/*.png"):
        if int(path.stem) >= 6:
            path.unlink()
    detector = oodlo.fit("photos", preset="zero_shot", overrides=["model.architecture=model", "trainer.precision=32"])
    assert "Calibration images: 20\n" in str(detector)


def test_codes_for_names_are_refused_with_the_way_to_give_real_ones():
    publish("clip")
    Path("photos/dog").rename("photos/n02084071")
    assert "model.class_names" in refused("run", *KEYS)
    assert "not trained" in refused("run", *KEYS, "loss=uniform")
    assert "{}" in refused("run", *KEYS, "model.prompt=a photo")
    named = [*KEYS, "model.class_names=[ant,bee,cat,dog]", "model.prompt=a {}"]
    assert "model.negatives" in refused("run", *named, "detector=neglabel")


def test_a_folders_name_becomes_words():
    publish("clip")
    plan = ensemble_for(*KEYS, "model.class_names=[SeaLake,soy-milk,sea_lion,iPhone]")
    assert plan.prompts[0] == [f"a photo of a {name}" for name in ("Sea Lake", "soy milk", "sea lion", "iPhone")]


def test_neglabel_by_hand():
    known = torch.tensor([[1.0, 0.0]])
    angles = torch.linspace(0, math.pi, 14)
    candidates = torch.stack([angles.cos(), angles.sin()], dim=1)
    assert torch.equal(least_alike(candidates, known), candidates[[13, 12]])
    detector = NegLabel(temperature=0.5)
    detector.load_state({"negatives": torch.tensor([[[0.0, 1.0]], [[-1.0, 0.0]]])})
    layer = torch.tensor([[100.0, 0.0, 0.0]])
    outputs = Outputs([[(0,)]], lambda _, kind: [layer if kind == FINAL_LAYERS else known], 1)
    assert detector.score(outputs).item() == pytest.approx((1 / (1 + math.exp(-2)) + 1 / (1 + math.exp(-4))) / 2)
