"""Run `oodlo` commands and measure them."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import redirect_stdout
from dataclasses import dataclass
from pathlib import Path

from oodlo.runner.config.overrides import Invocation
from oodlo.runner.jobs.command import run_jobs
from oodlo.runner.store.folders import EvaluationFolder

CONFIGS = str(Path(__file__).parent / "conf")
_POLL_SECONDS = 0.05


@dataclass(frozen=True)
class Cost:
    """`heap` leaves out mapped files, which the system can drop, and `resident` includes them. Both are in GB."""

    seconds: float
    heap: float
    resident: float


def measure(*arguments: object) -> Cost:
    """The wall time and peak memory of `python ARGUMENTS`. Memory is read from /proc, so this needs Linux."""
    peaks = {"RssAnon": 0, "VmHWM": 0}
    started = time.perf_counter()
    with tempfile.TemporaryFile() as output:
        process = subprocess.Popen([sys.executable, *map(str, arguments)], stdout=output, stderr=output)
        while process.poll() is None:
            for line in Path(f"/proc/{process.pid}/status").read_text().splitlines():
                name = line.partition(":")[0]
                if name in peaks:
                    peaks[name] = max(peaks[name], 1024 * int(line.split()[1]))
            time.sleep(_POLL_SECONDS)
        if process.returncode:
            output.seek(0)
            sys.exit(os.fsdecode(output.read()))
    return Cost(time.perf_counter() - started, peaks["RssAnon"] / 1e9, peaks["VmHWM"] / 1e9)


def oodlo(*arguments: object) -> Cost:
    return measure("-m", "oodlo", *arguments)


def evaluations(overrides: Sequence[str]) -> list[EvaluationFolder]:
    """Do what is missing of a sweep in this process, with no report. What it prints goes to standard error."""
    invocation = Invocation(["report.figures=false", *overrides], multirun=True, config_dir=CONFIGS)
    with redirect_stdout(sys.stderr):
        run_jobs(invocation, train=True, evaluate=False)
        return [job.folder for job in run_jobs(invocation, train=False, evaluate=True).evaluations]


def heading(*names: str) -> None:
    """Start a Markdown table."""
    print()
    row(*names)
    row("---", *["---:"] * (len(names) - 1))


def row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)
