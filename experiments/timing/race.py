"""Time several contenders side by side.

Each lives in a process of its own, so that its memory and its allocator are its own. They take turns,
so that a machine's slow minutes fall on all of them. The first round is a warm-up.
"""

import ctypes
import os
import platform
import resource
import sys
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing import get_context
from multiprocessing.connection import Connection
from pathlib import Path
from statistics import median
from unittest.mock import patch

import torch

from oodlo.system.devices import choose_device

AVX2 = "avx2 "  # A contender whose name starts so computes as most laptops do, without AVX-512 or bfloat16.
_AVX2_ONLY = {"ONEDNN_MAX_CPU_ISA": "AVX2", "ATEN_CPU_CAPABILITY": "avx2", "MKL_ENABLE_INSTRUCTIONS": "AVX2"}

# A contender works without end, and calls this after each step with the images that it has done.
Tick = Callable[[int], None]
Contender = Callable[[Tick], None]


@dataclass(frozen=True)
class Timing:
    rates: list[float]
    peak_gigabytes: float

    @property
    def rate(self) -> float:
        """The median number of images a second."""
        return median(self.rates)

    def ratios_to(self, other: "Timing") -> list[float]:
        """One ratio for each round, so that each compares neighbouring moments."""
        return [ours / theirs for ours, theirs in zip(self.rates, other.rates, strict=True)]


class Finished(BaseException):
    """Ends a contender's endless loop."""


def race(contenders: Mapping[str, Contender], rounds: int, seconds: float) -> dict[str, Timing]:
    context = get_context("spawn")
    pipes = {}
    processes = []
    for name, contender in contenders.items():
        pipes[name], theirs = context.Pipe()
        processes.append(context.Process(target=_serve, args=(contender, theirs, seconds)))
        with patch.dict(os.environ, _AVX2_ONLY if name.startswith(AVX2) else {}):
            processes[-1].start()
        theirs.close()

    def ask(name: str, go_on: bool) -> float:
        pipes[name].send(go_on)
        return pipes[name].recv()

    try:
        rates: dict[str, list[float]] = {name: [] for name in contenders}
        for number in range(1 + rounds):
            for name in list(contenders)[:: -1 if number % 2 else 1]:
                rates[name].append(ask(name, go_on=True))
        return {name: Timing(rates[name][1:], ask(name, go_on=False)) for name in contenders}
    finally:
        for process in processes:
            process.kill()
            process.join()


def _serve(contender: Contender, pipe: Connection, seconds: float) -> None:
    pipe.recv()
    started = time.perf_counter()
    done = 0
    cold = False

    def tick(images: int) -> None:
        nonlocal started, done, cold
        if cold:
            started = time.perf_counter()
            cold = False
            return
        done += images
        if time.perf_counter() - started < seconds:
            return
        synchronize()
        rate = done / (time.perf_counter() - started)
        cold = _make_room()
        pipe.send(rate)
        if not pipe.recv():
            pipe.send(torch.cuda.max_memory_allocated() / 1e9 if torch.cuda.is_initialized() else peak_gigabytes())
            raise Finished
        started = time.perf_counter()
        done = 0

    with suppress(Finished):
        contender(tick)


def _make_room() -> bool:
    """Hand back kept memory if the others would lack it. One untimed step then takes it again."""
    if platform.libc_ver()[0] != "glibc":
        return False
    resident_pages = int(Path("/proc/self/statm").read_text().split()[1])
    return resident_pages > os.sysconf("SC_PHYS_PAGES") / 4 and bool(ctypes.CDLL(None).malloc_trim(0))


def synchronize() -> None:
    device = choose_device()
    if device.type != "cpu":
        getattr(torch, device.type).synchronize()


def peak_gigabytes() -> float:
    """This process's largest resident size."""
    if sys.platform == "darwin":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9
    # On Linux, `ru_maxrss` starts from the parent's.
    return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e9
