"""How long some training jobs will take, from the members that the store has timed."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from statistics import median
from typing import Any

from oodlo.errors import OodloError
from oodlo.files import json_digest, read_json
from oodlo.jobs.job import TrainJob
from oodlo.runs.store import MEMBER_FORMAT, ensemble_folders


def time_estimate(jobs: Sequence[TrainJob]) -> str:
    rates = {runs: _seconds_an_epoch(runs) for runs in {job.point.settings.paths.runs for job in jobs}}
    seconds = []
    devices = set()
    for job in jobs:
        settings = job.point.settings
        timed = rates[settings.paths.runs].get(_workload(settings.plain()))
        if timed and settings.trainer.max_epochs > 0:
            epochs = settings.trainer.max_epochs - job.folder.epochs_done()
            seconds.append(epochs * median(rate for rate, _ in timed))
            devices |= {device for _, device in timed}
    if not seconds:
        return "No member of this network and data has been timed in this store, so there is no estimate."
    rest = f" The other {len(jobs) - len(seconds)} have no measured rate." if len(seconds) < len(jobs) else ""
    return (
        f"Training {len(seconds)} of them takes about {_duration(sum(seconds))} one after the other, at the rates "
        f"measured on {', '.join(sorted(devices))}. That leaves out starting up and evaluating.{rest}"
    )


def _seconds_an_epoch(runs: Path) -> dict[str, list[tuple[float, str]]]:
    found = defaultdict(list)
    for ensemble in ensemble_folders(runs):
        for path in ensemble.path.glob("member-*/member.json"):
            with suppress(OodloError, KeyError, ZeroDivisionError):
                record = read_json(path, MEMBER_FORMAT)
                timing = record["seconds"] / record["epochs"], record.get("device_name", record["device"])
                found[_workload(ensemble.record()["config"])].append(timing)
    return found


def _workload(config: dict[str, Any]) -> str:
    """What decides the time of an epoch, to within a fifth or so."""
    trainer = {key: config["trainer"].get(key) for key in ("precision", "devices", "max_steps", "limit_train_batches")}
    recipe = [config["recipe"][key] for key in ("batch_size", "ood_batch_size", "min_epoch_images", "min_epoch_steps")]
    heads = config["split"]["k"] if any(config["trunk"].values()) else None
    return json_digest(
        [
            *(config[key] for key in ("data", "model", "trunk", "augmentation", "turns", "module")),
            recipe,
            trainer,
            heads,
        ]
    )


def _duration(seconds: float) -> str:
    unit, size = next(each for each in (("h", 3600), ("min", 60), ("s", 1)) if seconds >= 2 * each[1] or each[1] == 1)
    return f"{seconds / size:.0f} {unit}"
