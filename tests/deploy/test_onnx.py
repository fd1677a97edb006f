import json
import re
import shutil
import subprocess
import venv
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
from PIL import Image
from release_inputs import RECOMMENDED
from support import NARROW, TINY, class_images, ensemble_for, only, pixels, refused, succeed, write_images

import oodlo

HOW_TO = Path(__file__).parents[2] / "docs/how-to/onnx.md"
OURS = ["paper", "msp", "hybrid", "cosine", "unit_mahalanobis", "neighbours", "typicality", "sum"]
TRACEABLE = ["energy", "max_logit", "gen", "vim", "fdbd", "she", "dice", "nnguide", "react", "ash", "rmds"]
PRETRAINED = ["data=folder", "data.root=photos", "preset=pretrained", "model.size=32", "trunk.frozen.hidden=8"]
PRETRAINED += [
    "trainer.max_epochs=1",
    "recipe.min_epoch_images=300",
    "data.validation_fraction=0.3",
    "forecast.enabled=false",
    "calibration.folds=1",
]


def assert_agrees(images):
    session = onnxruntime.InferenceSession("bundle/detector.onnx")
    scores, labels, p_values = session.run(["score", "label", "p_value"], {"images": images})
    expected = oodlo.load("bundle").predict(images)
    np.testing.assert_allclose(scores, expected.scores, rtol=0, atol=expected.scores.std() / 500)
    assert len(set(scores)) > 0.95 * len(images)
    threshold = json.loads(session.get_modelmeta().custom_metadata_map["threshold"])
    assert (labels == expected.labels).mean() > 0.99
    assert ((p_values <= threshold) == expected.is_ood).mean() > 0.99
    np.testing.assert_allclose(p_values, expected.p_values, atol=0.05)


def digits():
    return ensemble_for(*TINY).dataset.test.images  # More than any chunk that a detector works in.


@pytest.mark.parametrize(
    "name",
    [
        name if name in ("sum", "paper", "vim") else pytest.param(name, marks=pytest.mark.exhaustive)
        for name in [*OURS, *TRACEABLE]
    ],
)
@pytest.mark.slow
def test_the_file_gives_the_bundles_results(runs, name):
    more = ["detector.epsilon=0"] if name == "paper" else []
    assert "detector.onnx" in succeed("export", *TINY, f"detector={name}", *more, "format=onnx", "out=bundle").out
    assert_agrees(digits())


@pytest.mark.parametrize("more", [[], ["turns=classes", "detector=turns"]])
@pytest.mark.slow
def test_the_preset_from_scratch(more):
    overrides = ["model.width=4", "preset=scratch", "trainer.max_epochs=1", "ood.test=[uniform]", *more]
    succeed("train", *overrides)
    succeed("export", *overrides, "format=onnx", "out=bundle")
    assert_agrees(digits())


@pytest.mark.parametrize("model", NARROW)
@pytest.mark.slow
@pytest.mark.exhaustive
def test_every_network_on_a_shared_trunk(model):
    overrides = [*TINY[1:], f"model={model}", *NARROW[model], *RECOMMENDED, "trainer.max_epochs=1"]
    succeed("train", *overrides)
    succeed("export", *overrides, "format=onnx", "out=bundle")
    assert_agrees(digits())


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ([], "detector.epsilon=0"),
        (["detector=knn", "detector.k=3"], "neighbours"),
        (["detector=cosine", "detector._target_=plugins.Untraceable"], "does not give the bundle's results"),
    ],
)
@pytest.mark.slow
def test_what_cannot_be_traced_is_refused_and_the_earlier_bundle_stays(runs, overrides, message):
    succeed("export", *TINY, "out=bundle")
    before = {path: path.read_bytes() for path in Path("bundle").iterdir()}
    assert message in refused("export", *TINY, *overrides, "format=onnx", "out=bundle")
    assert {path: path.read_bytes() for path in Path("bundle").iterdir()} == before


@pytest.mark.slow
def test_calibrating_again_moves_the_files_threshold_too(runs):
    succeed("export", *TINY, "detector=msp", "format=onnx", "out=bundle")
    np.savez("new.npz", images=digits()[::2] // 2)
    succeed("calibrate", "bundle=bundle", "images=new.npz", "tpr=0.8", "force=true")
    assert_agrees(digits())


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_how_to_runs_without_torch(tmp_path):
    large = {name: image.repeat(6, 0).repeat(7, 1) for name, image in class_images(30).items()}
    write_images(tmp_path / "photos", large)
    succeed("train", *PRETRAINED)
    succeed("export", *PRETRAINED, "format=onnx", "out=bundle")
    Path("new").mkdir()
    for at, image in enumerate([*class_images(2, seed=1).values(), pixels(8, 8, 3), pixels(4, 30, 3)]):
        Image.fromarray(image.repeat(6 + 3 * at, 0).repeat(7 + 3 * at, 1)).save(f"new/{at}.jpg", quality=95)
    venv.create("bare")
    packages = only(Path("bare").glob("lib/*/site-packages"))
    for name in ("onnxruntime", "numpy", "PIL"):
        home = Path(find_spec(name).origin).parent
        for path in (home, *home.parent.glob(f"{name.replace('PIL', 'pillow')}.libs")):
            (packages / path.name).symlink_to(path)
    Path("judge.py").write_text(re.search(r"```python\n(.*?)```", HOW_TO.read_text(), re.DOTALL)[1])

    def python(*arguments):
        return subprocess.run(["bare/bin/python", "-I", *arguments], capture_output=True, text=True, check=False)

    assert "No module named 'torch'" in python("-c", "import torch").stderr
    expected = oodlo.load("bundle").predict("new")
    shutil.move("bundle/detector.onnx", "alone.onnx")
    outcome = python("judge.py", "alone.onnx", *expected.paths)
    assert outcome.returncode == 0, outcome.stderr
    _, classes, scores, verdicts = zip(*(line.split("\t") for line in outcome.stdout.splitlines()), strict=True)
    assert (list(classes), [each == "ood" for each in verdicts]) == (
        expected.classes.tolist(),
        expected.is_ood.tolist(),
    )
    np.testing.assert_allclose(np.array(scores, float), expected.scores, atol=0.02)
