"""`oodlo predict`."""

import logging
import sys
from contextlib import nullcontext

from oodlo.config.compose import Composer
from oodlo.config.invocation import Invocation
from oodlo.deploy.rows import row_format
from oodlo.errors import OodloError
from oodlo.files import atomic_write, expanded
from oodlo.interruption import raise_if_interrupted
from oodlo.progress import progress

log = logging.getLogger(__name__)


def main(invocation: Invocation) -> None:
    typed = {override.partition("=")[0].lstrip("+") for override in invocation.overrides}
    if any(key.startswith("detector") for key in typed):
        raise OodloError("A bundle is calibrated for one detector. Give detector settings to `oodlo export` instead.")
    settings = Composer(invocation).settings()
    if settings.bundle is None or settings.images is None:
        raise OodloError("`oodlo predict` needs bundle=DIR and images=PATH. Add them.")
    images, out = expanded(settings.images), settings.out
    if not images.exists():
        raise OodloError(f"images={images} does not exist. Correct the path.")
    header, rows = row_format(out.suffix if out else ".csv")

    from oodlo.deploy.predictor import load
    from oodlo.ensemble.compute import choose_device

    device = choose_device(settings.trainer.accelerator, settings.trainer.devices)
    precision = None if settings.scoring.precision == "auto" else settings.scoring.precision
    detector = load(settings.bundle, device=device, precision=precision, allow=settings.allow)
    stream = detector.stream(images, tpr=settings.tpr, batch_size=settings.scoring.batch_size, **dict(settings.files))
    count = flagged = skipped = 0
    with (
        atomic_write(out) if out else nullcontext(sys.stdout.buffer) as file,
        progress("Predicting", None, show=bool(out)) as bar,
    ):
        for batch in stream:
            raise_if_interrupted()
            file.write((("" if count else header) + rows(batch)).encode(errors="backslashreplace"))
            for path, reason in batch.skipped:
                log.warning("Skipped %s: %s", path, reason)
            count, flagged, skipped = (
                count + len(batch),
                flagged + int(batch.is_ood.sum()),
                skipped + len(batch.skipped),
            )
            bar.update(len(batch))
    summary = f"{flagged} of {count} images are out-of-distribution."
    summary += f" Skipped {skipped} unreadable images." if skipped else ""
    print(summary + (f" Predictions: {out}" if out else ""), file=sys.stdout if out else sys.stderr)
