"""`oodlo.fit`, against `oodlo export` and pytorch-ood."""

import copy
import io
import json
import logging
import os
import pickle
import random
import threading
from http.client import HTTPConnection
from http.server import ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from pytorch_ood.detector import EnergyBased, MaxSoftmax
from support import class_images, pixels, png, succeed, write_images
from torch import nn
from torch.utils.data import DataLoader, TensorDataset
from torchvision.datasets import ImageFolder
from torchvision.transforms import ToTensor

import oodlo
import oodlo.runner.fit  # Before any test, as importing rich draws a random number.
from oodlo import OodloError
from oodlo.features.feature_store import FeatureStore
from oodlo.runner.steps import ensembles

SMALL = ["model=timm", "model.architecture=test_resnet", "model.weights=null", "model.size=8", "trainer.max_epochs=1"]
SMALL += ["recipe.min_epoch_images=100", "data.validation_fraction=0.3", "calibration.folds=0", "trainer.precision=32"]
SMALL += ["split.k=2", "trunk.frozen.blocks=null", "detector=cosine"]
BY_PATH = class_images(24)
IMAGES, NAMES = np.stack(list(BY_PATH.values())), [name.partition("/")[0] for name in BY_PATH]
NEW = np.stack(list(class_images(10, seed=1).values()))


def fit(*data, more=(), **options):
    return oodlo.fit(*data, overrides=[*SMALL, *more], **options)


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    home = tmp_path_factory.mktemp("fitted")
    write_images(home / "photos", BY_PATH)
    return fit(home / "photos", more=[f"paths.cache={home / 'cache'}"])


def global_state():
    generators = torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()  # noqa: NPY002
    loggers = [(each.level, list(each.handlers)) for each in map(logging.getLogger, (None, "oodlo"))]
    return generators, loggers, dict(os.environ), torch.get_num_threads(), torch.is_grad_enabled(), Path.cwd()


@pytest.mark.slow
def test_without_native_bfloat16_the_threshold_is_that_of_float32(monkeypatch):
    monkeypatch.setattr("oodlo.system.compute.has_native_bfloat16", lambda _device: False)
    predictor = fit(IMAGES, NAMES, more=["scoring.precision=bf16-mixed"])
    predictor.save("saved")
    assert predictor.threshold == oodlo.load("saved", precision="32-true").threshold
    assert predictor.threshold != oodlo.load("saved", precision="bf16-mixed").threshold


@pytest.mark.parametrize("precision", ["32", pytest.param("bf16-mixed", marks=pytest.mark.slow)])
def test_it_saves_the_bundle_of_export_and_leaves_nothing_behind(precision):
    write_images(Path("photos"), BY_PATH)
    more, before = ["calibration.folds=1", f"scoring.precision={precision}"], global_state()
    predictor = fit("photos", more=more)
    assert global_state() == before
    assert [path.name for path in Path().iterdir()] == ["photos"]
    predictor.save("saved")
    own = ["data=folder", "data.root=photos", "preset=photos", *SMALL, *more, "data.test_fraction=0"]
    succeed("train", *own), succeed("export", *own, "out=exported")
    for path in Path("exported").iterdir():
        assert Path("saved", path.name).read_bytes() == path.read_bytes(), path.name
    np.testing.assert_array_equal(predictor.predict(NEW).p_values, oodlo.load("exported").predict(NEW).p_values)


@pytest.mark.parametrize("kind", ["arrays", "folder of PIL", "floats", "PIL", "paths"])
def test_every_kind_of_data_gives_the_scores_of_its_folder(fitted, kind):
    write_images(Path("photos"), BY_PATH)
    data = {
        "arrays": (IMAGES, NAMES),
        "folder of PIL": (ImageFolder("photos"),),
        "floats": (DataLoader(ImageFolder("photos", ToTensor())),),
        "PIL": ([(Image.fromarray(image), name) for image, name in zip(IMAGES, NAMES, strict=True)],),
        "paths": ([f"photos/{name}" for name in BY_PATH], NAMES),
    }[kind]
    predictor = fit(*data)
    new = torch.tensor(NEW).permute(0, 3, 1, 2) / 255 if kind == "floats" else NEW
    assert predictor.classes == ["ant", "bee", "cat", "dog"]
    np.testing.assert_allclose(predictor.predict(new).scores, fitted.predict(NEW).scores, atol=1e-5)


def test_each_image_passes_once_at_most_and_clean_knows_the_cache(monkeypatch):
    passed, run = [], FeatureStore._passed
    monkeypatch.setattr(FeatureStore, "_passed", lambda self, images: passed.append(len(images)) or run(self, images))
    fit(IMAGES, NAMES)
    assert sum(passed) == 96
    passed.clear()
    fit(np.concatenate([IMAGES, pixels(10, 8, 8, 3)]), [*NAMES, *["eel"] * 10])
    assert sum(passed) == 10
    assert "Freed 0.0" not in succeed("clean").out.splitlines()[-1]


def test_the_summary_and_the_table_of_thresholds(fitted):
    rejects = pixels(30, 8, 8, 3)
    table = fitted.thresholds(NEW, rejects)
    assert table["tpr"].tolist() == [0.8, 0.9, 0.95]
    for row in table.itertuples():
        assert row.accepted == pytest.approx(1 - fitted.predict(NEW, tpr=row.tpr).is_ood.mean())
        assert row.caught == pytest.approx(fitted.predict(rejects, tpr=row.tpr).is_ood.mean())
    found = fitted.predict(np.concatenate([NEW, rejects]))
    np.testing.assert_array_equal(found.is_ood, found.scores < fitted.threshold)
    for words in ("4 classes: ant, bee", "95%", f"Calibration images: {round(1 / found.p_values.min()) - 1}"):
        assert words in str(fitted)


def test_a_detector_pickles_with_its_summary(fitted):
    again = pickle.loads(pickle.dumps(fitted))
    np.testing.assert_array_equal(again.predict(NEW).p_values, fitted.predict(NEW).p_values)
    assert str(again) == str(fitted)
    assert f"Held-out accuracy: {fitted.accuracy:.1f}%" in str(fitted)
    assert "Forecast AUROC" in str(fitted)


def test_it_builds_the_backbone_once_and_leaves_no_image_in_a_cache_that_it_cannot_make(monkeypatch):
    built, build = [], ensembles.build_backbone
    monkeypatch.setattr(ensembles, "build_backbone", lambda *given: built.append(given) or build(*given))
    Path("file").touch()
    monkeypatch.setenv("OODLO_CACHE", "file/cache")
    fit(IMAGES, NAMES, more=["calibration.folds=1"]).predict(NEW)
    assert len(built) == 1


@pytest.mark.slow
def test_auto_keeps_the_more_accurate_preset_and_few_images_still_give_a_threshold():
    tiny = ["model=timm", "model.architecture=test_resnet", "model.weights=null", "model.size=8", "detector=cosine"]
    tiny += ["recipe.min_epoch_images=100", "trainer.max_epochs=2", "calibration.folds=0"]
    each = {name: oodlo.fit(IMAGES, NAMES, preset=name, overrides=tiny) for name in ("photos", "finetune", "auto")}
    best = max(("photos", "finetune"), key=lambda name: each[name].accuracy)
    assert f'Chose preset="{best}"' in str(each["auto"])
    np.testing.assert_array_equal(each["auto"].predict(NEW).scores, each[best].predict(NEW).scores)
    assert ('Try preset="auto"' in repr(each["finetune"])) == (each["finetune"].accuracy < 90)


def test_bytes_and_open_files(fitted):
    Path("a.png").write_bytes(png(NEW[0]))
    with Path("a.png").open("rb") as file:
        found = fitted.predict([png(NEW[0]), io.BytesIO(png(NEW[0])), file, b"no image"], skip_unreadable=True)
    np.testing.assert_allclose(found.scores, fitted.predict(NEW[:1]).scores[0], atol=1e-6)
    assert (found.paths.tolist(), len(found.skipped), len(fitted.predict(png(NEW[0])))) == (["0", "1", "a.png"], 1, 1)


@pytest.mark.slow
def test_calibration_images_a_forecast_and_good_parts_without_labels():
    predictor = fit(IMAGES, NAMES, calibration=NEW, forecast=True, tpr=0.9, more=["data.validation_fraction=0.1"])
    assert (predictor.tpr, predictor.predict(NEW).is_ood.sum()) == (0.9, 3)
    assert "AUROC" in str(predictor)
    predictor.save("bundle")
    assert oodlo.load("bundle").threshold == predictor.threshold
    write_images(Path("parts"), {f"{at}.png": image for at, image in enumerate(IMAGES)})
    for data in (IMAGES, "parts"):
        assert fit(data, preset="defects", more=["split.k=1"]).classes == ["good"]


class Net(nn.Module):
    def __init__(self):
        super().__init__()
        self.block = nn.Sequential(nn.Conv2d(3, 4, 3), nn.BatchNorm2d(4), nn.ReLU(), nn.Dropout())
        self.fc = nn.Linear(4 * 36, 5)

    def forward(self, images):
        return self.fc(self.block(images).view(len(images), -1))


def normalised(images):
    return (torch.tensor(images).permute(0, 3, 1, 2).contiguous() - 100.0) / 30


TRAIN = TensorDataset(normalised(IMAGES), torch.arange(96) // 24)


@pytest.mark.parametrize(("detector", "theirs"), [("energy", EnergyBased), (MaxSoftmax, MaxSoftmax)])
def test_a_live_model_gives_pytorch_oods_scores_and_is_left_as_it_was(detector, theirs, capsys):
    model, new = Net(), normalised(NEW)
    before = copy.deepcopy(model.state_dict())
    predictor = oodlo.fit(TRAIN, model=model, detector=detector, calibration=new)
    assert "Warning" not in capsys.readouterr().err
    assert model.training
    assert all(weights.requires_grad for weights in model.parameters())
    torch.testing.assert_close(model.state_dict(), before)
    found = predictor.predict(DataLoader(TensorDataset(new, torch.zeros(40)), 7))
    np.testing.assert_allclose(found.scores, -theirs(model.eval())(new).detach(), atol=1e-5)
    np.testing.assert_array_equal(found.labels, model(new).argmax(dim=1))
    assert found.is_ood.sum() == 1


@pytest.mark.parametrize("detector", [None, "knn", "paper", "vim"])
def test_the_bundle_of_a_live_model_opens_with_a_new_one(detector):
    new, more = normalised(NEW), {"vim": ["detector.d=3"], "knn": ["detector.k=3"]}.get(detector, [])
    predictor = oodlo.fit(*TRAIN.tensors, model=Net(), detector=detector, overrides=more)
    predictor.save("bundle")
    assert {path.suffix for path in Path("bundle").iterdir()} == {".json", ".safetensors"}
    np.testing.assert_array_equal(oodlo.load("bundle", model=Net()).predict(new).scores, predictor.predict(new).scores)
    for model, cause in ((None, r"model=Net"), (nn.Linear(2, 2), "do not fit")):
        with pytest.raises(OodloError, match=cause):
            oodlo.load("bundle", model=model)
    with pytest.raises(OodloError, match="Apply the transform"):
        predictor.predict(NEW)


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        ((IMAGES[:1], ["a"]), {}, "1 image"),
        ((IMAGES,), {}, "no labels"),
        ((IMAGES, NAMES[1:]), {}, "as many labels"),
        ((IMAGES * 1.0, NAMES), {}, "range is not known"),
        ((IMAGES[::8], NAMES[::8]), {"overrides": SMALL}, "too few"),
        ((TRAIN,), {"model": nn.Linear(3, 3)}, "The model fails on a batch"),
        ((TRAIN,), {"model": nn.Identity()}, "not logits"),
        ((TRAIN,), {"model": nn.Sequential(Net(), nn.Softmax(1)), "detector": "energy"}, "gives probabilities"),
        ((TRAIN,), {"model": Net(), "overrides": ["model.size=8"]}, "no effect"),
        ((TRAIN,), {"model": Net(), "calibration": normalised(NEW[:5])}, "too few"),
        (("photos",), {"model": Net()}, "transform="),
    ],
)
def test_bad_input(data, options, cause):
    with pytest.raises(OodloError, match=cause):
        oodlo.fit(*data, **options)


def test_load_says_how_to_get_an_ensembles_members(trained):
    with pytest.raises(OodloError, match=r"\.members"):
        oodlo.load(next(trained.glob("ensembles/*")))


@pytest.mark.slow
def test_the_serving_how_to(fitted):
    fitted.save("bundle")
    page = (Path(__file__).parents[2] / "docs/how-to/serve.md").read_text()
    program = {"__name__": "serve"}
    exec(page.partition("```python\n")[2].partition("```")[0], program)
    with ThreadingHTTPServer(("127.0.0.1", 0), program["Judge"]) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()

        def post(content, length=None):
            connection = HTTPConnection(*server.server_address)
            connection.request("POST", "/", content, {"Content-Length": str(length or len(content))})
            response = connection.getresponse()
            return response.status, json.loads(response.read())

        try:
            status, answer = post(png(NEW[0]))
            assert (status, answer["class"]) == (200, fitted.predict(NEW[:1]).classes[0])
            assert [post(b"no image")[0], post(b"", 10**9)[0], post(b"", -1)[0]] == [400, 413, 413]
        finally:
            server.shutdown()
