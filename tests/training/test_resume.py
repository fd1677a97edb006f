import errno
import os
import random
import time

import numpy as np
import pytest
from support import (
    NARROW,
    SABOTEUR,
    TINY,
    call,
    finish,
    only,
    refused,
    scores_in,
    start,
    succeed,
    wait_until,
    weights_in,
)

# Dropout, and a bound so wide that several epochs stay in the running.
RUN = [
    "run",
    *TINY[1:],
    "model=wrn_28_10",
    *NARROW["wrn_28_10"],
    "trainer.max_epochs=4",
    "selection.delta=50",
    SABOTEUR,
]


@pytest.fixture(scope="module")
def uninterrupted(tmp_path_factory):
    runs = tmp_path_factory.mktemp("uninterrupted")
    succeed(*RUN, f"paths.runs={runs}")
    return runs


def history(runs):
    return [
        [line.rpartition(",")[0] for line in path.read_text().splitlines()]
        for path in sorted(runs.glob("ensembles/*/*/history.csv"))
    ]


def assert_identical(runs, uninterrupted):
    assert weights_in(runs) == weights_in(uninterrupted)
    assert history(runs) == history(uninterrupted)
    for name, scores in scores_in(uninterrupted).items():
        np.testing.assert_array_equal(scores_in(runs)[name], scores)
    assert not list(runs.glob("ensembles/**/*.partial"))


def stop_at(step, monkeypatch):
    monkeypatch.setenv("SABOTAGE", f"SIGTERM:{step}")
    outcome = call(*RUN)
    monkeypatch.delenv("SABOTAGE")
    return outcome


@pytest.mark.slow
def test_a_killed_run_ends_bit_identical(tmp_path, uninterrupted):
    for step in (6, 14):
        assert finish(start(*RUN, env=os.environ | {"SABOTAGE": f"SIGKILL:{step}"})).status == -9
    assert "interrupted after epoch 3" in succeed("status").out
    assert "member-0 resumes after epoch 3" in succeed(*RUN).err
    assert_identical(tmp_path / "runs", uninterrupted)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_run_killed_at_six_moments_ends_bit_identical(tmp_path):
    """Each kill comes from outside, shortly after the run has changed a file, so some land inside a write."""
    command, runs, delays = [*RUN, "trainer.max_epochs=16"], tmp_path / "runs", random.Random(0)
    succeed(*command, "paths.runs=reference")

    def files():
        try:
            return {(path, path.stat().st_mtime_ns) for path in runs.glob("ensembles/*/*/**/*") if path.name != ".lock"}
        except FileNotFoundError:
            return set()

    for changes in (1, 3, 5, 2, 6, 4):
        process = start(*command)
        for _ in range(changes):
            before = files()
            wait_until(lambda: files() != before)  # noqa: B023
        time.sleep(delays.choice([0, 0, 0.003, 0.02]))
        process.kill()
        assert finish(process).status == -9
    succeed(*command)
    assert_identical(runs, tmp_path / "reference")


@pytest.mark.slow
def test_sigterm_ends_even_a_sweep_with_a_bad_status(tmp_path, uninterrupted, monkeypatch):
    monkeypatch.setenv("SABOTAGE", "SIGTERM:8")
    outcome = call(*RUN, "-m")
    assert (outcome.status, "Stopped by SIGTERM" in outcome.err) == (143, True)
    assert "Members: 2 missing." in succeed("status").out
    monkeypatch.delenv("SABOTAGE")
    succeed(*RUN)
    assert_identical(tmp_path / "runs", uninterrupted)


@pytest.mark.parametrize("victim", ["last.ckpt", "weights.safetensors", "member.json", "scores.npz"])
@pytest.mark.slow
def test_a_full_disk_loses_nothing(tmp_path, uninterrupted, monkeypatch, victim):
    stop_at(6, monkeypatch)
    sync, full = os.fsync, []

    def sync_or_fail(descriptor):
        if full or list(tmp_path.rglob(f".{victim}.*.partial")):
            full.append(True)
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        sync(descriptor)

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", sync_or_fail)
        message = refused(*RUN)
    assert "No space left" in message
    assert victim in message
    assert "member-0: epoch 1/" not in succeed(*RUN).err
    assert_identical(tmp_path / "runs", uninterrupted)


@pytest.mark.parametrize("pattern", ["last.ckpt", "epoch-*.safetensors"])
@pytest.mark.slow
def test_a_damaged_checkpoint_is_named_and_not_used(tmp_path, uninterrupted, monkeypatch, pattern):
    stop_at(6, monkeypatch)
    path = only(tmp_path.glob(f"runs/ensembles/*/member-0/resume/{pattern}"))
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)
    assert f"{path} is damaged" in succeed(*RUN).err
    assert_identical(tmp_path / "runs", uninterrupted)


@pytest.mark.slow
def test_two_commands_at_once_share_the_work(tmp_path, uninterrupted):
    outcomes = [finish(process) for process in [start(*RUN), start(*RUN)]]
    assert [outcome.status for outcome in outcomes] == [0, 0]
    assert sum(outcome.err.count(" starts, on ") for outcome in outcomes) == 2
    assert_identical(tmp_path / "runs", uninterrupted)
