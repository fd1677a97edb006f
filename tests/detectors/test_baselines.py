"""Plain networks, tuning, and pytorch-ood's detectors."""

import shutil
from itertools import product

import numpy as np
import pytest
import torch
from pytorch_ood import detector as reference
from sklearn.metrics import roc_auc_score
from support import (
    TINY,
    as_input,
    classifiers_of,
    ensemble_for,
    evaluated,
    refused,
    results_in,
    succeed,
    weights_in,
)

import oodlo

PLAIN = [*TINY, "split=plain", "scoring.precision=32"]
SINGLE = [*PLAIN, "split.k=1"]


@pytest.fixture(scope="module")
def plain_store(tmp_path_factory):
    runs = tmp_path_factory.mktemp("plain")
    succeed("train", *PLAIN, f"paths.runs={runs}")
    return runs


@pytest.fixture
def plain(plain_store, tmp_path):
    """The first plain network, and its ensemble."""
    shutil.copytree(plain_store, tmp_path / "runs")
    ensemble = ensemble_for(*SINGLE)
    return classifiers_of(ensemble)[0], ensemble


@pytest.mark.slow
def test_a_plain_network_knows_every_class_and_is_trained_once_for_all_sizes(plain, tmp_path):
    network, _ = plain
    assert network.kept == tuple(range(7))
    out = succeed("run", "-m", *PLAIN, "split.k=1,2,3", "detector=msp").out
    assert "1 trained, 3 evaluated, 2 already done" in out
    assert len(set(weights_in(tmp_path / "runs"))) == 3
    assert "Members: 3 done" in succeed("status").out
    succeed("train", *SINGLE, "paths.runs=alone")
    assert weights_in(tmp_path / "alone") == weights_in(tmp_path / "runs")[:1]


def test_single_is_one_network_whatever_else_sets_k():
    assert "3 to train and 2 to evaluate" in succeed("run", "-m", "--dry-run", "split=single,random", "split.k=2").out


@pytest.mark.slow
def test_another_split_seed_means_other_plain_networks(plain, tmp_path):
    succeed("train", *PLAIN, "split.seed=1")
    assert len(set(weights_in(tmp_path / "runs"))) == 4


@pytest.mark.slow
def test_without_ood_images_a_plain_network_keeps_its_most_accurate_epoch(tmp_path):
    succeed("run", *SINGLE, "ood.validation=null", "selection.delta=100")
    (member,) = results_in(tmp_path)["members"]
    history = np.genfromtxt(next(tmp_path.rglob("history.csv")), delimiter=",", names=True)
    assert member["validation"]["accuracy"] == pytest.approx(history["valaccuracy"].max())
    assert member["validation"]["detection_error"] is None


def test_msp_is_pytorch_oods(plain):
    network, ensemble = plain
    expected = -reference.MaxSoftmax(network)(as_input(ensemble.dataset.test.images)).detach()
    np.testing.assert_allclose(evaluated(*SINGLE, "detector=msp")[1]["id"], expected, atol=1e-5)


@pytest.mark.parametrize(("epsilon", "temperature"), [(0.0014, 1000), (0.02, 1000), (0.02, 1)])
def test_odin_is_pytorch_oods(plain, epsilon, temperature):
    network, ensemble = plain
    # In float32, its scores at T = 1000 have only three digits that differ.
    odin = reference.ODIN(network.double(), eps=epsilon, temperature=temperature)
    expected = -odin(as_input(ensemble.dataset.test.images).double()).numpy()
    _, scores = evaluated(
        *SINGLE, "detector=odin", f"detector.epsilon={epsilon}", f"detector.temperature={temperature}"
    )
    errors = np.abs(scores["id"] - expected) / expected.std()
    assert np.median(errors) < 1e-5
    assert errors.max() < 1e-2  # A gradient of nearly zero may take the other sign.


@pytest.mark.slow
def test_tuning_chooses_what_is_best_on_the_validation_images_whatever_is_tested(plain, tmp_path):
    network, ensemble = plain
    inside = as_input(ensemble.dataset.train.images[ensemble.split[1]])
    images = torch.cat([inside, as_input(ensemble.validation_ood.images)]).double()

    def auroc(pair):
        scores = reference.ODIN(network.double(), eps=pair[0], temperature=pair[1])(images)
        return roc_auc_score(np.arange(len(images)) >= len(inside), scores)

    best = max(product([0.3, 0.03, 0.0], [1.0, 1000.0]), key=auroc)
    tuned = [
        *SINGLE,
        "detector=odin",
        "tuning.epsilon=[0.3,0.03,0]",
        "tuning.temperature=[1,1000]",
        "tuning.metric=auroc",
    ]
    results, scores = evaluated(*tuned)
    assert results["tuned"] == {"epsilon": best[0], "temperature": best[1]}
    _, fixed = evaluated(*SINGLE, "detector=odin", f"detector.epsilon={best[0]}", f"detector.temperature={best[1]}")
    np.testing.assert_array_equal(scores["unseen_digits"], fixed["unseen_digits"])
    assert evaluated(*tuned, "ood.test=[gaussian]", "scoring.max_images=9")[0]["tuned"] == results["tuned"]
    assert evaluated(*tuned, "tuning.epsilon=[0.5]")[0]["tuned"]["epsilon"] == 0.5

    succeed("export", *tuned, "out=bundle")
    predicted = oodlo.load("bundle").predict(ensemble.dataset.test.images)
    np.testing.assert_allclose(predicted.scores, scores["id"], rtol=0, atol=1e-9)


@pytest.mark.slow
def test_an_images_openmax_score_does_not_depend_on_its_set(plain):
    images = plain[1].dataset.ood["unseen_digits"].images
    np.savez("few.npz", images=images[:2])
    _, scores = evaluated(*SINGLE, "detector=openmax", "+ood.sets.few=few.npz")
    np.testing.assert_allclose(scores["few"], scores["unseen_digits"][:2], atol=1e-6)


@pytest.mark.parametrize("name", ["energy", "knn"])
@pytest.mark.slow
def test_on_a_leave_out_ensemble_each_member_has_its_own(runs, name):
    ensemble, each = ensemble_for(*TINY), []
    train, test = ensemble.dataset.train.subset(ensemble.split[0]), as_input(ensemble.dataset.test.images)
    for member in classifiers_of(ensemble):
        member.requires_grad_(False)
        if name == "energy":
            each.append(member(test).logsumexp(dim=1))
            continue
        member.network[-1].linear = torch.nn.Identity().requires_grad_(False)
        member.network[-1].linear.weight = torch.zeros(1)
        known = member(as_input(train.images[np.isin(train.labels, member.kept)]))
        distances = torch.cdist(*(torch.nn.functional.normalize(points).double() for points in (member(test), known)))
        each.append(-distances.kthvalue(50, dim=1).values)
    _, scores = evaluated(*TINY, f"detector={name}", "scoring.precision=32")
    np.testing.assert_allclose(scores["id"], torch.stack(each).mean(dim=0), atol=1e-4)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["split=plain", "loss=margin_entropy"], "split=plain leaves no class out"),
        (["detector=odin", "ood.validation=null"], "detector.epsilon=0.002 detector.temperature=1000"),
        (["detector.epsilon=tuned", "tuning.epsilon=[]"], "tuning.epsilon"),
        (["detector.epsilon=tuned", "tuning.epsilon=[2]"], "divide by 255"),
        (["detector=knn", "detector.k=0.5"], "detector.k must be a whole number"),
        (["detector=class", "detector._target_=pytorch_ood.detector.MahalanobisODIN"], "in a way that oodlo cannot"),
        (["+ood.groups.near=[validation_patches]"], "the test OOD sets are unseen_digits, photo_patches"),
    ],
)
@pytest.mark.slow
def test_what_cannot_work_is_refused_before_training(tmp_path, overrides, message):
    assert message in refused("run", *TINY, *overrides)
    assert not weights_in(tmp_path / "runs")


def test_a_missing_pytorch_ood_is_named_with_its_install_command(monkeypatch):
    monkeypatch.setattr("oodlo.detectors.factory.find_spec", lambda _: None)
    assert "pip install 'pytorch-ood" in refused("run", *TINY, "detector=energy")


def test_pytorch_oods_detectors_fail_plainly(runs):
    assert "more than the 346" in refused("evaluate", *TINY, "detector=knn", "detector.k=5000")
