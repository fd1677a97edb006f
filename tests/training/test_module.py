"""`LeaveOutModule` and `Loss` in a Trainer of the user's, with no runner."""

import copy
import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from on_tensors import Net, Stripes, fitted, member_and_data, trainer
from plugins import Spread, Tangled
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint
from pytorch_lightning.loggers import CSVLogger
from support import csv_rows, only
from torch import nn
from torch.utils.data import DataLoader

import oodlo
from oodlo import LeaveOutModule, OodloError


def test_the_defaults_are_the_papers_recipe_written_plainly():
    member, data = member_and_data()
    network = copy.deepcopy(member.network)
    batches = [*data.epoch(0), *data.epoch(1)]
    optimizer = torch.optim.SGD(network.parameters(), 0.1, momentum=0.9, weight_decay=5e-4)
    for batch, rate in zip(batches, np.linspace(0.1, 1e-4, len(batches)), strict=True):
        optimizer.param_groups[0]["lr"] = rate
        inside, outside = network(batch.id_images), network(batch.ood_images)
        entropies = [torch.distributions.Categorical(logits=each).entropy().mean() for each in (inside, outside)]
        optimizer.zero_grad()
        (F.cross_entropy(inside, batch.labels) + 0.2 * (0.4 + entropies[0] - entropies[1]).relu()).backward()
        optimizer.step()
    trainer().fit(member, data)
    torch.testing.assert_close(member.network.state_dict(), network.state_dict())


def test_it_logs_its_terms_and_its_validation_for_lightnings_callbacks():
    best = ModelCheckpoint("best", monitor="val/ood/detection_error")
    callbacks = [best, EarlyStopping("train/loss"), oodlo.OODEvaluation()]
    options = {"callbacks": callbacks, "enable_checkpointing": True, "logger": CSVLogger("logs"), "max_epochs": 5}
    member = fitted(options, loss=Spread())
    last = {
        key: float(value) for row in csv_rows(only(Path().rglob("metrics.csv"))) for key, value in row.items() if value
    }
    assert last["val/accuracy"] == 100
    assert last["val/ood/auroc"] == pytest.approx(callbacks[2].results["ood"]["ood"]["auroc"])
    assert last["train/loss"] == pytest.approx(last["train/cross_entropy"] + last["train/ood_term"])
    assert 0 < 0.1 * last["train/pull"] <= last["train/ood_term"] + 1e-6
    loaded = LeaveOutModule.load_from_checkpoint(best.best_model_path, network=Net(4), loss=Spread())
    assert loaded.kept == member.kept
    assert loaded.losses[0].centres.any()


def test_a_loss_gets_the_input_of_the_final_layer_and_trains_a_copy_of_its_own():
    seen = []

    class Watching(Spread):
        def forward(self, batch):
            seen.append(batch)
            return super().forward(batch)

    loss = Watching()
    member, data = member_and_data(loss=loss)
    batch = next(data.epoch(0))
    member.training_step(batch)
    logits = member.network(batch.images)
    torch.testing.assert_close(torch.cat([seen[0].id_logits, seen[0].ood_logits]), logits)
    torch.testing.assert_close(torch.cat([seen[0].id_features, seen[0].ood_features]), member.network.features)
    assert seen[0].labels is batch.labels
    trainer().fit(member, data)
    assert member.losses[0].centres.shape == (4, 12)
    assert member.losses[0].centres.all()
    assert not hasattr(loss, "centres")


@pytest.mark.parametrize("precision", ["bf16-mixed", "64-true"])
def test_every_layer_learns_in_other_precisions(precision):
    before = member_and_data()[0].network.state_dict()
    options = {"precision": precision, "max_steps": 1, "num_sanity_val_steps": 0}
    after = fitted(options, loss=Spread(), weight_decay=0).network.state_dict()
    assert not any(torch.equal(before[name], after[name].float()) for name in before)


@pytest.mark.parametrize("workers", [0, 2])
def test_it_resumes_exactly_in_a_process_with_another_seed(workers):
    options = {"dropout": 0.3, "loss": Spread(), "average_decay": 0.9, "data_options": {"num_workers": workers}}
    saving = ModelCheckpoint("saved", "{epoch}", save_top_k=-1)
    whole = fitted({"max_epochs": 3, "callbacks": [saving], "enable_checkpointing": True}, **options)
    torch.manual_seed(99)
    data = oodlo.LeaveOutDataModule(Stripes(noisy=True), (1, 4), batch_size=20)
    resumed = LeaveOutModule(Net(4, 0.3), data.kept, loss=Spread(), average_decay=0.9)
    trainer(max_epochs=3).fit(resumed, data, ckpt_path="saved/epoch=0.ckpt")
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0)


def test_a_checkpoint_from_within_an_epoch_goes_on_with_the_next_batch():
    saving = ModelCheckpoint("saved", "{step}", save_top_k=-1, every_n_train_steps=3)
    whole = fitted({"callbacks": [saving], "enable_checkpointing": True})
    resumed, data = member_and_data()
    trainer().fit(resumed, data, ckpt_path="saved/step=3.ckpt")
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0)
    other, data = member_and_data(left_out=(0, 2))
    with pytest.raises(OodloError, match="its own checkpoint"):
        trainer().fit(other, data, ckpt_path="saved/step=3.ckpt")


def test_fitting_leaves_the_users_generator_as_it_was():
    member, data = member_and_data(dropout=0.5)
    state = torch.get_rng_state()
    trainer().fit(member, data)
    assert torch.equal(torch.get_rng_state(), state)


def test_an_optimiser_and_a_schedule_get_what_they_have_parameters_for():
    schedule = partial(torch.optim.lr_scheduler.OneCycleLR, cycle_momentum=False)
    member, data = member_and_data(
        optimizer=partial(torch.optim.AdamW, weight_decay=0.3), schedule=schedule, learning_rate=0.01
    )
    fitting = trainer()
    fitting.fit(member, data)
    (group,) = fitting.optimizers[0].param_groups
    assert (group["max_lr"], group["weight_decay"]) == (0.01, 0.3)
    assert fitting.lr_scheduler_configs[0].scheduler.total_steps == fitting.global_step


def test_a_subclass_has_its_own_parameters_optimised():
    class Scaled(LeaveOutModule):
        def __init__(self, network, kept):
            super().__init__(network, kept, weight_decay=0)
            self.gain = nn.Parameter(torch.ones(()))

        def training_step(self, batch, batch_idx):
            return self.loss_of(self.outputs(self.gain * batch.images), batch.labels)

    member, data = member_and_data()
    scaled = Scaled(member.network, data.kept)
    trainer().fit(scaled, data)
    assert scaled.gain != 1


@pytest.mark.parametrize(
    "network",
    [
        nn.Sequential(nn.Flatten(), nn.LazyLinear(4)),
        nn.Sequential(nn.Conv2d(1, 4, 8), nn.BatchNorm2d(4), nn.Flatten()),
        Tangled(1, 4, functional=True),
        nn.Sequential(nn.Flatten(), nn.utils.parametrizations.weight_norm(nn.Linear(64, 4))),
    ],
    ids=["lazy", "no linear layer", "functional", "weight norm"],
)
def test_any_network_trains_and_validates(network):
    _, data = member_and_data()
    member = LeaveOutModule(network, data.kept)
    trainer(max_epochs=1).fit(member, data)
    assert member.validation_results["accuracy"] >= 0
    assert all(weights.isfinite().all() for weights in network.parameters())


def test_without_validation_images_it_only_trains():
    assert fitted(data_options={"validation_fraction": 0}).validation_results == {}


class Returning(oodlo.Loss):
    def __init__(self, result):
        super().__init__()
        self.result = result

    def forward(self, batch):
        return self.result(batch)


class TwoHeads(nn.Module):
    def __init__(self):
        super().__init__()
        self.last, self.spare = nn.Linear(64, 4), nn.Linear(3, 4)

    def forward(self, images):
        return self.last(images.flatten(1))


@pytest.mark.parametrize("sanity_steps", [0, 2])
@pytest.mark.parametrize(
    ("network", "options", "message"),
    [
        (Net(6), {}, "keeps 4 classes, so build its network with 4 outputs"),
        (Net(3), {"loss": Spread()}, "with 4 outputs"),
        (nn.Sequential(nn.Flatten(), nn.GRU(64, 4)), {}, "gives a tuple"),
        (Net, {}, "instance of torch.nn.Module"),
        (Net(4), {"kept": (0, 1, 2, 3)}, "the datamodule's `kept`"),
        (Net(4), {"kept": 4}, "sequence of class numbers"),
        (Net(4), {"loss": Spread}, "Give an instance"),
        (Net(4), {"loss": nn.CrossEntropyLoss()}, "is neither"),
        (Net(4), {"loss": Returning(lambda batch: {"total": batch.id_logits.sum()})}, "under 'loss'"),
        (Net(4), {"loss": Returning(lambda batch: batch.id_logits[:, 0])}, "Return one"),
        (Net(4), {"loss": Returning(lambda batch: batch.id_logits.sum() * torch.nan)}, "diverged"),
        (Tangled(1, 4, functional=True), {"loss": Spread()}, "End the network with one"),
        (TwoHeads(), {"loss": Spread()}, "built for 3 features"),
        (Net(4), {"optimizer": torch.optim.SGD(Net(4).parameters())}, "classes or functions"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_wrong_input_is_refused(network, options, message, sanity_steps):
    _, data = member_and_data()
    with pytest.raises(OodloError, match=message):
        trainer(num_sanity_val_steps=sanity_steps).fit(
            LeaveOutModule(copy.deepcopy(network), **{"kept": data.kept, **options}), data
        )


def test_plain_batches_and_endless_training_are_refused():
    member, data = member_and_data()
    with pytest.raises(OodloError, match="Fit it on a LeaveOutDataModule"):
        trainer().fit(member, DataLoader(Stripes(), 10))
    with pytest.raises(OodloError, match="max_epochs or max_steps"):
        trainer(max_epochs=-1).fit(member, data)


def trained_and_tested(**devices):
    workers = {"num_workers": int(devices.get("strategy") != "ddp_spawn")}  # There, each would import torch anew.
    members = [fitted(devices, left_out=part, loss=Spread(), data_options=workers) for part in ((1, 4), (0,))]
    loaders = {"test": DataLoader(Stripes(37), 5), "dim": DataLoader(Stripes(23).images / 3, 5)}
    ensemble = oodlo.LeaveOutEnsemble(members)
    (logged, _) = trainer(callbacks=[oodlo.OODEvaluation()], **devices).test(ensemble, loaders, verbose=False)
    return ensemble.state_dict(), logged


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["ddp", "ddp_spawn"])
@pytest.mark.exhaustive
def test_two_processes_train_and_test_the_ensemble_that_one_does(strategy):
    environment = {**os.environ, "GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else None
    subprocess.run([sys.executable, __file__, strategy], check=True, timeout=600, env=environment)
    weights, logged = torch.load("two.pt")
    expected_weights, expected = trained_and_tested()
    torch.testing.assert_close(weights, expected_weights, atol=1e-5, rtol=1e-4)
    assert logged == pytest.approx(expected, abs=0.2)


if __name__ == "__main__":
    found = trained_and_tested(devices=2, strategy=sys.argv[1])
    if os.environ.get("LOCAL_RANK", "0") == "0":
        torch.save(found, "two.pt")
