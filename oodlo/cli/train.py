"""`oodlo train`."""

from oodlo.cli.invocation import Invocation
from oodlo.cli.pipeline import pipeline


def main(invocation: Invocation) -> None:
    pipeline(invocation, train=True, evaluate=False)
