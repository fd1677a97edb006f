"""`oodlo export`."""

from oodlo.config.compose import Composer
from oodlo.config.grid import Point
from oodlo.config.overrides import Invocation
from oodlo.errors import OodloError
from oodlo.jobs.by_name import split_overrides, stored_points
from oodlo.jobs.resolving import plan_ensemble
from oodlo.report.messages import acceptance_line, acceptance_warnings
from oodlo.runs.ensemble import EnsemblePlan
from oodlo.runs.loading import SetLoader
from oodlo.runs.wandb_runs import check_wandb, log_bundle


def export_command(invocation: Invocation) -> None:
    invocation, for_stored = split_overrides(invocation)
    composer = Composer(invocation)
    loader = SetLoader()
    points = [Point(composer.settings(), composer.overrides)]
    if points[0].settings.out is None:
        raise OodloError("`oodlo export` needs a folder to write. Add out=DIR.")
    if for_stored is not None:
        points = stored_points(composer, points, for_stored, False, loader)
    ensemble = _only([plan_ensemble(point.settings, loader) for point in points])
    settings = ensemble.settings
    assert settings.out
    ensemble.finished_members()

    uploads = settings.wandb and settings.wandb.log_bundle
    if uploads:
        check_wandb(settings)
    from oodlo.deploy.bundle import ONNX_FILE  # These import torch.
    from oodlo.runs.evaluation.export import export

    found = export(ensemble, settings.out)
    print(f"Bundle: {settings.out}", acceptance_line(found), *acceptance_warnings(found), sep="\n")
    if settings.format == "onnx":
        print(f"ONNX: {settings.out / ONNX_FILE}")
    if uploads:
        log_bundle(ensemble, settings.out)


def _only(ensembles: list[EnsemblePlan]) -> EnsemblePlan:
    lines = dict.fromkeys(
        f"\n  ensemble={each.folder.path.name}: seed={each.settings.seed} detector={each.settings.detector.name}"
        for each in ensembles
    )
    if len(lines) > 1:
        raise OodloError(
            f"{len(lines)} runs fit the name '{ensembles[0].settings.ensemble}' and these keys. "
            f"Add a seed or a detector, or name a folder:{''.join(lines)}"
        )
    return ensembles[0]
