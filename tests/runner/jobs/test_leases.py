import itertools
import subprocess
import sys
import threading

import pytest
from support import wait_until

from oodlo import OodloError
from oodlo.runner.jobs.leases import lease, visible_gpus

GPUS = ["0", "1", "2", "3"]


@pytest.mark.parametrize(
    ("variable", "gpus"),
    [
        ("2,5", ["2", "5"]),
        ("", []),
        ("-1", []),
        ("1,-1,2", ["1"]),
        ("GPU-8f, MIG-a", ["GPU-8f", "MIG-a"]),
        ("0,0", ["0"]),
    ],
)
def test_cuda_visible_devices_is_honoured(monkeypatch, variable, gpus):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", variable)
    assert visible_gpus() == gpus


def test_twelve_uneven_jobs_never_share_or_waste_one_of_four_devices(tmp_path):
    """The test ends the jobs one at a time, in an uneven order, and looks at the holders in between."""
    holders, ends = {}, [threading.Event() for _ in range(12)]

    def job(number):
        with lease(GPUS, 1, 1, tmp_path) as (gpu,):
            holders[number] = gpu
            ends[number].wait()
            del holders[number]

    threads = [threading.Thread(target=job, args=(number,), daemon=True) for number in range(12)]
    for thread in threads:
        thread.start()
    for left, pick in zip(range(12, 0, -1), itertools.cycle([-1, -1, 1, -1, 0]), strict=False):
        busy = min(4, left)
        wait_until(lambda: len(holders) >= busy, timeout=30)  # noqa: B023
        assert len(set(holders.values())) == len(holders) == busy
        number = list(holders)[pick % busy]
        ends[number].set()
        threads[number].join()


def test_jobs_spread_out_before_they_share(tmp_path):
    with (
        lease(GPUS[:2], 1, 2, tmp_path) as a,
        lease(GPUS[:2], 1, 2, tmp_path) as b,
        lease(GPUS[:2], 2, 2, tmp_path) as c,
    ):
        assert (a, b, c) == (["0"], ["1"], ["0", "1"])


def test_a_job_that_waits_for_several_devices_holds_none(tmp_path):
    got = []

    def wants_both():
        with lease(GPUS[:2], 2, 1, tmp_path) as gpus:
            got.append(gpus)

    waiting = threading.Thread(target=wants_both, daemon=True)
    with lease(["0"], 1, 1, tmp_path):
        waiting.start()
        waiting.join(0.2)
        with lease(GPUS[:2], 1, 1, tmp_path) as other:
            assert (other, got) == (["1"], [])
    waiting.join(30)
    assert got == [["0", "1"]]
    with pytest.raises(OodloError, match="only 2"), lease(GPUS[:2], 3, 1, tmp_path):
        pass


def test_a_killed_job_frees_its_lease(tmp_path):
    script = (
        "import pathlib; from oodlo.runner.jobs.leases import lease\n"
        "with lease(['0'], 1, 1, pathlib.Path()): print(flush=True); input()"
    )
    with subprocess.Popen([sys.executable, "-c", script], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        with lease(GPUS[:2], 1, 1, tmp_path) as gpus:
            assert gpus == ["1"]
        holder.kill()
    with lease(GPUS[:2], 1, 1, tmp_path) as gpus:
        assert gpus == ["0"]
