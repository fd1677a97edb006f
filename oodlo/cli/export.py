"""`oodlo export`."""

from oodlo.config.compose import Composer
from oodlo.config.overrides import Invocation, override_key
from oodlo.errors import OodloError
from oodlo.jobs.by_name import plan_by_name
from oodlo.jobs.resolving import plan_ensemble
from oodlo.report.messages import acceptance_line, acceptance_warnings
from oodlo.runs.loading import SetLoader
from oodlo.runs.wandb_runs import check_wandb, log_bundle


def export_command(invocation: Invocation) -> None:
    is_named = any(override_key(each) == "ensemble" and each != "ensemble=null" for each in invocation.overrides)
    named = plan_by_name(invocation, SetLoader()) if is_named else None
    settings = named.settings if named else Composer(invocation).settings()
    if settings.out is None:
        raise OodloError("`oodlo export` needs a folder to write. Add out=DIR.")
    ensemble = named or plan_ensemble(settings, SetLoader())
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
