"""`oodlo.run`: the command of that name, inside somebody else's program."""

import importlib
import signal
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch

from oodlo.data.in_memory import restored_generators
from oodlo.errors import OodloError
from oodlo.runner.cli import hydra_flags
from oodlo.runner.cli.arguments import parse_command, warn_of_unused_keys
from oodlo.runner.config.hydra_internals import restored_hydra
from oodlo.runner.jobs.command import run_jobs
from oodlo.runner.jobs.logs import log_to_console, restored_logging
from oodlo.system.interruption import Interrupted, interruptible

# Hydra's usual logging configs would close the program's own handlers.
KEEP_LOGGING = ["hydra/job_logging=unchanged", "hydra/hydra_logging=unchanged"]


def run(arguments: Sequence[str] = ()) -> list[dict[str, Any]]:
    """Train what is missing, evaluate, and write the report, as `oodlo run` does.

    Args:
        arguments: what follows `oodlo run` on the command line, as in `["-m", "split.k=2,3"]`.

    Returns:
        The results.json of each evaluation, in the order of the sweep.

    Raises:
        OodloError: for bad input, or if a job of a sweep fails.

    Examples:
        >>> import oodlo
        >>> (results,) = oodlo.run(["trainer.max_epochs=1", "split.k=2", "report.figures=false"])  # doctest: +ELLIPSIS
        <BLANKLINE>
        digits-small-margin_entropy-k2-...
        >>> len(results["members"])
        2
    """
    if isinstance(arguments, str):
        raise OodloError(f"oodlo.run takes a list of arguments, as in {arguments.split()}, not one string.")
    try:
        invocation = parse_command("run", list(map(str, arguments)))
    except SystemExit as stop:
        if stop.code:
            raise OodloError(f"oodlo.run cannot take {list(arguments)}. See the usage above.") from None
        return []
    with preserve_global_state():
        log_to_console("oodlo")
        if invocation.asks_hydra:
            hydra_flags.main(invocation)
            return []
        warn_of_unused_keys("run", invocation.overrides)
        plan = run_jobs(replace(invocation, overrides=[*KEEP_LOGGING, *invocation.overrides]), True, True)
    if invocation.dry_run:
        return []
    return list(filter(None, (job.folder.results() for job in plan.evaluations)))


@contextmanager
def preserve_global_state() -> Iterator[None]:
    """Inside somebody else's program, whose global state is left as it was."""
    importlib.invalidate_caches()  # The program may just have written a module that a config names.
    try:
        with restored_hydra(), restored_logging(), restored_generators(), _restored_torch(), interruptible():
            yield
    except Interrupted as stop:
        signal.raise_signal(stop.signal_number)  # For the program's own handler.
        raise KeyboardInterrupt from None


@contextmanager
def _restored_torch() -> Iterator[None]:
    """Training seeds torch's generator, and Lightning sets its global switches."""
    benchmark = torch.backends.cudnn.benchmark
    deterministic = torch.are_deterministic_algorithms_enabled()
    warn_only = torch.is_deterministic_algorithms_warn_only_enabled()
    gpus = range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0)
    current = torch.cuda.current_device() if gpus else None
    try:
        with torch.random.fork_rng(devices=gpus), torch.inference_mode(False), torch.enable_grad():
            yield
    finally:
        if current is not None:
            torch.cuda.set_device(current)
        torch.backends.cudnn.benchmark = benchmark
        torch.use_deterministic_algorithms(deterministic, warn_only=warn_only)
