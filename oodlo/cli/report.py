"""`oodlo report`."""

from oodlo.cli.config import Composer
from oodlo.cli.invocation import Invocation
from oodlo.report.page import write_report


def main(invocation: Invocation) -> None:
    print(f"Report: {write_report(Composer(invocation).paths().runs)}")
