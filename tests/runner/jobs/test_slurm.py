"""The tests with a `cluster` need a SLURM of their own: see `.ci/slurm`."""

import os
import subprocess

import pytest
from support import SABOTEUR, TINY, finish, only, refused, start, succeed, wait_until, weights_in, write_files

SLURM = ["-m", "hydra/launcher=submitit_slurm"]


def slurm(*command):
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


@pytest.mark.slow
@pytest.mark.exhaustive
def test_timed_out_and_pre_empted_jobs_are_requeued_and_resume(tmp_path, cluster, monkeypatch):
    succeed("train", *TINY, SABOTEUR, "paths.runs=reference")
    monkeypatch.setenv("SABOTAGE", "hold:6")
    sweep = start("run", *SLURM, "hydra.launcher.cpus_per_task=1", *TINY, SABOTEUR)
    wait_until(lambda: len(list(tmp_path.glob("holding-*"))) == 2)
    timed_out, pre_empted = sorted(path.name for path in tmp_path.glob("runs/logs/*/.submitit/[0-9]*_*"))
    slurm("scancel", "--signal=USR2", timed_out)  # The warning that comes before the time limit.
    slurm("scontrol", "requeue", pre_empted)  # What pre-emption does.
    wait_until(lambda: "running" not in succeed("status").out)
    (tmp_path / "release").touch()
    outcome = finish(sweep)
    assert "2 trained, 1 evaluated, 0 already done, 0 failed" in outcome.out, outcome.err
    for number in range(2):
        assert "resumes after epoch 1" in only(tmp_path.glob(f"runs/logs/*/{number}/oodlo.log")).read_text()
    assert weights_in(tmp_path / "runs") == weights_in(tmp_path / "reference")


@pytest.mark.slow
def test_slurm_sees_a_failed_job_and_the_sweep_waits_for_the_rest(tmp_path, cluster, monkeypatch):
    monkeypatch.setenv("SABOTAGE", "raise:2:1")
    tasks = ["hydra.launcher.tasks_per_node=2", "hydra.launcher.cpus_per_task=1", "trainer.devices=2"]
    outcome = finish(start("train", *SLURM, *tasks, *TINY, SABOTEUR, "member=0", "seed=1,2"))
    assert (outcome.status, "1 trained, 0 evaluated, 0 already done, 1 failed" in outcome.out) == (1, True), outcome
    assert "sabotaged" in outcome.err
    assert "JobState=FAILED" in slurm("scontrol", "show", "job", only(tmp_path.glob("runs/logs/*/.submitit/*_0")).name)


@pytest.mark.parametrize(
    ("resources", "overrides", "request_line"),
    [
        ("gpu:a100:8", [], "#SBATCH --gpus-per-node=1"),
        ("gpu:8", ["trainer.devices=2"], "#SBATCH --gpus-per-node=2"),
        ("gpu:8", ["hydra.launcher.gres=gpu:1"], "#SBATCH --gres=gpu:1"),
        ("gpu:8", ["trainer.accelerator=cpu"], None),
        ("(null)", [], None),
    ],
)
@pytest.mark.slow
def test_jobs_ask_for_the_gpus_they_need(tmp_path, monkeypatch, resources, overrides, request_line):
    commands = {
        "sinfo": f"echo '{resources}'",
        "sbatch": f'cp "$1" {tmp_path}/script; echo "sbatch: error: invalid partition" >&2; exit 1',
        "srun": "",
    }
    write_files(tmp_path / "bin", {name: f"#!/bin/sh\n{body}\n" for name, body in commands.items()})
    for path in (tmp_path / "bin").iterdir():
        path.chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}/bin:{os.environ['PATH']}")
    assert "invalid partition" in refused("train", *SLURM, *TINY, *overrides)
    lines = (tmp_path / "script").read_text().splitlines()
    assert [line for line in lines if line.startswith(("#SBATCH --gpus", "#SBATCH --gres"))] == [request_line] * bool(
        request_line
    )
    assert "#SBATCH --signal=USR2@30" in lines


def test_without_sbatch_the_error_says_so(monkeypatch):
    monkeypatch.setenv("PATH", "")
    assert "needs sbatch" in refused("train", *SLURM, *TINY)
