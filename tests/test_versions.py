"""Each kind of cache entry, and results.json, has a version number. These golden outputs say when to raise it.

If a test here fails and the change was meant, raise the number in system/cache.py or runner/plans/evaluation.py. Then
run this file as a script, which writes the golden outputs of the numbers that have changed.
"""

import io
import json
import os
import re
import tarfile
import tempfile
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from plugins import stripes
from support import pixels, png, scene, tar, write_files

import oodlo
from oodlo.data.datasets.catalogue import load_published
from oodlo.data.files.decoding import decode_files
from oodlo.data.files.sources import Source
from oodlo.data.files.survey import survey
from oodlo.data.files.unpacking import unpacked
from oodlo.data.images import Preparation, Shape
from oodlo.data.mapped import reshaped
from oodlo.data.roles import EvaluationSet, Role
from oodlo.data.root import DataRoot
from oodlo.detectors.spec import DetectorComponent
from oodlo.features.encoder import Encoder
from oodlo.features.feature_store import FeatureStore
from oodlo.features.on_pixels import ReadOptions
from oodlo.features.output_cache import OutputCache, shards_of
from oodlo.features.outputs import Patches
from oodlo.features.trained import TrainedEnsemble, TrainedMember
from oodlo.method.perturbation import Perturbation
from oodlo.networks.architecture import Architecture
from oodlo.networks.assembly import build_classifier
from oodlo.networks.classifier import portable_weights
from oodlo.pipeline import calibrate, fit_detector, score
from oodlo.runner.plans.evaluation import RESULTS_VERSION
from oodlo.runner.report.collect import collect
from oodlo.runner.report.compare import comparisons
from oodlo.runner.report.estimates import Estimator, _drawn
from oodlo.runner.report.figures import _KINDS as FIGURES
from oodlo.runner.store.folders import ensemble_folders
from oodlo.system import cache
from oodlo.system.cache import KINDS
from oodlo.system.components import flattened
from oodlo.system.compute import Compute
from oodlo.system.files import json_digest

GOLDEN = Path(__file__).absolute().with_name("versions.json")
CACHE = Path("cache")
OPTIONS = ReadOptions(Compute(torch.device("cpu"), "32-true"), CACHE)
NETWORKS = {
    "SmallCNN": {"width": 4},
    "DenseNetBC": {"depth": 10, "growth": 4},
    "WideResNet": {"depth": 10, "width": 1},
    "ResNet18": {"width": 4},
    "FastCNN": {"width": [4, 4, 4]},
}
BACKBONE = {"architecture": "test_resnet", "size": [16, 16], "interpolation": "bicubic"}
FROZEN = {"hidden": 4, "dropout": 0, "stages": "all", "standardise": True, "shrinkage": 0.4}


def sketch(*arrays):
    """A few numbers that move with any value or its place, and hardly with another CPU's rounding."""
    values = np.nan_to_num(np.concatenate([np.asarray(each, np.float64).ravel() for each in arrays]))
    centred = values - values.mean()
    wave = np.sin(np.arange(len(values)) * 0.7)
    return [len(values), values.mean(), centred.std(), centred.std() + centred @ wave / len(values) ** 0.5]


def decoded_files():
    upright, exif, turned = pixels(30, 44, 3), Image.Exif(), io.BytesIO()
    exif[274] = 6
    Image.fromarray(upright).save(turned, "PNG", exif=exif)
    files = {
        "plain.png": png(upright),
        "turned.png": turned.getvalue(),
        "long.png": png(pixels(12, 90, 3)),
        "clear.png": png(np.dstack([scene(1), 255 * (pixels(32, 32) > 99).astype(np.uint8)])),
        "deep.png": png(pixels(20, 20).astype(np.uint16) * 13),
    }
    write_files(Path(), files)
    return list(files)


def archives():
    write_files(Path(), {"a.tar.gz": tar({"top/a.txt": b"one", "top\\b.txt": b"two", "./c.txt": b""})})
    folder = unpacked(Path("a.tar.gz"), CACHE, None)
    listing = [
        (str(path.relative_to(folder)), path.is_file() and path.read_text()) for path in sorted(folder.rglob("*"))
    ]
    return {"tar": sketch(list(repr(listing).encode()))}


def images():
    shape = Shape(10, 8, 3)
    preparations = {
        "plain": Preparation(shape),
        "cropped": Preparation(shape, "bicubic", 0.875, least_kept=0.5, levels=(0, 4095)),
        "squashed": Preparation(Shape(10, 8, 1), squash=True),
        "openood": Preparation(shape, crop_fraction=0.875, as_openood=True),
    }
    return {
        name: sketch(decode_files(decoded_files(), each, CACHE, "")[0].images) for name, each in preparations.items()
    }


def image_stats():
    records, _ = survey(Source("", decoded_files()), CACHE)
    return {name: sketch(records[name]) for name in records.dtype.names if name != "digest"}


def arrays():
    preparation, root = Preparation(Shape(6, 5, 3)), DataRoot(Path(), CACHE)
    sets = {name: load_published(name, root, preparation, False, 9) for name in ("uniform", "gaussian", "blank")}
    sets["reshaped"] = reshaped(oodlo.ImageSet(pixels(4, 9, 12, 1)), preparation, CACHE)
    return {name: sketch(each.images) for name, each in sets.items()}


def ensemble_of(network, options, heads=((0, 1, 2),), **more):
    """With weights that depend on no generator of torch's."""
    model = {"_target_": f"oodlo.networks.{network}", **options}
    architecture = Architecture(model=model, image_shape=(8, 8, 3), **more)
    weights = portable_weights(build_classifier(architecture, heads, ([0.4] * 3, [0.3] * 3)))
    random = np.random.RandomState(0)
    for name in sorted(weights):
        if weights[name].ndim in (2, 4):
            weights[name][:] = torch.from_numpy(random.randn(*weights[name].shape) / weights[name][0].numel() ** 0.5)
        elif name.endswith(("bias", "weight", "running_mean")):
            weights[name][:] = torch.from_numpy(random.uniform(-0.1, 0.1, len(weights[name])) + name.endswith("weight"))
    members = [TrainedMember(heads, network, weights.copy)]
    return TrainedEnsemble(architecture, members, stripes(None, channels=3), np.arange(300), np.arange(300, 400), heads)


def features():
    ensemble = ensemble_of("Timm", BACKBONE, frozen=FROZEN)
    trunk = ensemble.classifier(0)
    encoder = Encoder(ensemble.architecture, trunk.statistics, lambda: trunk.trunk[0], None, OPTIONS.cache)
    store = FeatureStore(encoder, replace(OPTIONS, patches=Patches((0,))))
    test, rows = ensemble.dataset.test, np.arange(5)
    return {"vectors": sketch(store.read(test, rows)), "patches": sketch(*store.read_patches(test, rows))}


def logits():
    ensembles = {name: ensemble_of(name, options) for name, options in NETWORKS.items()}
    ensembles["rotations"] = ensemble_of("SmallCNN", {"width": 4}, ((0, 1), (1, 2)), branch_depth=1, turns="classes")
    ensembles["frozen"] = ensemble_of("Timm", BACKBONE, frozen=FROZEN)
    found = {}
    for name, ensemble in ensembles.items():
        outputs = OutputCache(ensemble, OPTIONS).outputs(shards_of(ensemble.dataset.test))
        found[f"{name} clean"] = sketch(*outputs.logits())
        found[f"{name} features"] = sketch(*next(outputs.features()), *outputs.penultimate())
        for objective in ("entropy", "cross_entropy"):
            found[f"{name} {objective}"] = sketch(*outputs.logits(Perturbation(0.01, 1000, objective)))
    return found


def results():
    cache = OutputCache(ensemble_of("SmallCNN", {"width": 4}, ((0, 1, 2), (1, 2, 3)), branch_depth=1), OPTIONS)
    odd = oodlo.ImageSet(
        pixels(30, 8, 8, 3) // 2, masks=oodlo.ImageSet(np.triu(np.ones((30, 8, 8), np.uint8))[..., None])
    )
    sets = {"id": EvaluationSet(cache.ensemble.dataset.test, Role.IN_DISTRIBUTION), "odd": EvaluationSet(odd, Role.OOD)}
    names = ("Neighbours", "WhitenedCosine", "UnitMahalanobis", "BlockCosine", "Typicality", "MSP")
    detectors = {name: {"_target_": f"oodlo.detectors.{name}"} for name in names}
    detectors["Sum"] = {"_target_": "oodlo.detectors.Sum", "parts": dict(detectors), "knees": {"Typicality": 1}}
    patches = {"stages": [0], "k": 2, "bank_size": 9999, "top_share": 0.1}
    detectors["NearestPatch"] = {"_target_": "oodlo.detectors.NearestPatch", **patches}
    detectors["KNN"] = {"_target_": "pytorch_ood.detector.KNN"}
    found = {}
    for name, settings in detectors.items():
        fitted = fit_detector(cache, DetectorComponent(**settings))
        evaluation = score(cache, fitted, calibrate([cache], fitted)[0], sets)
        found[f"{name} scores"] = sketch(*evaluation.scores.values())
        if name == "NearestPatch":
            figures = {key: evaluation.results[key] for key in ("accuracy", "ood", "by_count", "acceptance", "defects")}
            figures["acceptance"].pop("thresholds")
            figures["classification"] = evaluation.results["classification"]
            found |= {key: [value] for key, value in flattened(figures) if isinstance(value, int | float)}
    return found


def report():
    with tarfile.open(GOLDEN.parent / "release/0fe0a22/stored.tar.xz") as archive:
        archive.extractall(filter="data")
    runs, _ = collect(ensemble_folders(Path("finished")))
    comparison = max(comparisons(runs), key=lambda each: len(each.rows))
    found = {name: sketch(draws) for name, draws in _drawn(comparison.rows[0].runs[0])}
    for name, (draw, _) in FIGURES.items():
        panels = getattr(
            draw(comparison, *[Estimator(None)] * (name == "ablation")), "axes", []
        )  # These results have no confidences.
        words = " ".join(f"{axes.get_title()} {axes.get_xlabel()} {axes.get_ylabel()}" for axes in panels)
        drawn = [line.get_xydata() for axes in panels for line in axes.lines]
        drawn += [image.get_array() for axes in panels for image in axes.images]
        found[name] = sketch(list(words.encode()) or [0], *drawn)
    return found


MAKERS = {make.__name__: make for make in (archives, images, image_stats, arrays, features, logits, report, results)}
NUMBERS = {name: kind.number for name, kind in KINDS.items()} | {"results": RESULTS_VERSION}


@pytest.mark.parametrize("kind", NUMBERS)
def test_outputs_change_only_with_their_version_number(kind):
    golden = json.loads(GOLDEN.read_text())[kind]
    assert golden["version"] == NUMBERS[kind], "run this file as a script"
    found = MAKERS[kind]()
    for name, expected in golden["outputs"].items():
        scale = expected[2] if len(expected) > 1 else 1
        assert found[name] == pytest.approx(expected, abs=1e-9 + scale / 200), f"{name}: raise the version of {kind}"


def test_a_kinds_version_follows_its_number_and_no_source_file(monkeypatch):
    before = cache._version.__wrapped__("images")
    assert before == json_digest([str(KINDS["images"].number), *map(version, KINDS["images"].libraries)])[:16]
    monkeypatch.setitem(KINDS, "images", KINDS["images"]._replace(number=0))
    assert cache._version.__wrapped__("images") != before


if __name__ == "__main__":
    stored = json.loads(GOLDEN.read_text()) if GOLDEN.exists() else {}
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        for kind, number in NUMBERS.items():
            if stored.get(kind, {}).get("version") != number:
                outputs = {name: [float(f"{each:.8g}") for each in own] for name, own in MAKERS[kind]().items()}
                stored[kind] = {"version": number, "outputs": outputs}
    text = json.dumps(stored, indent=1)
    GOLDEN.write_text(re.sub(r"\[[^]]*]", lambda found: " ".join(found[0].split()), text) + "\n")
