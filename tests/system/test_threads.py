"""The number of threads follows the cores that other programs leave free."""

import os
import sys
from types import SimpleNamespace

import pytest
import torch
from support import SABOTEUR, TINY, call, results_in, succeed

from oodlo.system import machine as threads

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="Only Linux has /proc/stat")


class Machine:
    """Five cores, of which we may use the first four."""

    def __init__(self, monkeypatch, times):
        self.times, self.now, self.worked, self.own, self.threads = times, 0, 0, 0, 4
        monkeypatch.setattr(threads, "_TIMES", times)
        monkeypatch.setattr(threads, "_watch", None)
        monkeypatch.setattr(threads, "time", SimpleNamespace(monotonic=lambda: self.now))
        monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1, 2, 3})
        monkeypatch.setattr(os, "times", lambda: (self.own, 0, 0, 0, 0))
        monkeypatch.setattr(torch, "get_num_threads", lambda: self.threads)
        monkeypatch.setattr(torch, "set_num_threads", lambda count: setattr(self, "threads", count))
        self.work(0, 0)

    def work(self, ours, others):
        """For ten seconds, on that many cores."""
        self.now, self.own, self.worked = self.now + 10, self.own + 10 * ours, self.worked + 10 * (ours + others)
        tick = os.sysconf("SC_CLK_TCK")
        rows = [f"cpu{core} {round(self.worked * tick / 4)} 0 0 7" for core in range(4)]
        self.times.write_text("\n".join([*rows, f"cpu4 {self.now * tick} 0 0 7"]))


@pytest.mark.parametrize(("chosen", "expected"), [("", [4, 3, 1, 4]), ("4", [4, 4, 4, 4])])
def test_threads_give_way_and_come_back_unless_the_user_chose(monkeypatch, tmp_path, chosen, expected):
    monkeypatch.setenv("OMP_NUM_THREADS", chosen)
    machine, found = Machine(monkeypatch, tmp_path / "stat"), []
    threads.watch_the_cores()
    for ours, others in [(4, 0), (3, 0.8), (0.2, 3.8), (1, 0.2)]:
        machine.work(ours, others)
        threads.use_the_free_cores()
        found.append(machine.threads)
    assert found == expected


@pytest.mark.slow
def test_a_job_looks_at_the_cores_before_it_starts(monkeypatch, tmp_path):
    monkeypatch.setenv("OMP_NUM_THREADS", "")
    machine = Machine(monkeypatch, tmp_path / "stat")
    monkeypatch.setattr(
        "oodlo.runner.cli.main.watch_the_cores", lambda: (threads.watch_the_cores(), machine.work(0, 2))
    )
    assert "Other programs use 2 of 4 cores" in succeed("train", *TINY, "member=0").err
    assert machine.threads == 2


@pytest.mark.slow
def test_a_member_resumes_with_its_own_number_of_threads_and_results_state_it(monkeypatch):
    monkeypatch.setattr(threads, "core_count", lambda: 2)
    monkeypatch.setenv("SABOTAGE", "SIGTERM:7")
    assert call("train", *TINY, SABOTEUR, "trunk.branch_depth=0").status == 143
    monkeypatch.delenv("SABOTAGE")
    try:
        torch.set_num_threads(2)
        assert "resumes" in succeed("run", *TINY, SABOTEUR, "trunk.branch_depth=0", "scoring.max_images=20").err
    finally:
        torch.set_num_threads(1)
    results = results_in("runs")
    assert (results["members"][0]["threads"], results["threads"]) == (1, 2)
