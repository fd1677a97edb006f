import os
import re
import signal
from pathlib import Path

import pytest
from hydra.core.config_store import ConfigStore
from support import (
    SABOTEUR,
    TINY,
    call,
    csv_rows,
    finish,
    only,
    refused,
    start,
    succeed,
    wait_until,
    weights_in,
    write_files,
)

from oodlo.system.machine import core_count

JOBLIB = ["-m", "hydra/launcher=joblib"]
WITNESS = "trainer.callbacks=[{_target_:plugins.Witness}]"


def planned(*arguments):
    return re.findall(r"^(train|evaluate) ", succeed(*arguments, "--dry-run").out, re.MULTILINE)


@pytest.mark.slow
def test_member_all_becomes_one_job_for_each_member_even_before_the_data_is_here(tmp_path):
    assert planned("train", "-m", "data=cifar100", "split.k=3,5,10") == ["train"] * 18
    assert planned("train", "-m", "member=range(5)") == ["train"] * 5
    assert planned("run", "-m", "data=cifar10", "detector.epsilon=0,0.002") == ["train"] * 5 + ["evaluate"] * 2
    assert list(tmp_path.iterdir()) == []


@pytest.mark.slow
def test_experiments_bring_their_sweeps_and_share_their_training(tmp_path):
    def ensemble(params):
        return f"# @package _global_\nhydra:\n  mode: MULTIRUN\n  sweeper:\n    params:\n      {params}"

    write_files(
        tmp_path / "mine/experiment",
        {"a.yaml": ensemble("split.k: 2,5"), "b.yaml": ensemble("loss.beta: 0.2,1")},
    )
    assert len(planned("train", "-cd", "mine", "experiment=a")) == 2 + 5
    assert len(planned("train", "-cd", "mine", "experiment=a", "split.k=3")) == 3
    assert len(planned("train", "-m", "-cd", "mine", "experiment=a,b")) == 2 + 5 + 5


def test_one_bad_point_stops_the_sweep_before_any_job(tmp_path):
    assert "split.k=9" in refused("run", "-m", *TINY, "split.k=2,9")
    assert "member=2 is out of range" in refused("train", "-m", *TINY, "member=range(3)")
    assert list(tmp_path.iterdir()) == []


def test_sweeping_a_detector_trains_nothing(runs):
    out = succeed("run", "-m", *TINY, "detector.temperature=1,1000").out
    assert "0 trained, 1 evaluated, 3 already done, 0 failed" in out
    assert len(csv_rows(runs / "report/tables/runs-digits-summary.csv")) == 2


@pytest.mark.parametrize(
    ("launcher", "sabotage", "reason"),
    [
        ("basic", "raise", "RuntimeError: sabotaged"),
        pytest.param("joblib", "SIGKILL", "ended by SIGKILL", marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_a_failed_job_spares_the_others_and_only_it_is_done_again(tmp_path, monkeypatch, launcher, sabotage, reason):
    command = ["run", "-m", *TINY, SABOTEUR, "seed=1,2", f"hydra/launcher={launcher}"]
    monkeypatch.setenv("SABOTAGE", f"{sabotage}:9:1")
    outcome = finish(start(*command)) if launcher == "joblib" else call(*command)
    assert outcome.status == 1
    assert "2 trained, 1 evaluated, 0 already done, 3 failed" in outcome.out
    assert reason in outcome.err.partition("3 of 6 jobs failed")[2]
    assert "Traceback" not in outcome.err
    log = only(tmp_path.glob("runs/logs/*/0/oodlo.log")).read_text()
    assert "Traceback" in log
    assert reason in log
    assert "member-0 is failed" in (tmp_path / "runs/report/index.html").read_text()
    assert "Members: 2 done, 2 failed." in succeed("status").out

    monkeypatch.delenv("SABOTAGE")
    assert planned(*command) == ["train", "train", "evaluate"]
    assert "2 trained, 1 evaluated, 3 already done, 0 failed" in succeed(*command[:-1]).out
    assert "Members: 4 done." in succeed("status").out


@pytest.mark.slow
def test_a_two_worker_sweep_trains_three_members_and_then_none(tmp_path):
    command = ["run", *JOBLIB, "hydra.launcher.n_jobs=2", *TINY, "split.k=3", WITNESS]
    first = finish(start(*command))
    assert "3 trained, 1 evaluated, 0 already done, 0 failed" in first.out, first.err
    assert "0 trained, 0 evaluated, 4 already done" in succeed(*command).out
    assert len(weights_in(tmp_path / "runs")) == 3
    jobs = [line.split() for line in Path("witness.txt").read_text().splitlines()]
    assert [int(threads) for _, threads, *_ in jobs] == [max(1, core_count() // 2)] * 3


def is_alive(pid):
    status = Path(f"/proc/{pid}/stat")
    try:
        return status.read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_a_stopped_sweep_takes_its_jobs_with_it(tmp_path, monkeypatch, number):
    monkeypatch.setenv("SABOTAGE", "hold:6")
    sweep = start("train", *JOBLIB, "hydra.launcher.n_jobs=2", *TINY, "split.k=4", SABOTEUR)
    wait_until(lambda: len(list(tmp_path.glob("holding-*"))) == 2)
    assert "Members: 2 running, 2 missing." in succeed("status").out
    sweep.send_signal(number)
    assert finish(sweep, timeout=60).status == (143 if number == signal.SIGTERM else -9)
    wait_until(
        lambda: not any(is_alive(path.name.removeprefix("holding-")) for path in tmp_path.glob("holding-*")),
        30,
    )
    assert "Members: 4 missing." in succeed("status").out


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_sweep_outlasts_a_killed_joblib_worker(tmp_path, monkeypatch):
    monkeypatch.setenv("SABOTAGE", "hold:6")
    sweep = start("train", *JOBLIB, "hydra.launcher.n_jobs=2", *TINY, SABOTEUR)
    forker = wait_until(lambda: next((path.read_text() for path in tmp_path.glob("holding-*")), None))
    worker = Path(f"/proc/{forker}/stat").read_text().rpartition(")")[2].split()[1]
    os.kill(int(worker), signal.SIGKILL)
    (tmp_path / "release").touch()
    outcome = finish(sweep)
    assert "2 trained, 0 evaluated, 0 already done, 0 failed" in outcome.out, outcome.err


@pytest.mark.parametrize(("launcher", "package"), [("joblib", "joblib"), ("submitit_slurm", "submitit")])
def test_a_missing_launcher_is_named_with_its_install_command(monkeypatch, launcher, package):
    planned("train", "-m", *TINY)  # Hydra registers its plugins on first use.
    monkeypatch.delitem(ConfigStore.instance().repo["hydra"]["launcher"], f"{launcher}.yaml")
    assert f"pip install hydra-{package}-launcher" in refused("train", "-m", f"hydra/launcher={launcher}")
