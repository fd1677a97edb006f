"""The optimiser, the schedule, the augmentation, loggers and callbacks."""

from pathlib import Path

import numpy as np
import pytest
import torch
from support import SABOTEUR, TINY, call, csv_rows, ensemble_for, only, pixels, refused, results_in, succeed, weights_in
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torchvision.transforms import v2

from oodlo.data.augmentation import EachImage
from oodlo.training.schedules import cosine

MONITOR = "+trainer.callbacks=[{_target_:pytorch_lightning.callbacks.LearningRateMonitor}]"
OTHER = ["optimizer=adamw", "schedule=one_cycle", "augmentation=trivial"]


def test_each_choice_names_another_ensemble_and_watching_does_not():
    names = [ensemble_for(*each).folder for each in ([], *([choice] for choice in OTHER), ["augmentation=none"])]
    assert len(set(names)) == 5
    assert ensemble_for(MONITOR, "watchers=[{_target_:plugins.Witness}]", "logger=tensorboard").folder == names[0]


@pytest.mark.slow
def test_another_recipe_resumes_exactly(tmp_path, monkeypatch):
    command = ["train", *TINY, *OTHER, SABOTEUR, "member=0"]
    succeed(*command, "paths.runs=whole")
    monkeypatch.setenv("SABOTAGE", "SIGTERM:7")
    assert call(*command).status == 143
    monkeypatch.delenv("SABOTAGE")
    assert "resumes after epoch 1" in succeed(*command).err
    assert weights_in("runs") == weights_in("whole")
    rates = [float(row["learning_rate"]) for row in csv_rows(only(tmp_path.glob("runs/**/history.csv")))]
    assert 0.001 >= rates[0] > 0.0009 > rates[1] > rates[2]


def test_the_cosine_is_torchs_after_its_warm_up():
    ours, theirs = (torch.optim.SGD([torch.zeros(1)], 0.1) for _ in range(2))
    schedules = cosine(ours, 20, 0.01, warmup=0.2), torch.optim.lr_scheduler.CosineAnnealingLR(theirs, 15, 0.001)
    rates = [[], []]
    for optimizer, schedule, seen in zip((ours, theirs), schedules, rates, strict=True):
        for _ in range(20):
            seen.append(optimizer.param_groups[0]["lr"])
            optimizer.step()
            schedule.step()
    assert rates[0] == pytest.approx([0.02, 0.04, 0.06, 0.08, *rates[1][:16]])


def test_a_transform_treats_each_image_on_its_own_whatever_the_batch():
    augmentation = EachImage([v2.RandomHorizontalFlip()])
    images, state = torch.from_numpy(pixels(40, 3, 4, 3)), torch.get_rng_state()
    choices = torch.from_numpy(augmentation.draw(np.random.default_rng(0), 40))
    changed = augmentation.apply(images, choices)
    mirrored, same = ((changed == each).flatten(1).all(dim=1) for each in (images.flip(2), images))
    assert (mirrored ^ same).all()
    assert 10 < mirrored.sum() < 30
    assert torch.equal(augmentation.apply(images[1::2], choices[1::2]), changed[1::2])
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.slow
def test_tensorboard_gets_the_curves_the_rate_and_the_test_metrics(tmp_path, trained):
    succeed("run", *TINY, "logger=tensorboard", MONITOR, "trainer.log_every_n_steps=1")
    assert weights_in("runs") == weights_in(trained)

    def scalars(pattern, tag):
        events = EventAccumulator(str(only(tmp_path.glob(f"runs/tensorboard/*/{pattern}")))).Reload()
        return [event.value for event in events.Scalars(tag)]

    history = csv_rows(only(tmp_path.glob("runs/ensembles/*/member-0/history.csv")))
    for tag in ("train/loss", "val/accuracy"):
        assert scalars("member-0", tag) == pytest.approx([float(row[tag]) for row in history])
    assert scalars("member-0", "lr-SGD") == pytest.approx(np.linspace(0.1, 1e-4, int(history[-1]["step"])))
    auroc = results_in("runs/ensembles")["ood"]["unseen_digits"]["auroc"]
    assert scalars("paper-*", "test/unseen_digits/auroc") == pytest.approx([auroc])


@pytest.mark.slow
def test_a_monitor_needs_no_logger():
    succeed("train", *TINY, "member=0", MONITOR, "trainer.log_every_n_steps=1")
    assert float(csv_rows(only(Path().rglob("metrics.csv")))[0]["lr-SGD"]) == 0.1


def test_an_evaluation_is_a_lightning_test_loop_with_the_public_callback(runs):
    succeed("evaluate", *TINY, "detector=msp", "watchers=[{_target_:plugins.TestWitness}]")
    assert Path("tested.txt").read_text().split() == ["test", "OODEvaluation", "4"]


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["watchers=[{_target_:pytorch_lightning.callbacks.EarlyStopping,monitor:x}]"], "is no watcher"),
        (["watchers=[{_target_:plugins.Stopper}]"], "stopped training"),
        (["watchers=[{target:x}]"], "is not a pytorch_lightning.Callback"),
        (["+optimizer.nesterof=true"], "Did you mean 'nesterov'?"),
        (["optimizer=adamw", "+optimizer.betas=[2.0,0.9]"], "under 'optimizer' are refused"),
        (["augmentation._target_=torchvision.transforms.v2.CenterCrop", "+augmentation.size=4"], "Keep both"),
    ],
)
@pytest.mark.slow
def test_a_recipe_that_cannot_work_stores_no_member(overrides, message):
    assert message in refused("train", *TINY, *overrides)
    assert not weights_in("runs")
