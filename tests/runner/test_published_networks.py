"""experiment=published: its downloads, its table, and its figures on the real files."""

import hashlib
import io
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from sklearn.metrics import roc_auc_score, roc_curve
from support import (
    as_input,
    cifar10_files,
    cifar100_files,
    csv_rows,
    ensemble_for,
    evaluated,
    pixels,
    png,
    refused,
    scores_in,
    succeed,
    write_files,
)
from torch.nn import functional as F

from oodlo.data.datasets.catalogue import ARCHIVES
from oodlo.networks import DenseNetBC
from oodlo.runner.config.compose import Composer
from oodlo.runner.config.grid import command_points
from oodlo.runner.config.overrides import Invocation
from oodlo.runner.plans import published_networks
from oodlo.runner.plans.loading import SetLoader

PUBLISHED = ["data=cifar10", "model=densenet_bc", "checkpoint.path=default", "detector=msp", "ood.validation=null"]
PUBLISHED += ["ood.test=[]", "scoring.max_images=4", "report.figures=false"]


@pytest.fixture
def content(monkeypatch, tmp_path):
    """Random weights, which stand for the published file."""
    write_files(tmp_path / "data", cifar10_files()[0])
    buffer = io.BytesIO()
    torch.save({"state_dict": DenseNetBC(3, 10).state_dict()}, buffer)
    for key in (("default", "oodlo.data.cifar10"), ("odin", "oodlo.data.cifar10")):
        network = published_networks.DENSENETS[key]
        source = replace(network.source, md5=hashlib.md5(buffer.getvalue()).hexdigest())
        monkeypatch.setitem(published_networks.DENSENETS, key, network._replace(source=source))
    return buffer.getvalue()


@pytest.mark.slow
def test_the_file_is_downloaded_once_and_checked(content, server):
    online = [*PUBLISHED, "download.enabled=true", f"download.mirror={server.url}"]
    succeed("run", "--dry-run", *online)
    assert not server.requests
    server.files["densenet_cifar10.pth.tar"] = server.files["checkpoints/densenet_cifar10.pth.tar"] = content[::-1]
    assert "MD5" in refused("evaluate", *online)
    server.files = dict.fromkeys(server.files, content)
    _, scores = evaluated(*online)
    assert Path("data/checkpoints/densenet_cifar10.pth.tar").read_bytes() == content
    server.files.clear()
    np.testing.assert_array_equal(evaluated(*online)[1]["id"], scores["id"])


def test_a_missing_or_changed_file_is_refused_with_the_remedy(content):
    assert "github.com/deeplearning-wisc/dice" in refused("evaluate", *PUBLISHED)
    write_files(Path("data"), {"checkpoints/densenet_cifar10.pth.tar": content + b"\0"})
    assert "is not the published file" in refused("evaluate", *PUBLISHED)
    assert "needs published weights" in refused("evaluate", *PUBLISHED, "model.depth=40")
    assert "dropbox.com" in refused("evaluate", *PUBLISHED, "checkpoint.path=odin")
    assert "needs model=densenet_bc and data=cifar10" in refused("evaluate", "checkpoint.path=odin")


def test_the_experiment_has_the_authors_settings_and_odins_own_network():
    composer = Composer(Invocation(["experiment=published", "detector=ash_s,odin"], multirun=True))
    found = [point.settings for point in command_points(composer, None, multirun=True)]
    rows = [(each.data.name, *each.checkpoint.path, each.detector.plain().get("percentile")) for each in found]
    assert rows == [
        ("cifar10", "default", 0.95),
        ("cifar100", "default", 0.9),
        ("cifar10", "default", None),
        ("cifar10", "odin", None),
        ("cifar100", "default", None),
    ]


@pytest.mark.slow
def test_the_table_has_the_papers_odin_beside_ours_from_a_clone_of_the_publishers_repository(content):
    images = {f"{at}.png": png(pixels(32, 32, 3, seed=at)) for at in range(4)}
    write_files(Path("data", ARCHIVES["tin_resize"].source.contents[0]), images)
    write_files(Path("data"), {"checkpoints/CIFAR-10/densenet/checkpoint_100.pth.tar": content} | cifar100_files())
    few = ["data=cifar10", "detector=msp,odin", "ood.test=[tin_resize]", "checkpoint.path=default"]
    succeed("run", "experiment=published", *few, "scoring.max_images=4", "report.figures=false")
    (table,) = Path("runs/report/tables").glob("paper*.csv")
    rows = {row["Method"]: row for row in csv_rows(table)}
    assert float(rows["odin"]["tin_resize Paper: FPR@95"]) == 7.5
    assert not rows["msp"]["tin_resize Paper: FPR@95"]
    assert "another number of images" in table.with_suffix(".md").read_text()


def plain_pass(state, images, statistics=((0.4914, 0.4822, 0.4465), (0.2023, 0.1994, 0.2010))):
    """The pooled features of DICE's DenseNet, from its tensors alone."""

    def activated(x, name):
        return F.batch_norm(
            x, *(state[f"{name}.{each}"] for each in ("running_mean", "running_var", "weight", "bias"))
        ).relu()

    mean, std = torch.tensor(statistics)[..., None, None]
    x = F.conv2d((as_input(images) - mean) / std, state["conv1.weight"], padding=1)
    for block in (1, 2, 3):
        for layer in (f"block{block}.layer.{at}" for at in range(16)):
            narrow = F.conv2d(activated(x, f"{layer}.bn1"), state[f"{layer}.conv1.weight"])
            x = torch.cat(
                [x, F.conv2d(activated(narrow, f"{layer}.bn2"), state[f"{layer}.conv2.weight"], padding=1)], 1
            )
        if block < 3:
            x = F.avg_pool2d(F.conv2d(activated(x, f"trans{block}.bn1"), state[f"trans{block}.conv1.weight"]), 2)
    return F.avg_pool2d(activated(x, "bn1"), 8).flatten(1)


def plain_scores(state, z):
    def energy(features):
        return F.linear(features, state["fc.weight"], state["fc.bias"]).logsumexp(dim=1)

    pruned = z * (z >= z.topk(342 - round(342 * 0.9)).values[:, -1:])
    factor = (z.sum(dim=1, keepdim=True) / pruned.sum(dim=1, keepdim=True)).exp()
    msp = F.linear(z, state["fc.weight"], state["fc.bias"]).double().softmax(dim=1).amax(dim=1)
    return {"msp": msp, "energy": energy(z), "ash_s": energy(pruned * factor), "scale": energy(z * factor)}


# The AUROC on the whole test set against the whole of iSUN.
WHOLE = {
    "cifar10": {"msp": 94.49, "energy": 98.11, "ash_s": 98.76, "scale": 98.73},
    "cifar100": {"msp": 68.50, "energy": 76.80, "ash_s": 90.95, "scale": 92.13},
}


def real_files(real_data, checkpoint):
    """Put them under data/, and return the checkpoint's content."""
    name = f"checkpoints/{checkpoint}"
    found = [each for each in (real_data / name, Path(__file__).parents[3] / "shared/data" / name) if each.exists()]
    if not found:
        pytest.skip("the published DenseNet is not here")
    write_files(Path("data"), {name: found[0].read_bytes()})
    for entry in ("iSUN.tar.gz", "Imagenet", "cifar-10-batches-py", "cifar-100-python"):
        Path("data", entry).symlink_to(real_data / entry)
    return torch.load(found[0], map_location="cpu")


@pytest.mark.slow
def test_odins_own_network_scores_the_crops_as_its_code_does_and_stands_beside_its_figures(real_data):
    state = real_files(real_data, "odin_densenet_cifar10.pth")
    sample = ["data=cifar10", "checkpoint.path=odin", "ood.test=[tin_crop,isun]", "scoring.max_images=8"]
    sample.append("data.validation_fraction=0.002")
    succeed("run", "experiment=published", *sample, "detector=odin", "detector.epsilon=0", "report.figures=false")
    ensemble = ensemble_for(*PUBLISHED, *sample)
    crops = SetLoader().ood_sets(ensemble.settings, ["tin_crop"])["tin_crop"].at_most(8).images
    features = plain_pass(state, crops, np.float32([[125.3, 123.0, 113.9], [63.0, 62.1, 66.7]]) / 255)
    logits = F.linear(features, state["fc.weight"], state["fc.bias"]).double()
    np.testing.assert_allclose(scores_in("runs")["tin_crop"], (logits / 1000).softmax(dim=1).amax(dim=1), atol=1e-7)
    (row,) = csv_rows("runs/report/tables/paper.csv")
    assert [row[f"{name} Paper: FPR@95"] for name in ("tin_crop", "isun")] == ["4.3", "6.3"]
    assert "from the same weights" in Path("runs/report/tables/paper.md").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("data", WHOLE)
@pytest.mark.exhaustive
def test_a_sample_of_the_real_table(real_data, data):
    state = real_files(real_data, f"densenet_{data}.pth.tar")["state_dict"]
    sample = [*PUBLISHED, f"data={data}", "ood.test=[isun]", "scoring.max_images=100", "scoring.precision=32"]
    sample.append("data.validation_fraction=0.002")
    ensemble = ensemble_for(*sample)
    sets = [ensemble.dataset.test, SetLoader().ood_sets(ensemble.settings, ["isun"])["isun"]]
    features = plain_pass(state, np.concatenate([each.at_most(100).images for each in sets]))
    is_id = np.arange(200) < 100
    for detector, expected in plain_scores(state, features).items():
        more = ["detector.percentile=0.9"] if detector == "scale" else []
        metrics = evaluated(*sample, f"detector={detector}", *more)[0]["ood"]["isun"]
        fpr, tpr, _ = roc_curve(is_id, expected, drop_intermediate=False)
        assert metrics["auroc"] == pytest.approx(100 * roc_auc_score(is_id, expected), abs=0.1)
        assert metrics["fpr_at_95_tpr"] == pytest.approx(100 * fpr[tpr >= 0.95][0], abs=0.1)
        assert metrics["auroc"] == pytest.approx(WHOLE[data][detector], abs={"cifar10": 3, "cifar100": 8}[data])
