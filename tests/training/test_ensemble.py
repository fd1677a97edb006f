"""`LeaveOutEnsemble` against Algorithm 2."""

import math

import numpy as np
import pytest
import torch
from on_tensors import Net, Stripes, fitted, trainer
from sklearn.metrics import roc_auc_score
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from oodlo import LeaveOutEnsemble, LeaveOutModule, OODEvaluation, OodloError, partition


def linear_member(kept, weight):
    layer = nn.Linear(2, 2, bias=False)
    layer.load_state_dict({"weight": torch.tensor(weight)})
    return LeaveOutModule(layer, kept)


def test_the_scores_and_classes_are_algorithm_2_worked_by_hand():
    """Three members on the image (1, 0.5), with ε = 0.25 and T = 2.

    With two logits, entropy falls as their gap d grows. So each pixel moves by ε along the sign of its weight in d.

        kept     d               clean d    perturbed image    perturbed d
        (1, 2)   2·x₀ − 1·x₁     1.5        (1.25, 0.25)       2.25
        (0, 2)   −1·x₀ − 2·x₁    −2         (1.25, 0.75)       −2.75
        (0, 1)   −1·x₀ + 3·x₁    0.5        (0.75, 0.75)       1.5
    """
    members = [
        linear_member((1, 2), [[2.0, 0.0], [0.0, 1.0]]),
        linear_member((0, 2), [[0.0, 0.0], [1.0, 2.0]]),
        linear_member((0, 1), [[0.0, 3.0], [1.0, 0.0]]),
    ]

    def sigmoid(gap):
        return 1 / (1 + math.exp(-gap))

    sure = [sigmoid(gap / 2) for gap in (2.25, 2.75, 1.5)]
    score = sum(p + p * math.log(p) + (1 - p) * math.log(1 - p) for p in sure) / 3
    votes = [sigmoid(-2) + sigmoid(0.5), sigmoid(1.5) + sigmoid(-0.5), sigmoid(-1.5) + sigmoid(2)]

    image, ensemble = torch.tensor([[1.0, 0.5]]), LeaveOutEnsemble(members)
    evaluation = OODEvaluation(epsilon=0.25, temperature=2, score="softmax_entropy")
    loaders = {"test": DataLoader(TensorDataset(image, torch.tensor([1]))), "other": DataLoader(image / 9)}
    trainer(callbacks=[evaluation]).test(ensemble, loaders, verbose=False)
    assert evaluation.scores["id"].tolist() == pytest.approx([score], abs=1e-9)
    assert evaluation.results["accuracy"] == 100
    assert ensemble(image)[0].tolist() == pytest.approx([vote / 3 for vote in votes])


@pytest.fixture(scope="module")
def members():
    return [fitted({"max_epochs": 4}, left_out=part, dropout=0.2) for part in partition(6, k=3)]


def by_hand(members, images):
    total = 0
    for network in (member.network.eval() for member in members):
        inputs = images.clone().requires_grad_()
        entropy = torch.distributions.Categorical(logits=network(inputs).double() / 1000).entropy()
        moved = images - 0.002 * torch.autograd.grad(entropy.sum(), inputs)[0].sign()
        p = (network(moved).double() / 1000).softmax(dim=1).detach()
        total += p.amax(dim=1) + (p * p.log()).sum(dim=1)
    return (total / len(members)).numpy()


def test_trained_members_classify_every_class_and_score_alike_in_every_loop(members):
    test, noise = Stripes(60), torch.rand(30, 1, 8, 8, generator=torch.Generator().manual_seed(0)) / 2
    ensemble, evaluation = LeaveOutEnsemble(members).train(), OODEvaluation()
    trainer(callbacks=[evaluation]).test(ensemble, {"test": DataLoader(test, 25), "noise": DataLoader(noise, 25)})
    predicted = trainer().predict(ensemble, DataLoader(test, 25))
    direct = ensemble.judge(test.images)
    inside, outside = by_hand(members, test.images), by_hand(members, noise)
    for scores in (evaluation.scores["id"], torch.cat([each["scores"] for each in predicted]), direct["scores"]):
        np.testing.assert_allclose(scores, inside, rtol=0, atol=1e-8)
    assert direct["classes"].tolist() == test.targets
    assert evaluation.results["accuracy"] == 100
    auroc = 100 * roc_auc_score([1] * 60 + [0] * 30, [*inside, *outside])
    assert evaluation.results["ood"]["noise"]["auroc"] == pytest.approx(auroc)
    assert auroc > 90


def test_it_scores_with_the_weights_that_its_members_have_now():
    member, images = LeaveOutModule(Net(2), (0, 1)), Stripes(6).images
    ensemble = LeaveOutEnsemble([member])
    trainer().predict(ensemble, DataLoader(images))
    nn.init.normal_(member.network.last.weight)
    torch.testing.assert_close(ensemble(images), member.network(images).softmax(dim=1))


def test_wrong_members_are_refused():
    network = Net(3)
    for members in ([], [network], LeaveOutModule(network, (0, 1, 2))):
        with pytest.raises(OodloError, match="list of one or more LeaveOutModules"):
            LeaveOutEnsemble(members)
    with pytest.raises(OodloError, match="very same network"):
        LeaveOutEnsemble([LeaveOutModule(network, kept) for kept in ((0, 1, 2), (1, 2, 3))])
    with pytest.raises(OodloError, match="with 2 outputs"):
        LeaveOutEnsemble([LeaveOutModule(network, (0, 1))]).judge(Stripes(6).images)
