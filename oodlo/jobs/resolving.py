"""From settings to the ensemble that they mean. This is where the ensembles of earlier releases are looked for."""

from dataclasses import replace

from oodlo.compat.ensembles import as_released, released_folds
from oodlo.config.settings import Settings
from oodlo.errors import OodloError
from oodlo.jobs.stored_members import for_current_code, warn_of_old_faults
from oodlo.runs.ensemble import EnsemblePlan, plan_as_read
from oodlo.runs.loading import SetLoader
from oodlo.runs.published_networks import with_published_network


def resolved_settings(settings: Settings, loader: SetLoader) -> Settings:
    return as_released(settings, loader)


def plan_ensemble(settings: Settings, loader: SetLoader) -> EnsemblePlan:
    settings = resolved_settings(settings, loader)
    plan = plan_as_read(with_published_network(settings, loader.root(settings)), loader)
    if not len(plan.split[1]):
        raise OodloError(
            "No validation images can be held out: each class's pictures are all copies, or all of one group. "
            "Add other pictures, or give validation images as data.validation."
        )
    plan = for_current_code(plan, loader)
    warn_of_old_faults(plan, loader)
    return replace(plan, released_folds=released_folds(plan))
