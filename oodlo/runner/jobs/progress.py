"""How far a plan has come, and what the rest will cost: before a sweep, during it, and in `oodlo status`."""

import sys
import threading
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from math import inf
from pathlib import Path
from statistics import median_low
from typing import Any

from tqdm import tqdm

from oodlo.detectors.spec import SoftmaxSettings
from oodlo.errors import OodloError
from oodlo.runner.config.settings import Settings
from oodlo.runner.jobs.job import EvaluateJob, Job, TrainJob
from oodlo.runner.jobs.leases import visible_gpus
from oodlo.runner.jobs.planning import Plan
from oodlo.runner.plans.ensemble import EnsemblePlan
from oodlo.runner.store.folders import FORMAT, EnsembleFolder, MemberFolder, ensemble_folders
from oodlo.system.files import json_digest, read_json, write_json
from oodlo.system.machine import core_count

_POLL_SECONDS = 0.5
# Without `oodlo check`: a plain pass and a perturbed one, in training steps of the same image.
_CLEAN_SHARE = 0.3
_PERTURBED_SHARE = 1.0
_JOB_SECONDS = 0.5


@dataclass(frozen=True)
class Rates:
    """Seconds for one image of a training step, of a plain pass and of a perturbed one, and a member's bytes."""

    training: float
    clean: float
    perturbed: float
    size: int
    device: str
    threads: int | None = None


@dataclass(frozen=True)
class Load:
    """The images of each kind of pass that a job makes."""

    training: float = 0
    clean: float = 0
    perturbed: float = 0

    def seconds(self, rates: Rates) -> float:
        return self.training * rates.training + self.clean * rates.clean + self.perturbed * rates.perturbed


_RELATIVE = Rates(1, _CLEAN_SHARE, _PERTURBED_SHARE, 0, "")


def workload(config: dict[str, Any]) -> str:
    """What decides the time of an image, to within a fifth or so."""
    trainer = {key: config["trainer"].get(key) for key in ("precision", "devices")}
    heads = config["split"]["k"] if any(config["trunk"].values()) else None
    sections = [config[key] for key in ("model", "trunk", "augmentation", "turns", "module", "compile")]
    return json_digest([*sections, config["data"]["name"], config["data"].get("root"), trainer, heads])[:16]


def store_rates(settings: Settings, rates: Rates) -> None:
    path = settings.paths.runs / "timings" / f"{workload(settings.plain())}.json"
    write_json(path, {"format": FORMAT, "rates": asdict(rates)})


class Costs:
    """Of a plan's jobs. The rates are those of `oodlo check`, or else follow from the store's finished members."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._loads = dict(_loads(plan))
        self._rates: dict[str, Rates | None] = {}
        self._members: dict[Path, dict[str, list[Path]]] = {}

    def rates(self, job: Job) -> Rates | None:
        key = workload(job.point.settings.plain())
        if key not in self._rates:
            self._rates[key] = self._measured(job, key)
        return self._rates[key]

    def seconds(self, job: Job) -> float | None:
        rates = self.rates(job)
        load = self._loads.get(job.folder.path)
        return _JOB_SECONDS + load.seconds(rates) if rates and load else None

    def weights(self, jobs: Sequence[Job]) -> list[float]:
        """Seconds if all are known, and otherwise only in proportion to them."""
        seconds = list(filter(None, map(self.seconds, jobs)))
        if len(seconds) == len(jobs):
            return seconds
        return [1 + self._loads.get(job.folder.path, Load()).seconds(_RELATIVE) for job in jobs]

    def size(self, job: Job) -> float:
        """In bytes: a member's weights, or an evaluation's cached logits."""
        rates = self.rates(job)
        load = self._loads.get(job.folder.path, Load())
        if isinstance(job, TrainJob):
            return rates.size if rates else 0
        ensemble = _ensemble_of(job, self._plan)
        return 4 * (load.clean + load.perturbed) * len(ensemble.dataset.classes) if ensemble else 0

    def _measured(self, job: Job, key: str) -> Rates | None:
        runs = job.point.settings.paths.runs
        with suppress(FileNotFoundError, OodloError, TypeError, KeyError):
            return Rates(**read_json(runs / "timings" / f"{key}.json", FORMAT)["rates"])
        if runs not in self._members:
            self._members[runs] = defaultdict(list)
            for folder in ensemble_folders(runs):
                with suppress(OodloError):
                    self._members[runs][workload(folder.record()["config"])].append(folder.member(0).path)
        ensemble = _ensemble_of(job, self._plan)
        timed = filter(None, (_member_rates(path, ensemble) for path in self._members[runs][key] if ensemble))
        by_rate = {rates.training: rates for rates in timed}
        return by_rate[median_low(by_rate)] if by_rate else None


def _member_rates(path: Path, ensemble: EnsemblePlan) -> Rates | None:
    member = MemberFolder(path)
    with suppress(OodloError, OSError, KeyError, TypeError, ZeroDivisionError):
        record: Any = member.unchecked_record()
        trained = record["steps"] * (record["batch_size"] + record["ood_batch_size"])
        load = replace(_training_load(ensemble, 0, record["epochs"]), training=trained)
        step = record["seconds"] / load.seconds(_RELATIVE)
        device = record.get("device_name", record["device"])
        size = member.weights_path.stat().st_size
        return Rates(step, step * _CLEAN_SHARE, step * _PERTURBED_SHARE, size, device, record.get("threads"))
    return None


def _ensemble_of(job: Job, plan: Plan) -> EnsemblePlan | None:
    folder = EnsembleFolder(job.folder.path.parent) if isinstance(job, TrainJob) else job.folder.ensemble
    return plan.ensembles.get((folder, job.point.settings.member_count))


def _loads(plan: Plan) -> Iterator[tuple[Path, Load]]:
    for job in plan.training:
        if ensemble := _ensemble_of(job, plan):
            epochs = ensemble.settings.trainer.max_epochs - job.folder.epochs_done()
            yield job.folder.path, _training_load(ensemble, job.member, epochs) if ensemble.settings.trains else Load()
    cached = set()  # Evaluations of one ensemble share their passes.
    for row in {row.folder: row for row, _ in plan.rows}.values():
        settings = row.ensemble.settings
        scored = sum(len(each.images) for each in row.sets.values()) + len(row.ensemble.split[1])
        passes: dict[object, float] = {"clean": scored}
        if isinstance(settings.detector, SoftmaxSettings) and not settings.detector.features:
            tuned_on = len(row.ensemble.split[1]) + len(row.ensemble.validation_ood or ())
            for each in settings.detector.candidates(settings.tuning):
                passes["tuning", each.epsilon, each.temperature] = tuned_on * bool(settings.detector.tuned_keys) / 3
            step = settings.detector.epsilon
            passes[step, settings.detector.temperature, settings.detector.objective] = scored * bool(step)
        else:
            passes["fit"] = min(settings.scoring.max_fit_images or inf, len(row.ensemble.split[0]))
        new = {
            kind: count
            for kind, count in passes.items()
            if (row.ensemble.folder, settings.member_count, kind) not in cached
        }
        cached |= {(row.ensemble.folder, settings.member_count, kind) for kind in new}
        clean = new.pop("clean", 0) + new.pop("fit", 0)
        yield row.folder.path, Load(0, clean * settings.member_count, sum(new.values()) * settings.member_count)


def _training_load(ensemble: EnsemblePlan, member: int, epochs: float) -> Load:
    settings = ensemble.settings
    limits = settings.trainer.model_extra or {}
    training, held_out = ensemble.split
    kept = len(ensemble.known(member)) / len(ensemble.dataset.classes)
    images = max(len(training) * (1 if settings.loss.uses_left_out else kept), settings.recipe.min_epoch_images or 0)
    batch = settings.recipe.batch_size / (kept if settings.loss.uses_left_out else 1)
    limit = limits.get("limit_train_batches") or 1.0
    images = min(images, limit * batch) if isinstance(limit, int) else images * limit
    if limits.get("max_steps", -1) > 0:
        epochs = min(epochs if epochs > 0 else inf, limits["max_steps"] * batch / images)
    validated = len(held_out) * kept + len(ensemble.validation_ood) if ensemble.validation_ood else len(held_out)
    validated *= max(1, epochs // (limits.get("check_val_every_n_epoch") or 1))
    return Load(epochs * images, validated, validated * bool(settings.selection.epsilon))


def experiment_lines(plan: Plan, workers: int | None) -> list[str]:
    """One for each experiment, and for several one for all. Without a number of `workers`, jobs fill the machine."""
    costs = Costs(plan)
    pending = {job.folder for job in plan.jobs if not job.is_done()}
    by_name: dict[str, list[Job]] = defaultdict(list)
    for job in plan.jobs:
        for experiment in job.point.experiments or ["This command"]:
            by_name[experiment].append(job)
    if len(by_name) > 1:
        by_name["All, with shared jobs once"] = plan.jobs
    lines = []
    for name, jobs in by_name.items():
        left = [job for job in jobs if job.folder in pending]
        lines.append(
            f"{name}: {len(jobs) - len(left)}/{len(jobs)} jobs done, {len(left)} to do{_cost(left, costs, workers)}."
        )
    unknown = [job for job in plan.jobs if job.folder in pending and costs.seconds(job) is None]
    if unknown and plan.missing:
        lines.append("An estimate needs the data, and then the rates that `oodlo check` takes with the same overrides.")
    elif unknown:
        lines.append("To time the networks that have no estimate, give `oodlo check` the same overrides.")
    return lines


def _cost(jobs: Sequence[Job], costs: Costs, workers: int | None) -> str:
    timed = {at: seconds for at, seconds in enumerate(map(costs.seconds, jobs)) if seconds}
    if not timed:
        return ", with no estimate" if jobs else ""
    rates = list(filter(None, map(costs.rates, jobs)))
    devices = sorted({each.device for each in rates})
    if devices == ["cpu"]:  # Only so many jobs fit at the rate that was measured.
        room = core_count() // max(each.threads or core_count() for each in rates)
        slots = max(1, min(workers or room, room))
    else:
        slots = workers or max(1, len(visible_gpus()) // jobs[0].point.settings.trainer.device_count)
    stages = [
        [seconds for at, seconds in timed.items() if isinstance(jobs[at], kind)] for kind in (TrainJob, EvaluateJob)
    ]
    seconds = sum(max([sum(stage) / slots, *stage]) for stage in stages)
    where = "the CPU" if devices == ["cpu"] else f"{slots} × {' or '.join(devices)}"
    share = f" for {len(timed)} of them" if len(timed) < len(jobs) else ""
    return f", about {duration(seconds)} on {where} and {sum(map(costs.size, jobs)) / 1e9:.2g} GB{share}"


def duration(seconds: float) -> str:
    if seconds >= 5400:
        return f"{seconds / 3600:.1f} h"
    return f"{seconds / 60:.0f} min" if seconds >= 120 else f"{seconds:.0f} s"


class Watch:
    """Prints a line for each job that ends. It reads the store, and so works under any launcher."""

    def __init__(self, plan: Plan) -> None:
        pending = [job for job in plan.jobs if not job.is_done()]
        self._total = len(plan.jobs)
        weights = Costs(plan).weights(pending)
        self._left = {job.folder.path: (job, weight) for job, weight in zip(pending, weights, strict=True)}
        self._earlier = {path: _ends(job) for path, (job, _) in self._left.items()}
        self._spent = 0.0
        self._started = time.monotonic()

    @contextmanager
    def running(self) -> Iterator[None]:
        stop = threading.Event()

        def watch() -> None:
            while not stop.wait(_POLL_SECONDS):
                self._look()

        thread = threading.Thread(target=watch, daemon=True)
        thread.start()
        try:
            yield
        finally:
            stop.set()
            thread.join()
        self._look()

    def _look(self) -> None:
        ended = [path for path, (job, _) in self._left.items() if _ends(job) - self._earlier[path]]
        for path in ended:
            job, weight = self._left.pop(path)
            self._spent += weight
            rest = sum(weight for _, weight in self._left.values()) * (time.monotonic() - self._started) / self._spent
            line = f"[{self._total - len(self._left)}/{self._total}] {job.title}: {_headline(job)}."
            tqdm.write(f"{line} About {duration(rest)} left." if self._left else line, sys.stderr)


def _ends(job: Job) -> set[int]:
    """When its record and its failure were written."""
    times = set()
    for path in (
        job.folder.record_path if isinstance(job, TrainJob) else job.folder.results_path,
        job.folder.failure_path,
    ):
        with suppress(OSError):
            times.add(path.stat().st_mtime_ns)
    return times


def _headline(job: Job) -> str:
    if job.folder.failure():
        return "failed"
    with suppress(OodloError, KeyError, TypeError):
        if isinstance(job, TrainJob):
            member: Any = job.folder.unchecked_record()
            return f"validation accuracy {member['validation']['accuracy']:.1f}"
        results: Any = job.folder.results()
        return f"AUROC {(results['mean_real'] or results['mean'] or results['held_out'])['auroc']:.2f}"
    return "done"
