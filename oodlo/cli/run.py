"""`oodlo run`."""

from oodlo.config.invocation import Invocation
from oodlo.jobs.command import run_jobs


def main(invocation: Invocation) -> None:
    run_jobs(invocation, train=True, evaluate=True)
