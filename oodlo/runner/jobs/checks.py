"""What `oodlo check` looks at. No finding holds a key, so that the output can go into a bug report."""

import csv
import json
import platform
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Literal

import numpy as np
import torch
from filelock import FileLock
from scipy.stats import spearmanr

from oodlo.data.images import Dataset, ImageSet
from oodlo.data.root import DataRoot
from oodlo.errors import OodloError
from oodlo.runner.config.sections import WandbLogger
from oodlo.runner.config.settings import Settings
from oodlo.runner.jobs.progress import Rates, store_rates, workload
from oodlo.runner.plans.ensemble import plan_as_read
from oodlo.runner.plans.loading import dry_loader
from oodlo.runner.tracking.wandb_runs import check_wandb, with_wandb_mode
from oodlo.system.compute import choose_compute
from oodlo.system.devices import check_kernels, choose_device, driver_version, has_idle_gpus, no_gpu_error
from oodlo.system.files import read_arrays, write_text
from oodlo.system.machine import core_count
from oodlo.system.provenance import versions

_LEAST_GB = 1
_AMPLE_GB = 20
_TAKE_LOCK = "import sys, filelock; filelock.FileLock(sys.argv[1], timeout=0).acquire()"
_IMAGES = 1000
_SECONDS = 300
_LEAST_ACCURACY = 80
_LEAST_CORRELATION = 0.95
_TASK = [
    "data._target_=oodlo.runner.jobs.checks.tinted_noise",
    "~data.unseen",
    "ood.validation=null",
    "ood.test=[uniform]",
    "split.k=2",
    "trunk.branch_depth=0",
    "recipe.batch_size=25",
    "trainer.max_epochs=3",
    "scoring.max_images=100",
    "report.figures=false",
    "logger=local",
]


@dataclass(frozen=True)
class Finding:
    verdict: Literal["ok", "note", "FAIL", ""]
    subject: str
    text: str


def findings(sweep: Sequence[Settings], is_timed: bool) -> Iterator[Finding]:
    """The rates of a sweep that `is_timed` are all that this leaves in the store."""
    settings = sweep[0]
    installed = versions() | {name: version(name) for name in ("hydra-core", "torchmetrics", "wandb")}
    yield Finding("", "Versions", ", ".join(f"{name} {number}" for name, number in installed.items()))
    precision = choose_compute(torch.device("cpu")).precision
    yield Finding("", "System", f"{platform.platform()}, {core_count()} cores, which compute in {precision}")
    kernels = torch.cuda.get_arch_list() or str(torch._C._cuda_getArchFlags() if torch.version.cuda else "none").split()
    cuda = f"{torch.version.cuda or 'none'} in torch, driver {driver_version() or 'none'}, kernels {' '.join(kernels)}"
    yield Finding("", "CUDA", cuda)
    yield _tried("Run store", partial(_store, settings.paths.runs, "paths.runs"))
    if not settings.paths.cache.is_relative_to(settings.paths.runs):
        yield _tried("Cache", partial(_store, settings.paths.cache, "paths.cache"))
    yield _tried("Data", partial(_data, settings))
    yield _wandb(settings)
    yield from _devices(settings)
    for each in {workload(each.plain()): each for each in sweep if each.trains and is_timed}.values():
        timing = _tried(f"Speed of {each.model.name} on {each.data.name}", partial(_time, each))
        yield timing if timing.verdict == "ok" else replace(timing, verdict="note")


def _time(settings: Settings) -> str:
    """A few seconds of the user's own training step, and of the passes that score."""
    from oodlo.runner.steps.train import time_member  # This imports Lightning.

    trainer = settings.trainer.model_copy(update={"devices": 1})
    with dry_loader() as loader:
        training, clean, perturbed, size, device = time_member(
            plan_as_read(settings.model_copy(update={"trainer": trainer}), loader)
        )
    count = settings.trainer.device_count
    rates = Rates(training / count, clean / count, perturbed / count, size, device, torch.get_num_threads())
    store_rates(settings, rates)
    return (
        f"Images a second on {device}: {1 / training:,.0f} in training, {1 / clean:,.0f} in a plain pass, and "
        f"{1 / (clean + perturbed):,.0f} with the paper's perturbation. Dry runs now use these."
    )


def _tried(subject: str, check: Callable[[], str]) -> Finding:
    try:
        return Finding("ok", subject, check())
    except (OodloError, OSError) as error:
        return Finding("FAIL", subject, " ".join(str(error).split()))


def _store(folder: Path, key: str) -> str:
    nearest = next(path for path in (folder, *folder.parents) if path.exists())
    try:
        with tempfile.TemporaryDirectory(prefix=".oodlo-check-", dir=nearest) as scratch:
            write_text(Path(scratch, "file"), "text")
            lock = Path(scratch, "lock")
            with FileLock(lock):
                rival = subprocess.run([sys.executable, "-c", _TAKE_LOCK, lock], capture_output=True, check=False)
        locks = b"Timeout" in rival.stderr
    except NotImplementedError:
        locks = False
    except OSError as error:
        raise OodloError(f"{folder} cannot be written: {error.strerror}. Set {key} to a folder that can.") from error
    if not locks:
        raise OodloError(
            f"Locks do not work in {folder}, so two jobs could train one member. "
            f"Mount it with the flock option, or set {key} to another file system."
        )
    free = shutil.disk_usage(nearest).free / 1e9
    if free < _LEAST_GB:
        raise OodloError(f"{folder} has only {free:.2f} GB free. Free some space, or set {key} to another disk.")
    scarce = " A large sweep's cache needs more." if free < _AMPLE_GB else ""
    return f"{folder} can be written, its locks hold on this node, and it has {free:.0f} GB free.{scarce}"


def _data(settings: Settings) -> str:
    from oodlo.data.datasets.download import MissingDataError

    try:
        with dry_loader() as loader:
            images = len(loader.dataset(settings).train)
            sets = loader.evaluation_sets(settings)
    except MissingDataError as error:
        raise OodloError(f"{error} With downloads on, `oodlo run` tries to fetch it.") from error
    root = f"paths.data is {settings.paths.data}{'' if settings.paths.data.is_dir() else ', which does not exist yet'}"
    return f"data={settings.data.name} has {images} training images and {len(sets)} OOD sets. {root}."


def _wandb(settings: Settings) -> Finding:
    """A missing login fails only where logger=wandb is asked for."""
    asked = settings.wandb
    usual = WandbLogger(name="wandb", mode=None, project="oodlo", entity=None, tags=[], notes=None, log_weights=False)
    settings = with_wandb_mode(settings if asked else settings.model_copy(update={"logger": usual}))

    def log_in() -> str:
        import wandb

        check_wandb(settings)
        mode = settings.logger.plain()["mode"]
        if mode != "online":
            return f"The mode is {mode}, which needs no login."
        if not asked:
            return "There is a key. Add logger=wandb to try it on the server."
        try:
            wandb.login(verify=True, timeout=20)
        except wandb.errors.Error as error:
            raise OodloError(f"{error} Run `wandb login --relogin`, or use logger.mode=offline.") from error
        return "The server accepts the key."

    finding = _tried("W&B", log_in)
    return finding if asked or finding.verdict == "ok" else Finding("note", finding.subject, finding.text)


def _devices(settings: Settings) -> Iterator[Finding]:
    accelerator = settings.trainer.accelerator
    if accelerator == "cpu" or not torch.cuda.is_available():

        def without_cuda() -> str:
            if accelerator != "cpu" and has_idle_gpus():
                raise no_gpu_error("This machine has a GPU, or CUDA_VISIBLE_DEVICES names one")
            return try_device(choose_device(accelerator).type, 1)

        yield _tried("Device", without_cuda)
        return

    def one_gpu(index: int) -> str:
        check_kernels(index)
        card = torch.cuda.get_device_properties(index)
        return (
            f"{card.name}, sm_{card.major}{card.minor}, {card.total_memory / 1e9:.0f} GB. {try_device('cuda', [index])}"
        )

    indices = range(torch.cuda.device_count())
    with ThreadPoolExecutor(max(1, core_count() // 2)) as pool:
        by_gpu = list(pool.map(lambda index: _tried(f"GPU {index}", partial(one_gpu, index)), indices))
    yield from by_gpu
    if len(by_gpu) > 1 and all(each.verdict == "ok" for each in by_gpu):
        yield _tried("DDP", partial(try_device, "cuda", len(by_gpu)))


def tinted_noise(root: DataRoot) -> Dataset:
    """Images of CIFAR's size in six tints, which any working device learns at once."""
    random = np.random.RandomState(0)
    tints = np.concatenate([np.eye(3), 1 - np.eye(3)])

    def part(count: int) -> ImageSet:
        labels = np.arange(count) % len(tints)
        colours = random.uniform(40, 100, (count, 1)) * tints[labels]
        return ImageSet((random.randint(0, 150, (count, 32, 32, 3)) + colours[:, None, None]).astype(np.uint8), labels)

    return Dataset(part(_IMAGES), part(100), list("abcdef"))


def try_device(accelerator: str, devices: int | list[int]) -> str:
    """Train and score briefly with the real commands, and hold the scores against the CPU's. A fault is an error."""
    with tempfile.TemporaryDirectory(prefix="oodlo-check-") as scratch:
        runs = Path(scratch)
        _oodlo(runs, "run", f"trainer.accelerator={accelerator}", f"trainer.devices={devices}")
        results, scores = _evaluation(runs)
        shutil.rmtree(next(runs.glob("ensembles/*/evaluations")))
        _oodlo(runs, "evaluate", "trainer.accelerator=cpu", "scoring.precision=32")
        correlation = spearmanr(scores, _evaluation(runs)[1]).statistic
        *_, last_epoch = csv.DictReader(next(runs.glob("ensembles/*/*/history.csv")).read_text().splitlines())
    outcome = (
        f"It trains on {results['device']} in {results['precision']} to {results['accuracy']:.0f}% accuracy, at "
        f"{results['training_images'] / float(last_epoch['seconds']):.0f} images a second with the small network. "
        f"Its scores have a rank correlation of {correlation:.3f} with the CPU's in float32."
    )
    if not (results["accuracy"] >= _LEAST_ACCURACY and correlation >= _LEAST_CORRELATION):
        raise OodloError(f"{outcome} That is too low. Use trainer.precision=32 or another device, and report this.")
    return outcome


def _oodlo(runs: Path, *arguments: str) -> None:
    """In a process of its own, so that a crash of the driver is a finding."""
    command = [sys.executable, "-P", "-m", "oodlo", *arguments, *_TASK, "paths.runs=.", "paths.cache=cache"]
    with subprocess.Popen(command, cwd=runs, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as process:
        try:
            said = process.communicate(timeout=_SECONDS)[1]
        except subprocess.TimeoutExpired:
            process.kill()
            raise OodloError(
                f"It hangs for {_SECONDS} s. Look for other users in nvidia-smi. If only DDP hangs, "
                "try NCCL_P2P_DISABLE=1, or keep to one GPU for each member."
            ) from None
    if process.returncode:
        last = said.strip().rpartition("\n")[2] or f"status {process.returncode}"
        raise OodloError(
            f"`oodlo {' '.join(arguments)}` fails: {last} Run that command to see more, or leave this device out."
        )


def _evaluation(runs: Path) -> tuple[dict, np.ndarray]:
    (folder,) = runs.glob("ensembles/*/evaluations/*/")
    scores = np.concatenate(list(read_arrays(folder / "scores.npz").values()))
    return json.loads((folder / "results.json").read_bytes()), scores
