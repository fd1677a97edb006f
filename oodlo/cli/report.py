"""`oodlo report`."""

from oodlo.config.compose import Composer
from oodlo.config.invocation import Invocation
from oodlo.config.settings import PathSettings, ReportSettings
from oodlo.report.page import write_report


def main(invocation: Invocation) -> None:
    composer = Composer(invocation)
    paths, report = composer.section("paths", PathSettings), composer.section("report", ReportSettings)
    print(f"Report: {write_report(paths, report.figures)}")
