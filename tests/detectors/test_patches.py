"""`preset=defects`, on a small transformer with random weights."""

import json
import os
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import onnxruntime
import pytest
import safetensors.torch
import torch
import transformers as hf
from PIL import Image
from sklearn.neighbors import NearestNeighbors
from support import TINY, ensemble_for, only, pixels, refused, results_in, scores_in, succeed, write_images

import oodlo
from oodlo.deploy.bundle import read_bundle
from oodlo.deploy.scorer import Scorer
from oodlo.detectors import NearestPatch
from oodlo.features.feature_store import FeatureStore
from oodlo.features.outputs import Outputs, PatchMap

DEFECTS = ["data=folder", "data.root=parts", "preset=defects", "model.architecture=model", "trainer.precision=32"]
DEFECTS += ["ood.test=[]", "report.figures=false"]
CORNER = np.s_[:10, -20:]  # At the edge of a wide image, which a crop would lose.


def part(seed, colour=(120, 120, 120), defect=False):
    image = pixels(40, 80, 3, seed=seed) // 16 + np.uint8(colour)
    if defect:
        image[CORNER] = (250, 20, 20)
    return image


def write_parts(folder, training, colour=(120, 120, 120)):
    mask = np.zeros((40, 80), np.uint8)
    mask[CORNER] = 255
    images = {f"train/good/{at}.png": part(at, colour) for at in range(training)}
    for at in range(8):
        images[f"test/good/{at}.png"] = part(1000 + at, colour)
        images[f"test/chip/{at}.png"] = part(2000 + at, colour, defect=True)
        images[f"ground_truth/chip/{at}_mask.png"] = mask
    write_images(Path(folder), images)


def write_model():
    torch.manual_seed(0)
    config = hf.Dinov2Config(hidden_size=16, num_hidden_layers=4, num_attention_heads=2, image_size=32, patch_size=8)
    hf.Dinov2Model(config).save_pretrained("model")
    hf.BitImageProcessor(size={"shortest_edge": 40}, crop_size={"height": 32, "width": 32}).save_pretrained("model")


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder := tmp_path_factory.mktemp("defects"))
        write_model()
        write_parts("parts", 60)
        passes, passed = [], FeatureStore._passed
        patch.setattr(FeatureStore, "_passed", lambda self, images: passes.append(len(images)) or passed(self, images))
        out = succeed("run", *DEFECTS, "report.figures=true").out
        succeed("export", *DEFECTS, "out=bundle")
    return folder, out, sum(passes)


def test_one_pass_finds_every_defect_and_where_it_is(home):
    folder, out, passes = home
    results = results_in(folder / "runs")
    assert passes == 60 + 8 + 8
    assert (results["defects"]["image_auroc"], results["members"][0]["epochs"]) == (100, 0)
    assert results["defects"]["sets"]["chip"]["auroc"] > 97
    assert "Accuracy" not in out
    assert "per-region overlap" in out
    assert only(folder.glob("runs/report/tables/*-pixels.csv"))


def test_the_score_is_that_of_a_plain_nearest_neighbour_search_without_held_out_images(home, monkeypatch):
    monkeypatch.chdir(home[0])
    ensemble, scorer = ensemble_for(*DEFECTS), Scorer(read_bundle(Path("bundle"), []), torch.device("cpu"), None)

    def patches(images):
        (stages,) = scorer.outputs(np.array(images), []).patches([-3, -2, -1])
        return torch.cat([torch.nn.functional.normalize(each, dim=3) for each in stages], dim=3).flatten(0, 2).numpy()

    search = NearestNeighbors(n_neighbors=6, metric="cosine").fit(
        patches(ensemble.dataset.train.images[ensemble.split[0]])
    )
    distances = search.kneighbors(patches(ensemble.dataset.ood["chip"].images))[0][:, -1].reshape(8, 16)
    np.testing.assert_allclose(scores_in("runs")["chip"], -distances.max(axis=1), atol=1e-4)
    assert len(safetensors.torch.load_file("bundle/detector.safetensors")["bank"]) == 16 * len(ensemble.split[0])


def test_a_patch_that_every_image_has_is_usual_though_the_bank_keeps_it_once():
    patches = 0.1 * torch.randn(61, 2, 2, 8, generator=torch.Generator().manual_seed(0)) + torch.eye(8)[0]
    patches[:, 0, 0], patches[60, 1, 1] = torch.eye(8)[1], torch.eye(8)[2]

    def outputs(rows):
        def fetch(_, kind):
            return [kind.draw([patches[rows]]) if isinstance(kind, PatchMap) else patches[rows]]

        return Outputs([[(0,)]], fetch, len(patches[rows]))

    detector = NearestPatch(stages=[0], k=5, bank_size=20, top_share=0.01)
    detector.fit(SimpleNamespace(training=lambda *_, **__: outputs(slice(60)), device="cpu"))
    (anomalies,) = detector.anomaly_maps(outputs([60]))
    assert anomalies[0, 0] == pytest.approx(0, abs=1e-6)
    assert anomalies[1, 1] > 0.7


def test_maps_lie_on_a_turned_wide_image_and_a_good_one_stays_calm(home):
    Path("new/line").mkdir(parents=True)
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.fromarray(np.rot90(part(5000, defect=True))).save("new/line/bad.png", exif=exif)
    Image.fromarray(part(5001)).save("new/good.png")
    bundle = home[0] / "bundle"
    succeed("predict", f"bundle={bundle}", "images=new", "maps=maps", "page=page.html", "out=rows.csv")
    bad, good = (np.asarray(Image.open(f"maps/{name}.png.map.png")).astype(int) for name in ("line/bad", "good"))
    assert bad.shape == (40, 80, 3)
    assert (bad[:5, -10:, 1] < 10).all()
    assert np.abs(bad[20:, :40] - part(5000)[20:, :40]).mean() < 10
    assert np.abs(good - part(5001)).mean() < 10
    assert "Its anomaly map" in Path("page.html").read_text()
    predictor = oodlo.load(bundle)
    maps = predictor.predict("new", maps=True, batch_size=1).maps
    assert (maps.shape, maps.dtype, predictor.predict("new").maps) == ((2, 32, 32), np.float32, None)
    assert np.unravel_index(maps[1].argmax(), (32, 32))[1] >= 24
    assert "lies among the images" in refused("predict", f"bundle={bundle}", "images=new", "maps=new/maps")


@pytest.mark.slow
def test_five_images_work_but_set_no_threshold():
    write_model()
    write_parts("parts", 5)
    out = succeed("run", *DEFECTS, "detector.bank_size=20").out
    assert results_in("runs")["ood"]["chip"]["auroc"] == 100
    assert "too few to set a threshold" in out
    assert "too few for tpr=0.95" in refused("export", *DEFECTS, "out=bundle")
    assert "are not all there" in refused("run", *DEFECTS, "detector.stages=[7]")
    assert "a positive k" in refused("run", *DEFECTS, "detector.k=0")


@pytest.mark.slow
def test_several_classes_of_good_parts_are_named_too():
    write_model()
    write_parts("parts/grey", 12)
    write_parts("parts/green", 12, (40, 160, 60))
    succeed("run", *DEFECTS, "calibration.folds=0", "recipe.min_epoch_images=500")
    results = results_in("runs")
    assert (results["accuracy"], results["defects"]["image_auroc"]) == (100, 100)
    assert set(results["defects"]["sets"]) == {"green_chip", "grey_chip"}


def test_a_detector_without_maps_says_which_has_them(runs):
    succeed("export", *TINY, "out=bundle")
    with pytest.raises(oodlo.OodloError, match="preset=defects"):
        oodlo.load("bundle").predict(pixels(1, 8, 8, 1), maps=True)


@pytest.mark.slow
def test_onnx_gives_the_bundles_maps(home, monkeypatch, tmp_path):
    monkeypatch.chdir(home[0])
    succeed("export", *DEFECTS, f"out={tmp_path}/bundle", "format=onnx")
    images = np.array(ensemble_for(*DEFECTS).dataset.ood["chip"].images)
    predictor = oodlo.load(tmp_path / "bundle")
    session = onnxruntime.InferenceSession(os.fspath(tmp_path / "bundle/detector.onnx"))
    maps, p_values = session.run(["map", "p_value"], {"images": images})
    expected = predictor.predict(images, maps=True)
    np.testing.assert_allclose(maps, expected.maps, atol=1e-4)
    np.testing.assert_allclose(p_values, expected.p_values)
    assert json.loads(session.get_modelmeta().custom_metadata_map["map_range"]) == list(predictor.map_range)


@pytest.mark.slow
def test_edited_masks_replace_the_results(home):
    shutil.copytree(home[0] / "parts", "parts")
    write_model()
    succeed("run", *DEFECTS, "calibration.folds=0")
    elsewhere = np.zeros((40, 80), np.uint8)
    elsewhere[-10:, :20] = 255
    write_images(Path("parts/ground_truth/chip"), {f"{at}_mask.png": elsewhere for at in range(8)})
    succeed("run", *DEFECTS, "calibration.folds=0")
    assert only(Path("runs").glob("ensembles/*/evaluations/*"))
    assert results_in("runs")["defects"]["sets"]["chip"]["auroc"] < 70
