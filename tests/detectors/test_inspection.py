"""`preset=inspection`, on a small transformer with random weights."""

import json
import os
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch
import transformers as hf
from PIL import Image, ImageFilter
from support import ensemble_for, only, pixels, refused, results_in, scores_in, succeed, write_images

import oodlo
from oodlo.data.files.summary import _scaling
from oodlo.networks.backbone import Body

INSPECTION = ["data=folder", "data.root=parts", "preset=inspection", "model.architecture=model", "trainer.precision=32"]
INSPECTION += ["report.figures=false", "model.patches=32", "detector.parts.patches.fit_patches=480"]
INSPECTION += ["detector.parts.patches.rank=40", "ood.noise_images=2"]
TILED = [*INSPECTION, "model.tiles=6"]
SPECK = np.s_[20:26, 200:206]


def part(seed, speck=False):
    """Four times as wide as it is high, with a fine grain."""
    image = np.repeat(pixels(64, 256, 1, seed=seed) // 8, 3, axis=2) + np.uint8([130, 110, 90])
    if speck:
        image[SPECK] = (0, 0, 255)
    return image


def write_inputs():
    torch.manual_seed(0)
    config = hf.Dinov2Config(hidden_size=16, num_hidden_layers=4, num_attention_heads=2, image_size=32, patch_size=8)
    hf.Dinov2Model(config).save_pretrained("model")
    hf.BitImageProcessor(size={"shortest_edge": 40}, crop_size={"height": 32, "width": 32}).save_pretrained("model")
    mask = np.zeros((64, 256), np.uint8)
    mask[SPECK] = 255
    images = {f"train/good/{at}.png": part(at) for at in range(60)}
    for at in range(6):
        images[f"test/good/{at}.png"] = part(1000 + at)
        images[f"test/speck/{at}.png"] = part(2000 + at, speck=True)
        images[f"ground_truth/speck/{at}.png"] = mask
    write_images(Path("parts"), images)


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """A run with tiles, its bundle, what it said, and how many tiles each command passed through the backbone."""
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder := tmp_path_factory.mktemp("inspection"))
        write_inputs()
        passes, forward = [], Body.forward

        def counting(self, images, features=None):
            passes.append(len(images))
            return forward(self, images, features)

        counting.__module__ = forward.__module__
        patch.setattr(Body, "forward", counting)
        outcome = succeed("run", *TILED)
        counts = [sum(passes)]
        succeed("export", *TILED, "out=bundle")
    return folder, outcome, [*counts, sum(passes) - counts[0]]


def test_it_says_which_size_it_chose_and_finds_the_specks(home):
    folder, outcome, _ = home
    assert "Images of 256×64 are shrunk 1.3 times, to 200×48" in outcome.err
    assert "150 patches of 8 pixels, in 6 tiles" in outcome.err
    assert "In 6 of the 6 masks, the defect is smaller than a patch" in outcome.out
    assert "model.tiles" in outcome.out
    results = results_in(folder / "runs")
    assert results["defects"]["image_auroc"] == 100
    assert results["defects"]["pixels"]["auroc"] > 99


def test_only_calibration_images_pass_twice_and_only_a_sample_of_patches_is_cached(home):
    folder, _, (run, export) = home
    calibration = results_in(folder / "runs")["acceptance"]["calibration_images"]
    building = 12  # Example images, to learn the shapes.
    assert 0 <= run - 6 * (60 + calibration + 12 + 3 * 2) <= building
    assert export <= building
    cached = sum(path.stat().st_size for path in (folder / "runs/cache/features").rglob("*"))
    assert cached < 60 * 150 * 48 * 4 / 10


def test_the_bundle_gives_the_runs_scores_and_its_maps_are_on_their_scale(home):
    found = oodlo.load(home[0] / "bundle").predict(home[0] / "parts/test/speck", maps=True, batch_size=4)
    np.testing.assert_allclose(found.scores, scores_in(home[0] / "runs")["speck"], atol=1e-5)
    assert (found.maps.max(axis=(1, 2)) > -0.7 * found.scores).all()


def encloses_the_speck(box, scale=1):
    left, top, right, bottom = np.array(box) / scale
    return 180 <= left <= 201 and 205 <= right <= 226 and top <= 21 and 25 <= bottom <= 46


def test_regions_are_in_the_pixels_of_the_upright_original(home):
    Path("new").mkdir()
    exif = Image.Exif()
    exif[0x0112] = 6
    large = part(5000, speck=True).repeat(16, axis=0).repeat(16, axis=1)  # So that it is decoded at a fraction.
    Image.fromarray(np.rot90(large)).save("new/bad.jpg", exif=exif, quality=98, subsampling=0)
    Image.fromarray(part(1000)).save("new/good.png")
    bundle = home[0] / "bundle"
    succeed("predict", f"bundle={bundle}", "images=new", "maps=maps", "masks=true", "page=page.html", "out=rows.jsonl")
    bad, good = map(json.loads, Path("rows.jsonl").read_text().splitlines())
    assert (good["is_ood"], good["regions"]) == (False, [])
    *box, peak = bad["regions"][0].values()
    assert encloses_the_speck(box, 16)
    assert "from ({}, {}) to ({}, {})".format(*box) in Path("page.html").read_text()
    mask = Image.open("maps/bad.jpg.mask.png")
    assert (mask.size, set(np.unique(mask))) == ((4096, 1024), {0, 255})
    assert mask.getpixel((203 * 16, 23 * 16))
    assert Image.open("maps/good.png.mask.png").getbbox() is None
    predictor = oodlo.load(bundle)
    assert peak > -predictor.threshold
    for given in (part(5000, speck=True), Image.fromarray(part(5000, speck=True))):
        assert encloses_the_speck(only(predictor.predict([given]).regions)[0, :4])
    assert "Add maps=DIR" in refused("predict", f"bundle={bundle}", "images=new", "masks=true")


def test_a_broken_camera_is_flagged_as_a_whole(home):
    blurred = Image.fromarray(part(1000)).filter(ImageFilter.GaussianBlur(3))
    grey = Image.fromarray(pixels(64, 256, seed=1))
    frames = [
        blurred,
        grey,
        pixels(64, 256, 3),
        pixels(64, 256, 3) // 64,
        *np.full((2, 64, 256, 3), [[[[0]]], [[[255]]]], np.uint8),
    ]
    found = oodlo.load(home[0] / "bundle").predict(frames)
    assert found.is_ood.all()
    assert [each[:, :4].tolist() for each in found.regions] == [[[0, 0, 256, 64]]] * len(frames)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_onnx_gives_the_bundles_scores_and_maps(home, monkeypatch, tmp_path):
    monkeypatch.chdir(home[0])
    succeed("export", *TILED, f"out={tmp_path}/bundle", "format=onnx")
    images = np.array(ensemble_for(*TILED).dataset.ood["speck"].images)
    images[0] = 0
    predictor = oodlo.load(tmp_path / "bundle")
    session = onnxruntime.InferenceSession(os.fspath(tmp_path / "bundle/detector.onnx"))
    scores, maps = session.run(["score", "map"], {"images": images})
    expected = predictor.predict(images, maps=True)
    np.testing.assert_allclose(scores, expected.scores, atol=1e-4)
    np.testing.assert_allclose(maps, expected.maps, atol=1e-4)
    assert json.loads(session.get_modelmeta().custom_metadata_map["map_threshold"]) == -predictor.threshold


@pytest.mark.slow
@pytest.mark.parametrize(
    "more",
    [
        ["model.size=[32,128]", "model.tiles=3"],
        ["preset=defects", "model.tiles=4"],
        ["model=timm", "model.architecture=test_resnet", "model.weights=null", "model.tiles=2"],
        ["model=timm", "model.architecture=test_vit", "model.weights=null", "model.tiles=2"],
    ],
    ids=["a given size", "preset=defects", "convolutions", "a network of a fixed size"],
)
def test_tiles_work_with_other_sizes_presets_and_backbones(more):
    write_inputs()
    own = [each for each in INSPECTION if not each.startswith("detector.")]
    succeed("run", *own, "calibration.folds=0", "ood.test=[]", *more)
    assert ensemble_for(*own, *more).architecture.tiling.count > 1
    assert results_in("runs")["defects"]["pixels"]["auroc"] > 80


@pytest.mark.slow
def test_one_call_fits_it_on_an_array():
    write_inputs()
    own = [each for each in INSPECTION if each.startswith(("model.", "trainer."))]
    detector = oodlo.fit(np.stack([part(at) for at in range(70)]), preset="inspection", overrides=own)
    assert detector.image_shape == (16, 80, 3)
    assert detector.predict([part(99, speck=True)]).is_ood.all()


@pytest.mark.parametrize("bad", ["model.tiles=0", "model.tiles=true", "model.tiles=[2,2]", "model.patches=1.5"])
def test_a_bad_budget_is_refused(home, monkeypatch, bad):
    monkeypatch.chdir(home[0])
    assert bad.partition("=")[0] in refused("run", *INSPECTION, bad)


@pytest.mark.parametrize(
    ("shrinking", "words"),
    [(2.5, "shrunk 2.5 times,"), (0.8, "enlarged 1.2 times,"), (0.98, "brought")],
)
def test_a_scale_of_about_one_is_not_called_a_change(shrinking, words):
    assert _scaling(shrinking) == words
