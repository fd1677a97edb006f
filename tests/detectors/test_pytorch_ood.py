"""The adapter, against pytorch-ood called directly on the same network."""

import shutil

import numpy as np
import pytest
import torch
from pytorch_ood import detector as reference
from support import TINY, as_input, classifiers_of, ensemble_for, evaluated, refused, succeed
from torch.utils.data import DataLoader, TensorDataset

import oodlo

# ResNet-18's last feature maps would be 1×1 on digits. These are 2×2.
NETWORK = [*TINY[1:], "model=wrn_28_10", "model.depth=10", "model.width=1", "trainer.max_epochs=8", "ood.test=[]"]
SINGLE = [*NETWORK, "split=single", "scoring.precision=32"]


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    runs = tmp_path_factory.mktemp("single")
    succeed("train", *SINGLE, f"paths.runs={runs}")
    return runs


class Split:
    def __init__(self, member):
        self.whole, self.head = member.requires_grad_(False), member.network[-1]
        self.linear = self.head.linear

    def maps(self, images):
        return torch.nn.Sequential(*list(self.whole.network)[:-1])(self.whole.run_trunk(images)).contiguous()

    def pooled(self, images):
        return self.maps(images).mean(dim=(2, 3))


DIRECT = {
    "energy": lambda net: reference.EnergyBased(net.whole),
    "max_logit": lambda net: reference.MaxLogit(net.whole),
    "openmax": lambda net: reference.OpenMax(net.whole, tailsize=20, alpha=3, euclid_weight=0.5),
    "gen": lambda net: reference.GEN(net.whole),
    "mahalanobis": lambda net: reference.Mahalanobis(net.pooled),
    "rmds": lambda net: reference.RMD(net.pooled),
    "rmds_plus": lambda net: reference.RMD(lambda x: net.pooled(x) / net.pooled(x).norm(dim=1, keepdim=True)),
    "nci": lambda net: reference.NCI(net.pooled, net.linear, 0.001),
    "scale": lambda net: reference.SCALE(lambda x: net.pooled(x)[..., None, None], net.head, 0.85),
    "ash_s": lambda net: reference.ASH(lambda x: net.pooled(x)[..., None, None], net.head, "ash-s", 0.9),
    "knn": lambda net: reference.KNN(net.pooled),
    "vim": lambda net: reference.ViM(net.pooled, 32, net.linear.weight, net.linear.bias),
    "fdbd": lambda net: reference.fDBD(net.pooled, net.linear),
    "she": lambda net: reference.SHE(net.pooled, net.linear),
    "dice": lambda net: reference.DICE(net.pooled, net.linear.weight, net.linear.bias, 0.9),
    "nnguide": lambda net: reference.NNGuide(net.pooled, net.linear),
    "react detector.pooled=false": lambda net: reference.ReAct(net.maps, net.head),
    "react": lambda net: reference.ReAct(net.pooled, net.linear),
    "ash detector.pooled=false": lambda net: reference.ASH(net.maps, net.head),
    "ash": lambda net: reference.ASH(lambda x: net.pooled(x)[..., None, None], net.head),
    **{
        f"fdbd detector._target_=pytorch_ood.detector.{name}": create
        for name, create in {
            "NCI": lambda net: reference.NCI(net.pooled, net.linear),
            "LTS": lambda net: reference.LTS(net.pooled, net.linear),
            "PNML": lambda net: reference.PNML(net.pooled, net.linear),
            "GMM": lambda net: reference.GMM(net.pooled),
            "KLMatching": lambda net: reference.KLMatching(net.whole),
            "SCALE": lambda net: reference.SCALE(lambda x: net.pooled(x)[..., None, None], net.head),
            "VRA": lambda net: reference.VRA(net.maps, net.head),
            "RankFeat": lambda net: reference.RankFeat(net.maps, net.head),
        }.items()
    },
}


@pytest.mark.parametrize("choice", DIRECT)
@pytest.mark.slow
def test_an_evaluation_and_a_bundle_give_the_librarys_scores_with_our_sign(store, tmp_path, choice):
    shutil.copytree(store, tmp_path / "runs")
    ensemble, overrides = ensemble_for(*SINGLE), [*SINGLE, *f"detector={choice}".split()]
    train, test = ensemble.dataset.train.subset(ensemble.split[0]), ensemble.dataset.test.images
    detector = DIRECT[choice](Split(classifiers_of(ensemble)[0])).to("cpu")
    with torch.no_grad():
        detector.fit(DataLoader(TensorDataset(as_input(train.images), torch.tensor(train.labels)), 100))
        # With training images in the batch, so that OpenMax meets every class.
        expected = -detector(as_input(np.concatenate([test, train.images])))[: len(test)].numpy()
    _, scores = evaluated(*overrides)
    assert np.mean(np.abs(scores["id"] - expected) < expected.std() / 50) > 0.99
    succeed("export", *overrides, "out=bundle")
    predicted = oodlo.load("bundle").predict(test, batch_size=77).scores
    assert np.mean(np.abs(predicted - scores["id"]) < expected.std() / 50) > 0.99


@pytest.mark.parametrize("more", [["trunk.branch_depth=0"], ["trunk.branch_depth=1"], ["loss=extra_class"]])
@pytest.mark.slow
def test_each_head_is_split_at_its_own_final_layer(more):
    overrides = [*NETWORK, "trainer.max_epochs=1", "scoring.precision=32", *more]
    succeed("train", *overrides)
    ensemble, each = ensemble_for(*overrides), []
    for member in (member for classifier in classifiers_of(ensemble) for member in classifier.members()):
        net = Split(member)
        ash = reference.ASH(net.maps, lambda maps, net=net: net.head(maps)[:, : len(net.whole.kept)])
        each.append(-ash(as_input(ensemble.dataset.test.images)))
    np.testing.assert_allclose(
        evaluated(*overrides, "detector=ash", "detector.pooled=false")[1]["id"], torch.stack(each).mean(0), atol=1e-3
    )


@pytest.mark.slow
def test_any_option_can_be_tuned(store, tmp_path):
    shutil.copytree(store, tmp_path / "runs")
    tuned = [*SINGLE, "detector=knn", "detector.k=tuned", "tuning.metric=auroc"]
    assert "'+tuning.options.k=[...]'" in refused("evaluate", *tuned)
    assert evaluated(*tuned, "+tuning.options.k=[800,1]")[0]["tuned"] == {"k": 1}
    assert "must be less than the network's 64" in refused("evaluate", *SINGLE, "detector=vim", "detector.d=64")


@pytest.mark.slow
def test_another_version_of_the_library_voids_its_results(runs, monkeypatch):
    results, _ = evaluated(*TINY, "detector=energy")
    assert results["versions"]["pytorch-ood"]
    assert "Evaluating" not in succeed("evaluate", *TINY, "detector=energy").err
    monkeypatch.setattr("oodlo.system.code_digests.installed_versions", lambda _: ["99"])
    assert "Evaluating" in succeed("evaluate", *TINY, "detector=energy").err
