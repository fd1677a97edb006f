"""Checkpoints as the field publishes them."""

from pathlib import Path

import numpy as np
import pytest
import torch
from pytorch_ood.model import WideResNet as UsualWideResNet
from support import as_input, ensemble_for, evaluated, refused, succeed

from oodlo.data.datasets.cifar import cifar10_test
from oodlo.data.root import DataRoot
from oodlo.networks import DenseNetBC, SmallCNN, WideResNet
from oodlo.networks.state_files import load_fitting, read_state

GIVEN = ["checkpoint.mean=0", "checkpoint.deviation=1", "model.width=4", "ood.test=[]", "ood.from_data=false"]
GIVEN += ["scoring.precision=32", "detector=msp", "scoring.max_images=50", "report.figures=false"]


def test_the_wide_resnet_of_outlier_exposure():
    theirs, ours = UsualWideResNet(num_classes=5, depth=16, widen_factor=2), WideResNet(3, 5, 16, 2)
    images = torch.randn(4, 3, 32, 32)
    theirs(images)  # So that BatchNorm is not the identity.
    load_fitting(ours, [{f"module.{key}": each for key, each in theirs.state_dict().items()}], "", ours.own_name)
    torch.testing.assert_close(ours.eval()(images), theirs.eval()(images))


@pytest.mark.slow
def test_the_published_densenet(real_data):
    path = Path(__file__).parents[3] / "shared/data/checkpoints/densenet_cifar10.pth.tar"
    if not path.exists():
        pytest.skip("the published DenseNet is not here")
    network = DenseNetBC(3, 10).eval().requires_grad_(False)
    load_fitting(network, [read_state(path)], "", network.own_name)
    test = cifar10_test(DataRoot(real_data, Path("cache"), download=False)).at_most(200)
    mean, std = torch.tensor([[125.3, 123.0, 113.9], [63.0, 62.1, 66.7]])[..., None, None] / 255
    assert np.mean(network((as_input(test.images) - mean) / std).argmax(dim=1).numpy() == test.labels) > 0.9


def test_other_names_load_by_their_order():
    network = SmallCNN(1, 7, width=4).eval()
    torch.save(
        {
            f"layer{key.replace('.', '_', 1)}.{key.rpartition('.')[2]}": each
            for key, each in network.state_dict().items()
        },
        "a.pt",
    )
    assert "checkpoint.by_order=true" in refused("evaluate", *GIVEN, "checkpoint.path=a.pt")
    _, scores = evaluated(*GIVEN, "checkpoint.path=a.pt", "checkpoint.by_order=true")
    expected = network(as_input(ensemble_for().dataset.test.at_most(50).images)).softmax(dim=1).amax(dim=1)
    np.testing.assert_allclose(scores["id"], expected.detach(), atol=1e-5)
    assert "order" in refused("evaluate", *GIVEN, "checkpoint.path=a.pt", "checkpoint.by_order=true", "model.width=5")


def test_members_that_were_trained_elsewhere_without_some_classes():
    parts = [[0, 2, 4], [1, 3, 5, 6]]
    images, votes = as_input(ensemble_for().dataset.test.at_most(50).images), torch.zeros(50, 7)
    for at, part in enumerate(parts):
        network = SmallCNN(1, 7 - len(part), width=4).eval().requires_grad_(False)
        torch.save(network.state_dict(), f"{at}.pt")
        votes[:, parts[1 - at]] += network(images).softmax(dim=1)
    own = ["checkpoint.path=[0.pt,1.pt]", "split=explicit"]
    succeed("run", *GIVEN, *own, f"split.parts={parts}".replace(" ", ""))
    np.testing.assert_array_equal(np.load(next(Path().rglob("predictions.npz")))["classes"], votes.argmax(dim=1))
    assert "each of the 2 checkpoints" in refused("evaluate", *GIVEN, *own, "split.parts=[[0,1],[2,3],[4,5,6]]")


def test_baselines_say_where_they_depart_from_their_papers():
    torch.save(SmallCNN(1, 7, width=4).state_dict(), "a.pt")
    succeed("run", "-m", *GIVEN, "checkpoint.path=a.pt", "detector=react", "detector.pooled=true,false")
    assert Path("runs/report/tables/paper.md").read_text().count("before pooling") == 1
    assert (
        "nears the size of a class"
        in succeed("evaluate", *GIVEN, "checkpoint.path=a.pt", "detector=knn", "detector.k=99").err
    )
