"""`oodlo export`."""

from oodlo.config.compose import Composer
from oodlo.config.invocation import Invocation
from oodlo.data.loading import SetLoader
from oodlo.errors import OodloError
from oodlo.method.conformal import rate_deviation
from oodlo.runs.ensemble import plan_ensemble

_DEFAULT_TPR = 0.95


def main(invocation: Invocation) -> None:
    settings = Composer(invocation).settings()
    if settings.out is None:
        raise OodloError("`oodlo export` needs a folder to write. Add out=DIR.")
    ensemble, tpr = plan_ensemble(settings, SetLoader()), settings.tpr or _DEFAULT_TPR
    ensemble.finished_members()

    from oodlo.deploy.export import export

    export(ensemble, settings.out, tpr)
    count = len(ensemble.split[1])
    print(
        f"Bundle: {settings.out}\nCalibrated on {count} held-out images. It should accept "
        f"{100 * tpr:g} ± {100 * rate_deviation(tpr, count):.1f}% of in-distribution images (one deviation)."
    )
