"""A command that a W&B Sweeps agent has started is one trial. Its jobs keep runs of their own."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from oodlo.config.grid import Point
from oodlo.config.overrides import override_key
from oodlo.config.settings import WandbLogger
from oodlo.errors import OodloError
from oodlo.evaluation.objective import check_objective, objective_of
from oodlo.runs.wandb_client import check_wandb, opened_run
from oodlo.runs.wandb_runs import headline

_VARIABLES = ("WANDB_SWEEP_ID", "WANDB_RUN_ID", "WANDB_SWEEP_PARAM_PATH")


@contextmanager
def hidden_agent() -> Iterator[dict[str, str]]:
    """Yield the agent's variables. Left in place, they would make every job's run a part of the trial."""
    names = _VARIABLES if os.environ.get("WANDB_SWEEP_ID") else ()
    taken = {name: os.environ.pop(name) for name in names if name in os.environ}
    try:
        yield taken
    finally:
        os.environ.update(taken)


@contextmanager
def trial_run(agent: dict[str, str], points: list[Point]) -> Iterator[list[dict[str, Any]]]:
    """Yield a list for the results. Of several, as with `-m seed=0,1,2`, the trial reports the mean."""
    results: list[dict[str, Any]] = []
    if not agent:
        yield results
        return
    settings = points[0].settings
    if not isinstance(settings.logger, WandbLogger):
        raise OodloError("A W&B agent has started this command. Add logger=wandb to the sweep's `command`.")
    check_objective(settings)
    check_wandb(settings)
    overrides = {override_key(each): each.partition("=")[2] for each in points[0].overrides}
    facts = {"job_type": "trial", "config": {"overrides": overrides}}
    with opened_run(settings, agent.get("WANDB_RUN_ID"), agent["WANDB_SWEEP_ID"], **facts) as run:
        yield results
        rows: list[dict[str, Any]] = [
            headline(each) | {"objective": objective_of(each, settings.objective)} for each in results
        ]
        if not rows or any(row["objective"] is None for row in rows):
            raise OodloError("The trial has no objective. Use `oodlo run`, with a validation OOD set or a forecast.")
        shared = set.intersection(*map(set, rows))
        run.log({key: sum(row[key] for row in rows) / len(rows) for key in sorted(shared)})
