"""`checkpoint.path=default`, against each library's own loop."""

from pathlib import Path

import numpy as np
import pytest
import timm
import torch
import transformers as hf
from PIL import Image
from support import as_input, classifiers_of, ensemble_for, pixels, refused, succeed, write_files, write_images

PUBLISHED = ["data=folder", "data.root=photos", "checkpoint.path=default", "ood.test=[]", "trainer.precision=32"]
TOWER = {"hidden_size": 16, "num_hidden_layers": 2, "num_attention_heads": 2, "image_size": 32, "patch_size": 8}


def our_logits(*overrides):
    succeed("train", *overrides)
    ensemble = ensemble_for(*overrides)
    with torch.no_grad():
        return classifiers_of(ensemble)[0](as_input(ensemble.dataset.test.images[:]))


def write_photos(classes, size):
    names = [f"{part}/{label}/{at}.png" for part in ("train", "test") for label in range(classes) for at in range(3)]
    coarse = (Image.fromarray(pixels(5, 5, 3, seed=seed)) for seed in range(len(names)))
    write_images(
        Path("photos"), {name: np.asarray(each.resize(size)) for name, each in zip(names, coarse, strict=True)}
    )
    return list(map(Image.open, sorted(Path("photos/test").rglob("*.png"))))


@pytest.mark.parametrize("size", [(20, 24), (300, 90)], ids=["small", "long"])
@pytest.mark.parametrize("name", ["vit", "resnet"])
@pytest.mark.slow
def test_a_classifier_of_transformers_keeps_its_final_layer_and_preprocessing(name, size):
    torch.manual_seed(0)
    if name == "vit":
        model = hf.ViTForImageClassification(hf.ViTConfig(**TOWER, intermediate_size=8, initializer_range=0.3))
        processor = hf.ViTImageProcessor(size={"height": 32, "width": 32})
    else:
        model = hf.ResNetForImageClassification(hf.ResNetConfig(embedding_size=8, hidden_sizes=[8, 16], depths=[1, 1]))
        processor = hf.ConvNextImageProcessor(size={"shortest_edge": 32}, crop_pct=0.8)
    model.eval().save_pretrained("model")
    processor.save_pretrained("model")
    with torch.no_grad():
        theirs = model(**processor(write_photos(2, size), return_tensors="pt")).logits
    ours = our_logits(*PUBLISHED, "model=transformers", "model.architecture=model")
    torch.testing.assert_close(ours, theirs, atol=0.01 * float(theirs.std()), rtol=0)


def test_a_network_without_a_published_classifier_for_the_data_is_refused():
    write_photos(3, (32, 32))
    assert "needs published weights" in refused("evaluate", *PUBLISHED)
    hf.ViTForImageClassification(hf.ViTConfig(**TOWER, intermediate_size=8)).save_pretrained("model")
    hf.ViTImageProcessor(size={"height": 32, "width": 32}).save_pretrained("model")
    error = refused("evaluate", *PUBLISHED, "model=transformers", "model.architecture=model")
    assert "no published classifier for these 3 classes" in error


@pytest.mark.slow
def test_timms_resnet_gives_the_logits_of_its_own_loop_on_real_photos(real_data, monkeypatch):
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", False)
    photos = sorted((real_data / "grocery/test").rglob("*.jpg"))[::150]
    names = [path.relative_to(real_data) for path in photos]
    lists = {"train": "absent.jpg 999\n" + "".join(f"absent.jpg {label}\n" for label in [*range(1000)] * 2)}
    lists |= dict.fromkeys(("val", "test"), "".join(f"{name} 0\n" for name in names))
    write_files(Path("data/benchmark_imglist/imagenet"), {f"{part}_imagenet.txt": text for part, text in lists.items()})
    overrides = ["data=openood_imagenet", f"files.list_root={real_data}", "ood.validation=null", *PUBLISHED[2:]]
    ours = our_logits(*overrides, "model=timm", "model.architecture=resnet50.a1_in1k", "download.enabled=true")
    network = timm.create_model("resnet50.a1_in1k", pretrained=True).eval()
    transform = timm.data.create_transform(**timm.data.resolve_model_data_config(network))
    with torch.no_grad():
        theirs = network(torch.stack([transform(Image.open(path).convert("RGB")) for path in photos]))
    torch.testing.assert_close(ours, theirs, atol=1e-3, rtol=0)
