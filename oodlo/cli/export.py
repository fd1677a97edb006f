"""`oodlo export`."""

from oodlo.cli.config import Composer
from oodlo.cli.invocation import Invocation
from oodlo.data.library import Library
from oodlo.errors import OodloError
from oodlo.method.conformal import rate_deviation
from oodlo.runs.experiment import prepare

_DEFAULT_TPR = 0.95


def main(invocation: Invocation) -> None:
    settings = Composer(invocation).settings()
    if settings.out is None:
        raise OodloError("`oodlo export` needs a folder to write. Add out=DIR.")
    experiment, tpr = prepare(settings, Library()), settings.tpr or _DEFAULT_TPR
    experiment.finished_members()

    from oodlo.evaluation.export import export

    export(experiment, settings.out, tpr)
    count = len(experiment.split[1])
    print(
        f"Bundle: {settings.out}\nCalibrated on {count} held-out images. It should accept "
        f"{100 * tpr:g} ± {100 * rate_deviation(tpr, count):.1f}% of in-distribution images (one deviation)."
    )
