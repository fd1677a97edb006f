"""`oodlo export`."""

from oodlo.config.compose import Composer
from oodlo.config.invocation import Invocation
from oodlo.data.loading import SetLoader
from oodlo.errors import OodloError
from oodlo.report.sentences import acceptance_line, acceptance_warnings
from oodlo.runs.ensemble import plan_ensemble


def main(invocation: Invocation) -> None:
    settings = Composer(invocation).settings()
    if settings.out is None:
        raise OodloError("`oodlo export` needs a folder to write. Add out=DIR.")
    ensemble = plan_ensemble(settings, SetLoader())
    ensemble.finished_members()

    from oodlo.deploy.export import export

    found = export(ensemble, settings.out)
    print(f"Bundle: {settings.out}", acceptance_line(found), *acceptance_warnings(found), sep="\n")
