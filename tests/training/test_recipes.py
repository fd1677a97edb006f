"""The field's protocols: training on from a checkpoint, unseen classes, and published recipes."""

import gzip
import json
import math
import shutil
import struct
from pathlib import Path

import numpy as np
import pytest
import pytorch_ood.loss
import torch
import torch.nn.functional as F
from safetensors.torch import load_file
from scipy.io import savemat
from support import (
    call,
    class_images,
    csv_rows,
    ensemble_for,
    only,
    pixels,
    refused,
    settings_for,
    succeed,
    write_images,
)
from torch import nn

import oodlo
from oodlo.data.augmentation import PixMix, mixture
from oodlo.method.losses import energy_loss
from oodlo.runner.steps.building import build_loss
from oodlo.runner.steps.members import new_member
from oodlo.training.recipes import cut_mix

SMALL = ["model.width=4", "trainer.max_epochs=2", "ood.test=[unseen]", "report.figures=false", "detector=msp"]
SMALL += ["selection.max_ood_images=20", "selection.epsilon=0", "trainer.precision=32"]
ON = [*SMALL, "checkpoint.ensemble=Plain", "checkpoint.train=true"]


@pytest.fixture(scope="module")
def plain_store(tmp_path_factory):
    runs = tmp_path_factory.mktemp("plain") / "runs"
    oodlo.run([*SMALL, "split=single", "name=Plain", f"paths.runs={runs}"])
    return runs


@pytest.fixture
def plain(plain_store, tmp_path):
    shutil.copytree(plain_store, tmp_path / "runs")
    write_images(Path("outliers"), {f"{at}.png": each for at, each in enumerate(pixels(20, 8, 8, 3))})
    return json.loads(only(Path().rglob("results.json")).read_text())


def test_at_a_rate_of_zero_the_checkpoint_stays_as_it_is(plain):
    (same,) = oodlo.run([*ON, "split=single", "recipe.learning_rate=0", "name=Same"])
    assert (same["accuracy"], same["ood"]) == (plain["accuracy"], plain["ood"])
    assert same["members"][0]["epochs"] == 2
    (evaluated,) = oodlo.run([*(each for each in SMALL if "epochs" not in each), "checkpoint.ensemble=Plain"])
    assert evaluated["ood"] == plain["ood"]
    succeed("remove", "ensemble=Plain", "force=true")
    succeed("run", "ensemble=Same", "detector=cosine")


@pytest.mark.slow
def test_a_seed_that_is_trained_on_from_other_weights_counts_once(plain):
    command = ["-m", *ON, "split=single", "name=On", "seed=0,1"]
    oodlo.run(command)
    succeed("run", "ensemble=Plain", "seed=1")
    latest = [each["ood"]["unseen"]["auroc"] for each in oodlo.run(command)]
    assert len(oodlo.results().query("name == 'On' and set == 'unseen'")) == 2
    succeed("report", "report.rows=[On]", "report.figures=false")
    assert float(only(csv_rows("runs/report/tables/paper.csv"))["Mean AUROC"]) == pytest.approx(sum(latest) / 2)


@pytest.mark.parametrize("more", [[], ["trunk.branch_depth=0"], ["loss=extra_class"]])
def test_a_member_takes_the_rows_of_its_own_classes(plain, more):
    images = torch.rand(5, 1, 8, 8)
    source = ensemble_for(*SMALL, "split=single")
    whole = new_member(source, 0).eval()
    whole.load_state_dict(load_file(source.folder.member(0).weights_path))
    plan = ensemble_for(*ON, "split.k=3", *more)
    members = [each for at in plan.settings.members for each in new_member(plan, at).eval().members()]
    for member, kept in zip(members, plan.kept, strict=True):
        torch.testing.assert_close(member(images)[:, : len(kept)], whole(images)[:, list(kept)])


def test_what_cannot_be_trained_on_is_refused_before_any_training(plain):
    assert "Plain" in refused("run", *ON, "checkpoint.ensemble=Plane")
    assert "another model" in refused("run", *ON, "model.width=8")
    assert "other images" in refused("run", *ON, "data.unseen=[0,1,2]")
    assert "augmentation.path" in refused("run", *ON, "augmentation=pixmix")
    assert "OOD images" in refused("run", *ON, "split=single", "loss._target_=pytorch_ood.loss.OutlierExposureLoss")
    assert len(list(Path().rglob("weights.safetensors"))) == 1


@pytest.mark.parametrize(
    "recipe",
    [
        "loss._target_=pytorch_ood.loss.MCHADLoss",
        *(
            pytest.param(each, marks=pytest.mark.slow)
            for each in (
                "+module=mixoe split=single outliers.path=outliers",
                "loss=energy split=single outliers.path=outliers",
                "augmentation=pixmix augmentation.path=outliers",
                "loss._target_=pytorch_ood.loss.IILoss",
                "loss._target_=pytorch_ood.loss.VOSRegLoss",
            )
        ),
    ],
)
def test_a_recipe_resumes_bit_for_bit(plain, recipe):
    command = ["train", *ON, *recipe.split(), "member=0", "watchers=[{_target_:more_plugins.CrashOnce,epoch:1}]"]
    shutil.copytree("runs", "whole")
    with pytest.raises(RuntimeError, match="a crash"):
        call(*command)
    assert "resumes after epoch 1" in succeed(*command).err
    succeed(*command, "paths.runs=whole")
    resumed, whole = (
        {each.read_bytes() for each in Path(runs).rglob("weights.safetensors")} for runs in ("runs", "whole")
    )
    assert resumed == whole
    assert len(whole) == 2


@pytest.mark.parametrize(
    ("name", "inputs"),
    [
        *(
            (name, "logits")
            for name in ["EnergyRegularizedLoss", "OutlierExposureLoss", "EntropicOpenSetLoss", "LogitNorm"]
        ),
        ("ObjectosphereLoss", "logits features"),
        ("CACLoss", "logit_distances"),
        ("CenterLoss", "distances"),
        ("MCHADLoss", "distances"),
        ("DeepSADLoss", "features"),
    ],
)
def test_a_loss_of_pytorch_ood_is_the_librarys(name, inputs):
    torch.manual_seed(0)
    layer, features, labels = nn.Linear(5, 3), torch.randn(8, 5), torch.tensor([0, 1, 2, 0, 1])
    loss = build_loss(settings_for(f"loss._target_=pytorch_ood.loss.{name}"))
    loss.attach([0, 1, 2], layer)
    terms = loss(oodlo.LossBatch(layer(features), features, labels, slice(5), slice(5, None)))
    theirs = loss.inner.loss
    assert type(theirs) is getattr(pytorch_ood.loss, name)
    given = {"logits": lambda: layer(features), "features": lambda: features}
    given |= {
        "distances": lambda: theirs.distance(features),
        "logit_distances": lambda: theirs.distance(layer(features)),
    }
    expected = theirs(*(given[each]() for each in inputs.split()), torch.cat([labels, -torch.ones(3, dtype=int)]))
    torch.testing.assert_close(terms.get("own", terms["loss"]), expected.reshape(()))


def test_the_energy_loss_is_pytorch_oods():
    logits, targets = (
        10 * torch.randn(9, 4, generator=torch.manual_seed(0)),
        torch.tensor([0, 1, 2, 3, 0, -1, -1, -1, -1]),
    )
    theirs = pytorch_ood.loss.EnergyRegularizedLoss()(logits, targets)
    torch.testing.assert_close(energy_loss(logits[:5], targets[:5], logits[5:]), theirs)


def test_mixoe_and_pixmix_by_hand():
    mixed, share = cut_mix(torch.zeros(1, 1, 8, 8), torch.ones(1, 1, 8, 8), 0.75, [0.5, 0.0])
    assert (mixed[0, 0].nonzero().tolist()[0], mixed.sum(), share) == ([2, 0], 8, 1 - 8 / 64)  # Half of 4×4 is cut off.
    logits = torch.tensor([[2.0, 0.0]])
    soft = torch.tensor([[share + (1 - share) / 2, (1 - share) / 2]])
    assert F.cross_entropy(logits, torch.tensor([0]), label_smoothing=1 - share) == pytest.approx(
        F.cross_entropy(logits, soft)
    )
    first, second = torch.tensor([0.75]), torch.tensor([0.125])
    assert mixture(first, second, 0.5, 0.5, is_additive=True) == pytest.approx(0.4375)
    assert mixture(first, second, 0.5, 0.5, is_additive=False) == pytest.approx(math.sqrt(1.5 * 0.25) / 2)
    augmentation = PixMix(0, False, "", pixels(3, 9, 9, 3))
    images = torch.from_numpy(pixels(200, 8, 8, 3, seed=1))
    choices = torch.from_numpy(augmentation.draw(np.random.default_rng(0), 200))
    changed = augmentation.apply(images, choices)
    assert torch.equal(changed[50:60], augmentation.apply(images[50:60], choices[50:60]))
    assert 0.05 < (changed == images).flatten(1).all(dim=1).float().mean() < 0.25  # A tenth gets nothing at all.


def test_unseen_classes_reach_nothing_but_their_ood_set():
    write_images(Path("photos"), class_images(12))
    folder = ["data=folder", "data.root=photos", "ood.test=[]", "split=single", "model.width=4", "trainer.max_epochs=1"]
    whole = ensemble_for(*folder).dataset
    dataset = ensemble_for(*folder, "data.unseen=[bee,3]").dataset
    assert dataset.classes == ["ant", "cat"]
    for part in ("train", "test"):
        before, after = getattr(whole, part), getattr(dataset, part)
        assert np.array_equal(after.images, before.images[before.labels % 2 == 0])
        assert np.array_equal(2 * after.labels, before.labels[before.labels % 2 == 0])
    assert np.array_equal(dataset.ood["unseen"].images, whole.test.images[whole.test.labels % 2 == 1])
    assert "unseen" in oodlo.run([*folder, "data.unseen=[bee]", "report.figures=false"])[0]["ood"]
    assert "bee" in refused("run", *folder, "data.unseen=[bea]")
    assert "0 to 3" in refused("run", *folder, "data.unseen=[4]")


def test_the_open_set_protocol_ends_in_one_table_beside_the_published_rows():
    labels = np.arange(60, dtype=np.uint8) % 10
    Path("data/MNIST/raw").mkdir(parents=True)
    for seed, (part, name) in enumerate((("train", "train"), ("t10k", "test"))):
        images = pixels(60, 8, 8, 3, seed=seed)
        content = {"images-idx3": struct.pack(">4I", 2051, 60, 8, 8) + images[..., 0].tobytes()}
        content["labels-idx1"] = struct.pack(">2I", 2049, 60) + labels.tobytes()
        for kind, each in content.items():
            Path(f"data/MNIST/raw/{part}-{kind}-ubyte.gz").write_bytes(gzip.compress(each))
        savemat(
            f"data/{name}_32x32.mat", {"X": images.transpose(1, 2, 3, 0), "y": np.where(labels, labels, 10)[:, None]}
        )
    assert ensemble_for("data=svhn").dataset.test.labels.tolist() == labels.tolist()
    small = ["preset=none", "model=small", "model.width=4", "trainer.max_epochs=1", "data.validation_fraction=0.3"]
    succeed(
        "run",
        "experiment=open_set",
        *small,
        "data=mnist,svhn",
        "open_set.split=0,1",
        "+row=max_logit",
        "report.figures=false",
    )
    frame = oodlo.results().query("`data.name` == 'mnist'")
    assert frame["data.unseen"].tolist() == [[0, 1, 6, 7], [1, 5, 7, 8]]
    rows = {row["Method"]: row for row in csv_rows("runs/report/tables/open_set.csv")}
    for heading, key in (("AUROC", "auroc"), ("OSCR", "oscr"), ("Accuracy", "accuracy")):
        assert float(rows["One plain, largest logit"][f"mnist {heading}"]) == pytest.approx(frame[key].mean())
    assert (rows["Published: MLS"]["svhn AUROC"], rows["Published: MLS"]["svhn OSCR"]) == ("97.1", "")
