import errno
import json
import os

import numpy as np
import pytest
from release_inputs import RECOMMENDED
from support import TINY, cifar10_files, ensemble_for, evaluated, only, refused, succeed, weights_in, write_files

from oodlo.runner.store import migrations
from oodlo.system import files


def name(*overrides):
    return ensemble_for(*overrides).folder.path.name


@pytest.mark.parametrize(
    ("overrides", "pinned"),
    [
        ([], "digits-small-margin_entropy-k5-b896abbc6b94"),
        (["model=densenet_bc", "loss=extra_class", "split.k=3"], "digits-densenet_bc-extra_class-k3-5e03e9aa3e2a"),
        (
            ["model=wrn_28_10", "loss=cross_entropy", "ood.validation=null", "trainer.max_steps=5"],
            "digits-wrn_28_10-cross_entropy-k5-ef58a4cbda40",
        ),
        (
            ["model=resnet18", "loss=max_entropy_diff", "ood.validation=gaussian", "seed=1"],
            "digits-resnet18-max_entropy_diff-k5-e0dd95d50138",
        ),
        (["split=single", "split.seed=1"], "digits-small-plain-2a6cea6a69c5"),
        (RECOMMENDED, "digits-small-cross_entropy-k5-shared-33ea450b44df"),
    ],
)
def test_released_names_never_change(overrides, pinned):
    """If this fails, users lose their trained members. See the note in oodlo/settings.py."""
    assert name(*overrides) == pinned


@pytest.mark.slow
def test_whatever_decides_the_weights_changes_the_name():
    changes = [
        "seed=1",
        "split.seed=1",
        "split.k=4",
        "model.width=8",
        "loss.beta=0.5",
        "loss.margin=1",
        "recipe.batch_size=50",
        "recipe.ood_batch_size=9",
        "recipe.momentum=0.5",
        "data.flip=true",
        "data.crop_padding=0",
        "data.unseen=[0,1,2]",
        "data.validation_fraction=0.2",
        "data.validation_seed=1",
        "selection.delta=1",
        "selection.epsilon=0",
        "selection.max_ood_images=9",
        "ood.validation=photo_patches",
        "trainer.max_epochs=2",
        "trainer.max_steps=9",
        "trainer.limit_train_batches=1",
        "trainer.precision=32",
        "trainer.gradient_clip_val=1",
        "seed=0",
    ]
    assert len({name(change)[-12:] for change in changes}) == len(changes)


def test_nothing_else_changes_the_name():
    same = [
        "trainer.devices=2",
        "trainer.accelerator=cpu",
        "logger=wandb",
        "paths.data=elsewhere",
        "detector=odin",
        "member=3",
        "detector.epsilon=0",
        "scoring.batch_size=7",
        "scoring.precision=32",
        "ood.test=[uniform]",
        "compile=true",
        "jobs_per_gpu=2",
        "trainer.limit_train_batches=1.0",
        "trainer.max_steps=-1",
        "trainer.profiler=simple",
        "selection.delta=2",
    ]
    assert name(*same) == name()
    assert name("loss.beta=1") == name("loss.beta=1.0")


def test_the_same_images_in_another_place_or_the_same_parts_by_name_are_the_same_ensemble(tmp_path):
    for root in ("a", "b"):
        write_files(tmp_path / root, cifar10_files()[0])
    common = ["data=cifar10", "ood.validation=null"]
    parts = "split.parts=[[class8,class2],[4,9],[1,6],[3,7],[0,5]]"
    assert name(*common, "paths.data=a") == name(*common, "paths.data=b", "split=explicit", parts)


def test_classes_named_by_numerals_are_listed_by_those_names():
    ensemble = ensemble_for("data.unseen=[0,1,2,3,4]", "split=explicit", "split.parts=[[9,5],[6,7,8]]")
    assert ensemble.parts == ((0, 4), (1, 2, 3))


def test_a_renamed_config_finds_its_members(runs):
    assert succeed("train", *TINY, "model.name=renamed").err.count("already trained") == 2


@pytest.mark.parametrize("victim", ["weights.safetensors", "member.json"])
def test_a_damaged_member_is_named_and_never_taken_for_finished(runs, victim):
    before, path = weights_in(runs), only(runs.glob(f"ensembles/*/member-1/{victim}"))
    damaged = path.read_bytes()[:-9] + b"\0" * 9
    path.write_bytes(damaged)
    assert f"{path} is damaged" in refused("evaluate", *TINY)
    assert (f"failed   {path} is damaged" in succeed("status").out) == (victim == "member.json")  # It reads no weights.
    assert f"{path} is damaged" in succeed("train", *TINY).err
    assert weights_in(runs) == before
    assert (path.parent / "damaged" / victim).read_bytes() == damaged


def test_a_newer_format_is_refused_and_left_alone(runs):
    path = only(runs.glob("ensembles/*/member-0/member.json"))
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format": 99}))
    assert "Upgrade oodlo" in refused("run", *TINY)
    assert json.loads(path.read_text())["format"] == 99


def test_a_failed_write_keeps_the_old_file_and_names_it(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    files.write_text(tmp_path / "a.txt", "old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"a\.txt"):
        files.write_text(tmp_path / "a.txt", "new")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("a.txt", "old")]


def test_a_renamed_key_and_target_still_find_the_ensemble_and_its_evaluation(runs, monkeypatch):
    for path in runs.rglob("*.json"):
        text = path.read_text().replace('"beta"', '"weight"').replace("losses.margin_entropy_loss", "losses.old_loss")
        path.write_text(text)
    ensemble = only(runs.glob("ensembles/*"))
    only(ensemble.glob("evaluations/*")).rename(ensemble / "evaluations/old-000000000000")
    ensemble.rename(runs / "ensembles/old-000000000000")
    assert "Would start 3 jobs" in succeed("run", *TINY, "--dry-run").out
    renamed = {"loss.weight": "loss.beta", "oodlo.method.losses.old_loss": "oodlo.method.losses.margin_entropy_loss"}
    monkeypatch.setattr(migrations, "RENAMED", renamed)
    (runs / "ensembles/old-000000000000/ensemble.json").touch()  # A process reads each record once.
    assert "Would start 0 jobs" in succeed("run", *TINY, "--dry-run").out


def test_a_stored_run_is_evaluated_and_extended_by_its_name_or_folder(runs):
    succeed("run", *TINY, "name=Ours")
    by_name, scores = evaluated("ensemble=Ours", "detector=msp", "name=MSP")
    assert by_name["config"]["model"]["width"] == 4
    assert "Evaluating" not in succeed("evaluate", *TINY, "detector=msp").err
    folder = only(runs.glob("ensembles/*"))
    np.testing.assert_array_equal(evaluated(f"ensemble={folder}", "detector=msp")[1]["id"], scores["id"])
    swept = succeed("run", "-m", "-n", "ensemble=Ours", "seed=0,1", "detector=paper,msp").out
    assert "2 to train and 2 to evaluate. Already done: 4" in swept
    assert "Add -m" in refused("run", "ensemble=Ours", "seed=0,1")
    assert "cannot be chosen" in refused("run", "ensemble=Ours", "loss=uniform")
    assert "Choose from: " in refused("evaluate", "ensemble=Theirs")
