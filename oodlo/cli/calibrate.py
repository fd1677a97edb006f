"""`oodlo calibrate`."""

from oodlo.cli.deployment import open_bundle, reading_options, settings_and_images
from oodlo.config.invocation import Invocation
from oodlo.method.conformal import rate_deviation


def main(invocation: Invocation) -> None:
    settings, images = settings_and_images(invocation, "calibrate")

    from oodlo.deploy.calibration import recalibrate

    bundle, predictor = open_bundle(settings)
    out, tpr = settings.out or bundle.folder, settings.tpr or predictor.tpr
    count, before = recalibrate(bundle, predictor, images, out, tpr, **reading_options(settings))
    print(
        f"Bundle: {out}\nIt accepted {100 * before:.1f}% of these {count} pictures. Calibrated on them, it should "
        f"accept {100 * tpr:g} ± {100 * rate_deviation(tpr, count):.1f}% of pictures like them (one deviation)."
    )
