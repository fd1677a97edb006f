"""A night on a node: the plan, the progress, the workers, and the habits of Hydra's and Lightning's users."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from support import TINY, call, finish, only, refused, settings_for, start, succeed
from torch import nn

import oodlo
from oodlo.runner.jobs import progress
from oodlo.runner.jobs.slurm import _fit_resources
from oodlo.runner.steps import checkpoints
from oodlo.system.compute import Compute, is_out_of_memory
from oodlo.training.batches import PairedBatch

ONE = [*(each for each in TINY if "split.k" not in each), "split=single", "detector=msp", "scoring.max_images=40"]


def weights(runs="runs"):
    return only(Path(runs).rglob("weights.safetensors")).read_bytes()


def test_a_dry_run_opens_with_each_experiment_and_lists_every_missing_download():
    lines = succeed("run", "--dry-run", "experiment=ablations").out.splitlines()
    assert lines[0] == "ablation_splits: 0/42 jobs done, 42 to do, with no estimate."  # 3 + 5 + 10 + 20 members.
    assert [line.partition(":")[0] for line in lines[5:7]] == ["ablation_score", "All, with shared jobs once"]
    missing = [Path(line.split()[0]).name for line in lines if " from http" in line]
    assert missing[:2] == ["cifar-100-python.tar.gz", "iSUN.tar.gz"]
    assert len(missing) == 6
    assert any("Downloads are off" in line for line in lines)


def test_the_rows_of_one_name_are_told_apart_by_what_is_swept():
    keys = [each for each in ONE if each != "detector=msp"]
    out = succeed("run", "-m", *keys, "name=Ours", "detector=msp,energy").out
    for detector in ("msp", "energy"):
        assert re.search(rf"^\s*Ours detector={detector} +\d", out, re.MULTILINE)


def test_the_estimate_is_the_images_times_the_measured_rates():
    plain = [*ONE, "selection.epsilon=0", "trainer.max_epochs=1000", "trainer.check_val_every_n_epoch=1000"]
    progress.store_rates(settings_for(*plain), progress.Rates(0.01, 0, 0, 10**9, "A100"))
    line = succeed("status", *plain, "seed=0,1,2,3", "hydra/launcher=joblib", "hydra.launcher.n_jobs=2").out
    images = oodlo.run([*ONE, "paths.runs=other"])[0]["training_images"]
    assert (
        line
        == f"This command: 0/8 jobs done, 8 to do, about {2 * 1000 * images / 360_000:.1f} h on 2 × A100 and 4 GB.\n"
    )


@pytest.mark.parametrize(("threads", "workers", "hours"), [(8, -1, 8), (2, -1, 2), (2, 2, 4)])
def test_on_a_cpu_the_estimate_allows_for_the_cores_that_a_job_takes(monkeypatch, threads, workers, hours):
    monkeypatch.setattr(progress, "core_count", lambda: 8)
    monkeypatch.setattr(progress.Load, "seconds", lambda load, _: 3600 * bool(load.training))
    progress.store_rates(settings_for(*ONE), progress.Rates(1, 0, 0, 0, "cpu", threads))
    launcher = ["hydra/launcher=joblib", f"hydra.launcher.n_jobs={workers}"]
    assert f"about {hours}.0 h on the CPU" in succeed("status", *ONE, "seed=range(8)", *launcher).out


def test_a_sweep_counts_its_jobs_and_each_log_has_every_epoch():
    said = succeed("run", "-m", *ONE, "seed=0,1", "name=run ${hydra:job.num}").err
    assert re.findall(r"^\[(\d)/4\]", said, re.MULTILINE) == ["1", "2", "3", "4"]
    aurocs = oodlo.results().query("role == 'test'").groupby("name")["auroc"].mean()
    assert f"run 1 seed=1: AUROC {aurocs['run 1']:.2f}" in said
    assert re.findall(r"epoch (\d)/3", only(Path("runs/logs").glob("*/0/oodlo.log")).read_text()) == ["1", "2", "3"]
    assert "4/6 jobs done, 2 to do, about" in succeed("status", *ONE, "seed=0,1,2").out


def test_checkpoints_are_written_by_time_and_resume_a_schedule_of_numpy(monkeypatch):
    saved = []
    save = checkpoints.AtomicCheckpointIO.save_checkpoint
    monkeypatch.setattr(
        checkpoints.AtomicCheckpointIO, "save_checkpoint", lambda *given, **_: saved.append(save(*given))
    )
    command = ["train", *ONE, "trainer.max_epochs=7", "schedule._target_=more_plugins.wave"]
    succeed(*command, "paths.runs=whole")
    assert len(saved) == 3
    command.append("watchers=[{_target_:more_plugins.CrashOnce,epoch:5}]")
    with pytest.raises(RuntimeError, match="a crash"):
        call(*command)
    assert "resumes after epoch 3" in succeed(*command).err
    assert weights() == weights("whole")


def test_the_papers_step_is_one_graph_that_is_compiled_once():
    graphs = []
    module = oodlo.LeaveOutModule(nn.Sequential(nn.Flatten(), nn.Linear(4, 3)), [0, 1, 2])
    step = torch.compile(module.training_step, fullgraph=True, backend=lambda graph, _: graphs.append(graph) or graph)
    for _ in range(3):
        batch = PairedBatch(torch.rand(6, 1, 2, 2), torch.tensor([0, 1, 2, 1]), torch.zeros(6))
        logits = module(batch.images)
        assert torch.allclose(step(batch), oodlo.margin_entropy_loss(logits[:4], batch.labels, logits[4:]))
    assert len(graphs) == 1


@pytest.mark.parametrize(
    ("override", "advice"),
    [
        ("~augmentation", "augmentation=none"),
        ("~schedule", "final_learning_rate"),
        ("recipe.average_decay=None", "null"),
        ("loss={'beta': 0.3}", "dotted"),
        ("logger.name=mine", "name=NAME"),
        ("trainer.callbacks=[{_target_:pytorch_lightning.callbacks.LearningRateFinder}]", "LearningRateFinder"),
        ("schedule._target_=timm.scheduler.StepLRScheduler +schedule.decay_t=1", "LambdaLR"),
    ],
)
def test_a_habit_that_cannot_work_is_refused_in_words(override, advice):
    assert advice in refused("train", *ONE, *re.split(r" (?=\+)", override))


def test_a_search_judges_each_trial_on_all_its_seeds():
    search = ["hydra/sweeper=optuna", "hydra.sweeper.n_trials=1", "recipe.learning_rate=interval(0.05,0.2)"]
    said = succeed("run", "-m", *ONE, *search, "seed=0,1").out
    held_out = [json.loads(path.read_text())["held_out"]["auroc"] for path in Path().rglob("results.json")]
    assert f"Best auroc on validation data: {sum(held_out) / 2:.2f}, with recipe" in said
    assert len(held_out) == 2


def test_scoring_leaves_torchs_switches_readable():
    with Compute(torch.device("cuda"), "32-true").exactly(), torch.backends.cudnn.flags(enabled=True):
        pass
    assert torch.backends.cudnn.allow_tf32
    assert is_out_of_memory(RuntimeError("cuDNN error: CUDNN_STATUS_INTERNAL_ERROR_DEVICE_ALLOCATION_FAILED"))


@pytest.mark.parametrize(("tasks", "given", "asked"), [(1, None, 8), (1, 2, 2), (2, 1, 2)])
def test_slurms_cores_grow_with_the_devices_unless_they_are_given(tasks, given, asked):
    params = {"nodes": 1, "tasks_per_node": tasks, "cpus_per_task": given, "gpus_per_node": 4}
    job = type("Job", (), {"point": type("Point", (), {"settings": settings_for("trainer.devices=4")})})
    _fit_resources(params, [job], on_slurm=True)
    assert params["cpus_per_task"] == asked


@pytest.mark.slow
def test_jobs_are_processes_of_their_own_that_one_worker_forks():
    launcher = ["hydra/launcher=joblib", "hydra.launcher.n_jobs=1", "watchers=[{_target_:more_plugins.Parents}]"]
    succeed("train", "-m", *ONE, "seed=0,1,2", *launcher)
    parents, children = zip(*(path.name.split("-")[1:] for path in Path().glob("process-*")), strict=True)
    assert (len(set(parents)), len(set(children))) == (1, 3)


@pytest.mark.slow
def test_a_workers_imports_leave_cuda_alone():
    code = "import torch; torch.cuda._lazy_init = torch._C._cuda_getDeviceCount = torch.cuda.device_count = None; "
    code += "from oodlo.runner.jobs import worker; list(map(__import__, worker._PRELOADED))"
    subprocess.run([sys.executable, "-c", code], check=True, env=os.environ | {"PYTORCH_NVML_BASED_CUDA_CHECK": "1"})


@pytest.mark.slow
def test_a_failed_rank_ends_all_of_them_without_waiting():
    outcome = finish(start("train", *ONE, "trainer.devices=2", "watchers=[{_target_:more_plugins.FailingRank}]"))
    assert "rank 1 fails" in outcome.err
    assert not Path("exit handler").exists()
    for path in Path().glob("pid-*"):
        assert not Path("/proc", path.read_text()).exists()
