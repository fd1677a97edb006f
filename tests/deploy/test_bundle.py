"""`oodlo run data=folder`, `export` and `predict`, and the Python API behind them."""

import csv
import io
import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from support import (
    TINY,
    class_images,
    ensemble_for,
    only,
    pixels,
    png,
    refused,
    results_in,
    scores_in,
    succeed,
    write_files,
    write_images,
)

import oodlo
from oodlo.system.files import json_digest

CLASSES = ("=cmd()", "ant, red", "bée", "cat")
TEST = class_images(10, CLASSES, seed=1)
IMAGES = np.stack(list(TEST.values()))
ODD = {f"{at}.png": pixels(11 + at, 20, 3, seed=at) for at in range(6)}


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    home = tmp_path_factory.mktemp("home") / "my (odd), [path]=é~"
    for name, images in (("train", class_images(100, CLASSES)), ("test", TEST), ("ood/odd", ODD)):
        write_images(home / "photos" / name, images)
    succeed("run", *overrides(home))
    succeed("export", *overrides(home), f"out={home}/exported")
    (home / "exported").rename(home / "bundle")
    return home


def overrides(home):
    small = [
        "model.width=4",
        "split.k=4",
        "trainer.max_epochs=4",
        "recipe.batch_size=20",
        "data.crop_padding=0",
        "ood.test=[]",
    ]
    return ["data=folder", f"data.root={home}/photos", f"paths.runs={home}/runs", *small]


@pytest.fixture(scope="module")
def detector(home):
    return oodlo.load(home / "bundle")


@pytest.fixture
def bundle(home, tmp_path):
    return Path(shutil.copytree(home / "bundle", tmp_path / "bundle"))


def test_the_bundles_scores_and_classes_are_the_evaluations(home, detector):
    result = detector.predict(home / "photos/test")
    np.testing.assert_array_equal(result.scores, scores_in(home)["id"])
    np.testing.assert_array_equal(detector.predict(home / "photos/ood/odd").scores, scores_in(home)["odd"])
    truth = [name.partition("/")[0] for name in TEST]
    assert 100 * np.mean(result.classes == truth) == results_in(home)["accuracy"] > 90


def test_every_kind_of_input_gives_the_same_answer(home, detector, tmp_path):
    paths = [home / "photos/test" / name for name in TEST]
    np.savez("set.npz", images=IMAGES.transpose(0, 3, 1, 2) / 255)
    write_files(tmp_path, {"set.txt": "".join(f"{path} 0\n" for path in paths)})
    kinds = [
        paths,
        np.array(list(map(str, paths))),
        list(map(Image.fromarray, IMAGES)),
        torch.from_numpy(IMAGES),
        iter(IMAGES),
    ]
    kinds += ["set.npz", "set.txt", [*paths[:3], IMAGES[3], Image.fromarray(IMAGES[4]), *paths[5:]]]
    expected = detector.predict(IMAGES).scores
    for images in kinds:
        np.testing.assert_array_equal(detector.predict(images).scores, expected)
    np.testing.assert_allclose(detector.predict(paths[7]).scores, expected[7:8], rtol=0, atol=1e-9)
    np.testing.assert_allclose(detector.predict(IMAGES, batch_size=7).scores, expected, rtol=0, atol=1e-9)


def test_it_works_under_inference_mode(home, detector):
    with torch.inference_mode():
        inside = oodlo.load(home / "bundle").predict(IMAGES).scores
    np.testing.assert_array_equal(inside, detector.predict(IMAGES).scores)


def test_members_map_unit_floats_to_the_logits_behind_the_vote(home):
    detector, votes = oodlo.load(home / "bundle", precision="32-true"), torch.zeros(len(IMAGES), 4)
    for member in detector.members:
        votes[:, list(member.kept)] += (
            member(torch.from_numpy(IMAGES).permute(0, 3, 1, 2) / 255).softmax(dim=1).detach()
        )
    result = detector.predict(IMAGES)
    assert result.labels.tolist() == votes.argmax(dim=1).tolist()
    np.testing.assert_allclose(result.confidences, votes.amax(dim=1) / 3, atol=1e-5)


def test_p_values_are_ranks_among_the_held_out_training_images(home, detector):
    ensemble = ensemble_for(*overrides(home))
    held_out = detector.predict(ensemble.dataset.train.images[ensemble.split[1]]).scores
    result = detector.predict(IMAGES, tpr=0.5)
    np.testing.assert_allclose(result.p_values, [(1 + (held_out <= score).sum()) / 41 for score in result.scores])
    assert result.is_ood.tolist() == (result.p_values <= 0.5).tolist()
    assert detector.predict(IMAGES).is_ood.tolist() == (result.p_values <= 0.05).tolist()


def test_too_few_images_for_the_rate_is_said(home, detector, tmp_path):
    assert "40 held-out images are too few for tpr=0.99" in refused("export", *overrides(home), "out=b", "tpr=0.99")
    assert not (tmp_path / "b").exists()
    with pytest.raises(oodlo.OodloError, match="too few"):
        detector.predict(IMAGES, tpr=0.99)


def test_a_stream_reads_no_further_than_it_must(detector):
    def endless():
        while True:
            yield IMAGES[0]

    assert len(next(detector.stream(endless(), batch_size=5))) == 5


@pytest.mark.parametrize("images", [IMAGES / 255, IMAGES.transpose(0, 3, 1, 2), IMAGES[0], [], 3, "nowhere.png"])
def test_unclear_input_is_refused(detector, images):
    with pytest.raises(oodlo.OodloError):
        detector.predict(images)


def test_the_command_writes_csv_and_json_lines_in_which_names_stay_text(bundle, detector, tmp_path):
    write_images(tmp_path, {'=sum(1), x/a"b\n.png': IMAGES[0], "=sum(1), x/é.png": IMAGES[15]})
    expected, common = detector.predict(IMAGES[[0, 15]]), ["predict", "bundle=bundle", "images==sum(1), x"]
    assert "of 2 images are out-of-distribution" in succeed(*common, "out=a b/out.csv").out
    succeed(*common, "out=out.jsonl")
    with Path("a b/out.csv").open(newline="", encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    lines = [json.loads(line) for line in Path("out.jsonl").read_text().splitlines()]
    assert header == list(lines[0]) == ["path", "class", "confidence", "score", "p_value", "is_ood"]
    assert [row[:2] for row in rows] == [["'=sum(1), x/a\"b\n.png", "'=cmd()"], ["'=sum(1), x/é.png", "ant, red"]]
    assert (lines[0]["path"], lines[0]["class"]) == ('=sum(1), x/a"b\n.png', "=cmd()")
    assert [float(row[3]) for row in rows] == [line["score"] for line in lines] == expected.scores.tolist()
    assert [row[5] for row in rows] == [json.dumps(flag) for flag in expected.is_ood.tolist()]


def test_unreadable_images_are_all_named_or_skipped_and_old_output_survives(bundle, tmp_path):
    write_files(
        tmp_path, {"in/a.png": b"", "in/b.png": png(IMAGES[0]), "in/c.png": png(IMAGES[1])[:60], "out.csv": "old"}
    )
    command = ["predict", "bundle=bundle", "images=in", "out=out.csv", "scoring.batch_size=1"]
    message = refused(*command)
    assert ("a.png" in message, "c.png" in message, Path("out.csv").read_text()) == (True, True, "old")
    assert "Skipped 2 unreadable" in succeed(*command, "files.skip_unreadable=true").out
    assert [row["path"] for row in csv.DictReader(io.StringIO(Path("out.csv").read_text()))] == ["in/b.png"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("bundle=bundle", "images=PATH"),
        ("bundle=bundle images=nowhere", "does not exist"),
        ("bundle=bundle images=bundle out=a.csv", "no images in bundle"),
        ("bundle=. images=.", "is not a bundle"),
        ("bundle=bundle images=. out=a.xlsx", ".csv or .jsonl"),
        ("bundle=bundle images=. tpr=95", "less than 1"),
        ("bundle=bundle images=. detector.epsilon=0", "oodlo export"),
    ],
)
def test_bad_arguments_are_explained(bundle, arguments, message):
    assert message in refused("predict", *arguments.split())


@pytest.mark.slow
def test_export_replaces_a_bundle_and_nothing_else(home, bundle):
    succeed("export", *overrides(home), "out=bundle", "tpr=0.9", "detector=msp")
    assert oodlo.load(bundle).tpr == 0.9
    assert oodlo.load(bundle).predict(IMAGES).scores.min() > 0
    (bundle / "notes.txt").write_text("mine")
    succeed("export", *overrides(home), "out=bundle")
    (bundle / "bundle.json").unlink()
    assert "will not be replaced" in refused("export", *overrides(home), "out=bundle")
    assert (bundle / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize("name", ["bundle.json", "member-2.safetensors", "calibration.safetensors"])
@pytest.mark.parametrize("harm", ["changed", "truncated", "removed"])
def test_a_damaged_bundle_is_refused_by_name(bundle, name, harm):
    content = (bundle / name).read_bytes()
    (bundle / name).unlink()
    changed = content.replace(b"0.002", b"0.003") if name == "bundle.json" else content[:-1] + bytes([content[-1] ^ 1])
    if harm != "removed":
        (bundle / name).write_bytes(changed if harm == "changed" else content[:-20])
    with pytest.raises(oodlo.OodloError, match=name):
        oodlo.load(bundle)


def rewrite(bundle, change):
    content = json.loads((bundle / "bundle.json").read_text())
    del content["sha256"]
    change(content)
    (bundle / "bundle.json").write_text(json.dumps(content | {"sha256": json_digest(content)}))


def test_a_newer_bundle_is_refused(bundle):
    rewrite(bundle, lambda content: content.update(format=99))
    with pytest.raises(oodlo.OodloError, match=r"bundle\.json has format 99"):
        oodlo.load(bundle)


@pytest.mark.parametrize(
    "change",
    [
        lambda content: content["model"].update(_target_="uninvited.thing"),
        lambda content: content.update(model={"target": "uninvited.thing"}),
        lambda content: content["model"].update(width=[{"_target_": "uninvited.thing"}]),
        lambda content: content["detector"].update(score={"_target_": "uninvited.thing"}),
    ],
    ids=["network", "field name", "nested", "score"],
)
def test_code_that_a_bundle_names_is_not_imported(bundle, tmp_path, monkeypatch, change):
    write_files(tmp_path, {"uninvited.py": "thing = None"})
    monkeypatch.syspath_prepend(tmp_path)
    rewrite(bundle, change)
    with pytest.raises(oodlo.OodloError, match=r"allow=\['uninvited.thing'\]"):
        oodlo.load(bundle)
    assert "uninvited" not in sys.modules


@pytest.mark.slow
def test_a_users_own_network_loads_once_it_is_allowed(tmp_path):
    own = [*TINY[1:], "model._target_=plugins.linear", "~model.width", "loss=extra_class"]
    succeed("run", *own)
    succeed("export", *own, "out=bundle")
    images = ensemble_for(*own).dataset.test.images
    np.testing.assert_array_equal(
        oodlo.load("bundle", allow=["plugins.linear"]).predict(images).scores, scores_in(tmp_path)["id"]
    )


@pytest.mark.slow
def test_loading_imports_no_training_stack_and_stdout_takes_the_csv(home, bundle):
    assert {path.suffix for path in bundle.iterdir()} == {".json", ".safetensors"}
    script = "import sys, oodlo; oodlo.load('bundle').predict(sys.argv[1]); print(*sys.modules)"
    process = subprocess.run(
        [sys.executable, "-c", script, home / "photos/ood"], capture_output=True, text=True, check=True
    )
    assert not {"pytorch_lightning", "lightning_fabric", "hydra", "omegaconf", "wandb"} & set(process.stdout.split())
    command = [sys.executable, "-m", "oodlo", "predict", "bundle=bundle", f"images={home}/photos/ood/odd/0.png"]
    row = only(csv.DictReader(io.StringIO(subprocess.run(command, capture_output=True, text=True, check=True).stdout)))
    assert float(row["score"]) == pytest.approx(scores_in(home)["odd"][0], abs=1e-9)


def test_odd_paths_work_in_a_sweep_too(home):
    assert "Would start 5 jobs" in succeed("run", "-m", "--dry-run", *overrides(home), "seed=0,1").out
