"""oodlo deletes only what it wrote, and a bundle is whole whenever a command stops."""

import itertools
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
from support import TINY, call, ensemble_for, refused, scene, succeed, write_files, write_images

import oodlo
from oodlo.deploy.replacing import current, replacing_files


@pytest.fixture
def week(runs):
    np.savez("week.npz", images=ensemble_for(*TINY).dataset.test.images[:150])
    return ["images=week.npz", "force=true"]


def calibration(bundle):
    return Path(bundle, "calibration.safetensors").read_bytes()


def test_the_users_own_files_stay(week):
    succeed("export", *TINY, "out=release/previous")
    assert "not a bundle" in refused("export", *TINY, "out=release")
    shutil.copytree("release/previous", "release", dirs_exist_ok=True)
    write_files(Path("release"), {"NOTES.md": "mine", "model.onnx": "mine"})
    before = calibration("release/previous")
    succeed("export", *TINY, "out=release", "tpr=0.9")
    assert "is in the way" in refused("calibrate", "bundle=release", *week)
    assert (Path("release/NOTES.md").read_text(), Path("release/model.onnx").read_text()) == ("mine", "mine")
    assert calibration("release/previous") == before


def test_a_field_calibration_outlives_an_export_and_the_printed_command_brings_it_back(week, monkeypatch):
    bundle = "My Models/it's"
    succeed("export", *TINY, f"out={bundle}")
    folder = Path(bundle).stat().st_ino
    with monkeypatch.context() as patch:
        patch.chdir(bundle)
        succeed("calibrate", "bundle=.", "images=../../week.npz", "force=true")
    calibrated = calibration(bundle)
    said = succeed("export", *TINY, f"out={bundle}").err
    assert calibration(bundle) != calibrated
    succeed(*shlex.split(said.partition("To bring it back: oodlo ")[2].splitlines()[0]))
    assert (calibration(bundle), Path(bundle).stat().st_ino) == (calibrated, folder)


def test_a_kill_before_any_rename_leaves_all_the_old_files_or_all_the_new(tmp_path, monkeypatch):
    def replace_with(folder, text):
        with replacing_files(folder, lambda _: ["a", "b", "gone"], last="a") as staging:
            write_files(staging, {"a": text, "b": text})

    rename, seen = Path.replace, set()
    folder, copies = tmp_path / "bundle", itertools.count()
    write_files(folder, {"a": "old", "b": "old", "gone": "old", "mine": "mine"})

    def after_a_copy(source, target):  # The copy is what a kill would leave.
        shutil.copytree(folder, tmp_path / f"killed{next(copies)}")
        return rename(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", after_a_copy)
        replace_with(folder, "new")
    for killed in tmp_path.glob("killed*"):
        seen.add(
            tuple(current(killed, name).exists() and current(killed, name).read_text() for name in ("a", "b", "gone"))
        )
        replace_with(killed, "again")
        assert sorted(path.name for path in killed.iterdir()) == ["a", "b", "mine"]
    assert seen == {("old", "old", "old"), ("new", "new", False)}


def test_the_frames_of_a_scene_count_once(runs):
    succeed("export", *TINY, "out=bundle")
    noise = np.random.default_rng(0).integers(0, 2, (40, 32, 32, 3), np.uint8)
    write_images(
        Path("clips"), {f"{clip}_{at}.png": scene(clip) // 2 + noise[at] for clip in range(3) for at in range(40)}
    )
    assert "near-duplicates" in refused("calibrate", "bundle=bundle", "images=clips", "force=true")
    assert len(oodlo.load("bundle").predict("clips").scores) == 120


@pytest.mark.parametrize("name", ["20261224", "Wärmebilder", "maps (new)", "a,b", "1e3"])
@pytest.mark.parametrize("key", ["maps", "out", "page"])
def test_every_name_is_a_path(key, name):
    Path("new").mkdir()
    assert "is not a bundle" in refused(
        "predict", "bundle=none", "images=new", f"{key}={name}{'.html' * (key == 'page')}{'.csv' * (key == 'out')}"
    )


@pytest.mark.parametrize(
    "command", [["report", "detector=msp"], ["clean", "seed=1"], ["train", "force=true", "--dry-run"]]
)
def test_a_key_that_a_command_does_not_use_is_named(command):
    assert f"does not use {command[1].partition('=')[0]}" in call(*command).err
