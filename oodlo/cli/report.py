"""`oodlo report`."""

from oodlo.cli.config import Composer
from oodlo.cli.invocation import Invocation
from oodlo.report.page import write_report
from oodlo.settings import PathSettings, ReportSettings


def main(invocation: Invocation) -> None:
    composer = Composer(invocation)
    paths, report = composer.section("paths", PathSettings), composer.section("report", ReportSettings)
    print(f"Report: {write_report(paths, report.figures)}")
