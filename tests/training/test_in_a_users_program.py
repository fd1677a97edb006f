"""The library's classes among a user's own objects: the true figure, or a refusal in words."""

import importlib.util
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
import torchmetrics
from on_tensors import CLASSES, Net, Stripes, fitted, member_and_data, trainer
from pytorch_lightning import Callback, LightningModule
from torch import nn
from torch.utils.data import DataLoader, Subset, TensorDataset, random_split

import oodlo
from oodlo import OodloError

TEST = Stripes(60)
NOISE = DataLoader(torch.rand(20, 1, 8, 8), 10)
KEPT = DataLoader(Subset(TEST, [row for row in range(60) if row % CLASSES not in (1, 4)]), 10)


class Plain(LightningModule):
    def __init__(self, network):
        super().__init__()
        self.network = network

    def forward(self, images):
        return self.network(images)

    def test_step(self, *arguments, **options):
        pass


class Brightest(nn.Module):
    """It is always right: a logit for each of some classes' rows."""

    def __init__(self, rows):
        super().__init__()
        self.rows, self.scale = list(rows), nn.Parameter(torch.ones(()))

    def forward(self, images):
        return self.scale * images[:, 0, self.rows].sum(dim=2)


def evaluated(module, loaders, *names, loop="test"):
    evaluation = oodlo.OODEvaluation(*names)
    getattr(trainer(callbacks=[evaluation]), loop)(module, loaders, verbose=False)
    return evaluation.results


def test_members_and_ensembles_count_labels_alike_on_any_loader():
    data = oodlo.LeaveOutDataModule(Stripes(), (1, 4))
    member = oodlo.LeaveOutModule(Brightest(data.kept), data.kept)
    for module in (member, oodlo.LeaveOutEnsemble([member])):
        for loaders in (data, [KEPT, NOISE]):
            assert evaluated(module, loaders, loop="validate")["accuracy"] == 100
    with pytest.raises(OodloError, match=r"labels \[1, 4\]"):
        evaluated(member, [DataLoader(TEST, 10), NOISE], loop="validate")


def test_loaders_go_by_their_names():
    module, loaders = Plain(Brightest(range(CLASSES))), {"near": KEPT, "test": DataLoader(TEST, 10), "far": NOISE}
    for names in (None, ["far", "near"]):
        results = evaluated(module, loaders, names)
        assert (results["accuracy"], results["ood"]["far"]["auroc"]) == (100, 100)
        assert results["ood"]["near"]["auroc"] < 70


def test_two_callbacks_each_log_their_own_figures():
    module, loaders = Plain(Net(CLASSES)), [DataLoader(TEST, 10), NOISE]
    with pytest.raises(OodloError, match="name="):
        trainer(callbacks=[oodlo.OODEvaluation(), oodlo.OODEvaluation()]).test(module, loaders)
    both = [oodlo.OODEvaluation(temperature=1, name="cold"), oodlo.OODEvaluation(name="hot")]
    logged = trainer(callbacks=both).test(module, loaders, verbose=False)[0]
    for each in both:
        assert logged[f"test/{each.name}/ood_1/auroc"] == pytest.approx(each.results["ood"]["ood_1"]["auroc"])


def test_one_logit_has_its_true_accuracy_and_probabilities_are_refused():
    values = torch.tensor([-2.0, -1, 1, 2]).view(4, 1, 1, 1)
    loaders = [DataLoader(TensorDataset(values, torch.tensor([0.0, 0, 1, 1])), 2), DataLoader(values / 9, 2)]
    results = evaluated(Plain(nn.Flatten()), loaders)
    assert (results["accuracy"], results["ood"]["ood_1"]["auroc"]) == (100, 100)
    with pytest.raises(OodloError, match="sigmoid"):
        evaluated(Plain(nn.Sequential(nn.Sigmoid(), nn.Flatten())), loaders)


def test_a_small_rate_still_falls_and_one_that_cannot_arrive_is_refused():
    member = fitted(optimizer=torch.optim.AdamW, learning_rate=1e-5)
    assert member.trainer.optimizers[0].param_groups[0]["lr"] == pytest.approx(1e-8)
    assert (member.hparams["learning_rate"], member.hparams["kept"]) == (1e-5, [0, 2, 3, 5])
    with pytest.raises(OodloError, match=r"learning_rate is 0\.5.*recipe\.learning_rate and optimizer\.lr"):
        fitted(optimizer=partial(torch.optim.AdamW, lr=0.001), learning_rate=0.5)


class Data(oodlo.LeaveOutDataModule):
    def __init__(self):
        super().__init__(Stripes(60), [0])


def test_lightnings_cli_trains_with_the_recipe_that_it_shows(monkeypatch):
    from pytorch_lightning.cli import LightningCLI

    monkeypatch.setattr(sys, "argv", ["program"])
    network = {"class_path": "on_tensors.Net", "init_args": {"outputs": 5}}
    model = {"network": network, "kept": [1, 2, 3, 4, 5], "learning_rate": 0.05}
    config = {"fit": {"model": model, "trainer": {"max_steps": 1, "enable_progress_bar": False}}}
    group = LightningCLI(oodlo.LeaveOutModule, Data, args=config).trainer.optimizers[0].param_groups[0]
    assert (group["initial_lr"], group["momentum"], group["weight_decay"]) == (0.05, 0.9, 0.0005)


def test_members_that_have_trained_one_body_are_refused():
    body, members = nn.Sequential(nn.Flatten(), nn.Linear(64, 8)), []
    for left_out in ((0, 1), (2, 3)):
        data = oodlo.LeaveOutDataModule(TEST, left_out)
        members.append(oodlo.LeaveOutModule(nn.Sequential(body, nn.Linear(8, 4)), data.kept))
    oodlo.LeaveOutEnsemble(members)
    trainer(max_steps=1).fit(members[1], data)
    with pytest.raises(OodloError, match="share"):
        oodlo.LeaveOutEnsemble(members)
    body.requires_grad_(False)
    oodlo.LeaveOutEnsemble(members)


def test_after_a_failed_test_the_ensemble_has_its_members_present_weights():
    member, _ = member_and_data()
    ensemble = oodlo.LeaveOutEnsemble([member])
    with pytest.raises(OodloError):
        evaluated(ensemble, [KEPT, DataLoader(torch.zeros(2, 1, 8, 8, dtype=torch.uint8))])
    nn.init.normal_(member.network.last.weight)
    torch.testing.assert_close(ensemble(TEST.images), oodlo.LeaveOutEnsemble([member])(TEST.images))


def test_a_loss_is_told_its_classes():
    weights, told = torch.arange(1.0, 7), []

    def weighted(id_logits, labels, ood_logits, kept):
        told.append(kept)
        return F.cross_entropy(id_logits, labels, weights[kept])

    assert fitted(loss=weighted).losses[0].kept == (0, 2, 3, 5)
    assert told[0] == [0, 2, 3, 5]
    with pytest.raises(OodloError, match="kept"):
        fitted(loss=lambda id_logits, labels, ood_logits: F.cross_entropy(id_logits, labels, weights))


def test_a_step_of_ones_own_has_features_and_a_loss_without_ood_images_no_ood_term():
    class Own(oodlo.LeaveOutModule):
        def training_step(self, batch, batch_idx=0):
            outputs = self.outputs(batch.images)
            assert outputs.features[0].shape == (len(batch.images), 12)
            return self.loss_of(outputs, batch.labels)

    data = oodlo.LeaveOutDataModule(TEST, [])
    fitting = trainer(max_epochs=1)
    fitting.fit(Own(Net(CLASSES), data.kept, loss=lambda logits, labels, _: F.cross_entropy(logits, labels)), data)
    assert {"train/loss", "train/ood_term"} & fitting.callback_metrics.keys() == {"train/loss"}


def test_ordinary_uses_work_or_are_refused_in_words():
    parts = random_split(TEST, [40, 20])
    assert len(oodlo.LeaveOutDataModule(TEST, [], split=parts).pairing._id_rows) == 40
    with pytest.warns(FutureWarning):
        oodlo.LeaveOutModule(nn.utils.weight_norm(nn.Linear(2, 2)), [0, 1], average_decay=0.9)
    cut_off = Plain(Net(CLASSES))
    cut_off.network.conv.register_forward_hook(lambda _module, _inputs, output: output.detach())
    for attempt, cause in (
        (lambda: evaluated(cut_off, [KEPT, NOISE]), "epsilon=0"),
        (lambda: fitted(loss=F.cross_entropy), "cross_entropy_loss"),
        (lambda: oodlo.LeaveOutDataModule(Stripes(60), [], split=parts), "Subsets of it"),
        (lambda: oodlo.OODEvaluation(metrics={"own": torchmetrics.AUROC("binary")}), "predictions and targets"),
    ):
        with pytest.raises(OodloError, match=cause):
            attempt()


def test_a_failed_fit_leaves_the_generator_as_it_was():
    class Failing(Callback):
        def on_train_batch_end(self, *_):
            raise KeyError

    member, data = member_and_data()
    before = torch.get_rng_state()
    with pytest.raises(KeyError):
        trainer(callbacks=[Failing()]).fit(member, data)
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.slow
def test_the_library_how_to_runs_under_either_package_of_lightning():
    if not importlib.util.find_spec("lightning"):  # Its makers build one package from the other by renaming, too.
        for old, new in (("pytorch_lightning", "lightning/pytorch"), ("lightning_fabric", "lightning/fabric")):
            home = Path(importlib.util.find_spec(old).origin).parent
            for path in (*home.rglob("*.py"), *home.glob("*.info")):
                text = path.read_text().replace("pytorch_lightning", "lightning.pytorch")
                copy = Path(new, path.relative_to(home))
                copy.parent.mkdir(parents=True, exist_ok=True)
                copy.write_text(text.replace("lightning_fabric", "lightning.fabric"))
        Path("lightning/__init__.py").touch()
    page = (Path(__file__).parents[2] / "docs/how-to/library.md").read_text()
    script = page.partition("```python\n")[2].partition("```")[0].replace("max_epochs=10", "max_epochs=1")
    program = script + script.replace("from pytorch_lightning", "from lightning.pytorch")
    output = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=False)
    figures = [line for line in output.stdout.splitlines() if line[:2].isdigit()]
    assert (output.returncode, len(figures), len(set(figures))) == (0, 2, 1), output.stderr[-2000:]
