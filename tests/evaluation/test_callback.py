import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from pytorch_lightning import LightningModule, Trainer
from torch.utils.data import DataLoader, TensorDataset

from oodlo import OODEvaluation, OodloError, ood_metrics
from oodlo.system.components import flattened


class Classifier(LightningModule):
    def __init__(self, outputs=lambda batch: None):
        super().__init__()
        torch.manual_seed(0)
        self.layer, self.outputs = torch.nn.Linear(6, 3), outputs

    def forward(self, images):
        return self.layer(images)

    def test_step(self, batch, batch_idx, dataloader_idx=0):
        return self.outputs(batch)

    validation_step = test_step

    def training_step(self, batch):
        return self(batch[0]).sum()

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.0)


def loaders():
    torch.manual_seed(1)
    sets = {
        "digits": (torch.rand(37, 6), torch.arange(37) % 3),
        "noise": (torch.randn(23, 6),),
        "one": (torch.rand(1, 6),),
    }
    return {name: DataLoader(TensorDataset(*tensors), batch_size=5) for name, tensors in sets.items()}


def by_hand(module, loader):
    images = loader.dataset.tensors[0].clone().requires_grad_()
    entropy = torch.distributions.Categorical(logits=module(images).double() / 1000).entropy()
    moved = images - 0.05 * torch.autograd.grad(entropy.sum(), images)[0].sign()
    p = (module(moved).double() / 1000).softmax(dim=1).detach()
    return (p.amax(dim=1) + (p * p.log()).sum(dim=1)).numpy()


@pytest.mark.parametrize(("loop", "prefix"), [("test", "test"), ("validate", "val")])
def test_it_perturbs_in_a_trainer_with_lightnings_defaults(loop, prefix):
    module, callback, data = Classifier(), OODEvaluation(epsilon=0.05), loaders()
    logged = getattr(Trainer(callbacks=[callback]), loop)(module, data, verbose=False)[0]
    inside, noise = by_hand(module, data["digits"]), by_hand(module, data["noise"])
    np.testing.assert_allclose(callback.scores["id"], inside, rtol=0, atol=1e-9)
    assert callback.results["ood"]["noise"].pop("oscr") == pytest.approx(logged[f"{prefix}/noise/oscr"])
    assert callback.results["ood"]["noise"] == pytest.approx(ood_metrics(inside, noise))
    images, labels = data["digits"].dataset.tensors
    assert logged[f"{prefix}/accuracy"] == pytest.approx(
        100 * (module(images).argmax(dim=1) == labels).float().mean().item()
    )
    assert logged[f"{prefix}/noise/auroc"] == pytest.approx(ood_metrics(inside, noise)["auroc"])
    assert all(parameter.grad is None for parameter in module.parameters())


def test_a_steps_own_scores_are_used_exactly_and_start_afresh_each_loop():
    module, callback = (
        Classifier(lambda batch: {"scores": 100 + 1e-9 * batch[0][:, 0].double()}),
        OODEvaluation(["a", "b"]),
    )
    data, trainer = list(loaders().values()), Trainer(callbacks=[callback], logger=False)
    for _ in range(2):
        trainer.test(module, data, verbose=False)
    assert len(callback.scores["a"]) == 23
    assert callback.results["ood"]["a"] == ood_metrics(*(loader.dataset.tensors[0][:, 0] for loader in data[:2]))
    assert "accuracy" not in callback.results


def test_fit_works_with_or_without_ood_loaders_but_test_needs_them():
    data = loaders()
    for validation, names in ((data, ["noise", "one"]), (data["digits"], [])):
        callback = OODEvaluation()
        trainer = Trainer(callbacks=[callback], max_epochs=1, logger=False, enable_checkpointing=False)
        trainer.fit(Classifier(), data["digits"], validation)
        assert list(callback.results.get("ood", [])) == names
    with pytest.raises(OodloError, match="in-distribution loader first"):
        trainer.test(Classifier(), data["digits"])


@pytest.mark.slow
def test_under_ddp_every_image_counts_once():
    environment = {**os.environ, "GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else None
    subprocess.run([sys.executable, __file__], check=True, timeout=300, env=environment, capture_output=True)
    callback = OODEvaluation()
    Trainer(callbacks=[callback], logger=False).test(Classifier(), loaders(), verbose=False)
    results, counts = json.loads(Path("ddp.json").read_text())
    assert counts == {"id": 37, "noise": 23, "one": 1}
    assert dict(flattened(results)) == pytest.approx(dict(flattened(callback.results)))  # Sums differ in their order.


if __name__ == "__main__":
    evaluation = OODEvaluation()
    ddp = Trainer(callbacks=[evaluation], accelerator="cpu", devices=2, strategy="ddp", logger=False)
    ddp.test(Classifier(), loaders(), verbose=False)
    if ddp.is_global_zero:
        sizes = {name: len(scores) for name, scores in evaluation.scores.items()}
        Path("ddp.json").write_text(json.dumps([evaluation.results, sizes]))
