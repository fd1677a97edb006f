"""`oodlo predict`."""

import logging
import sys
from contextlib import nullcontext

from oodlo.cli.deployment import open_bundle, reading_options, settings_and_images
from oodlo.config.invocation import Invocation
from oodlo.deploy.rows import row_format
from oodlo.files import atomic_write
from oodlo.interruption import raise_if_interrupted
from oodlo.progress import progress
from oodlo.threads import use_the_free_cores

log = logging.getLogger(__name__)


def main(invocation: Invocation) -> None:
    settings, images = settings_and_images(invocation, "predict")
    out, page = settings.out, None
    header, rows = row_format(out.suffix if out else ".csv")
    if settings.page:
        from oodlo.report.flagged import FlaggedPage

        page = FlaggedPage(settings.page, settings.examples, images)
    _, predictor = open_bundle(settings)
    use_the_free_cores()
    count = flagged = skipped = 0
    with (
        atomic_write(out) if out else nullcontext(sys.stdout.buffer) as file,
        progress("Predicting", None, bool(out)) as bar,
    ):
        for batch in predictor.stream(images, tpr=settings.tpr, **reading_options(settings)):
            raise_if_interrupted()
            file.write((("" if count else header) + rows(batch)).encode(errors="backslashreplace"))
            for path, reason in batch.skipped:
                log.warning("Skipped %s: %s", path, reason)
            count += len(batch)
            flagged += int(batch.is_ood.sum())
            skipped += len(batch.skipped)
            bar.update(len(batch))
            if page:
                page.add(batch)
    summary = f"{flagged} of {count} images are out-of-distribution."
    summary += f" Skipped {skipped} unreadable images." if skipped else ""
    summary += f" Predictions: {out}" if out else ""
    if page:
        page.write(predictor)
        summary += f" Page: {settings.page}"
    print(summary, file=sys.stdout if out else sys.stderr)
