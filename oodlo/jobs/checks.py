"""What `oodlo check` looks at. No finding holds a key, so that the output can go into a bug report."""

import platform
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Literal

import torch
from filelock import FileLock

from oodlo.config.settings import Settings, WandbLogger
from oodlo.data.loading import dry_loader
from oodlo.ensemble.compute import choose_compute
from oodlo.ensemble.devices import check_kernels, choose_device, driver_version, has_idle_gpus, no_gpu_error
from oodlo.errors import OodloError
from oodlo.files import write_text
from oodlo.jobs.trial import try_device
from oodlo.machine import core_count
from oodlo.runs.ensemble import versions
from oodlo.runs.wandb_client import check_wandb, with_wandb_mode

_LEAST_GB, _AMPLE_GB = 1, 20
_TAKE_LOCK = "import sys, filelock; filelock.FileLock(sys.argv[1], timeout=0).acquire()"


@dataclass(frozen=True)
class Finding:
    verdict: Literal["ok", "note", "FAIL", ""]
    subject: str
    text: str


def findings(settings: Settings) -> Iterator[Finding]:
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
            with FileLock(lock := Path(scratch, "lock")):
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
            images, sets = len(loader.dataset(settings).train), loader.evaluation_sets(settings)
    except MissingDataError as error:
        raise OodloError(f"{error} With downloads on, `oodlo run` tries to fetch it.") from error
    root = f"paths.data is {settings.paths.data}{'' if settings.paths.data.is_dir() else ', which does not exist yet'}"
    return f"data={settings.data.name} has {images} training images and {len(sets)} OOD sets. {root}."


def _wandb(settings: Settings) -> Finding:
    """A missing login fails only where logger=wandb is asked for."""
    asked = isinstance(settings.logger, WandbLogger)
    usual = WandbLogger(name="wandb", mode=None, project="oodlo", entity=None, tags=[], notes=None, log_weights=False)
    settings = with_wandb_mode(settings if asked else settings.model_copy(update={"logger": usual}))

    def log_in() -> str:
        import wandb

        check_wandb(settings)
        if (mode := settings.logger.plain()["mode"]) != "online":
            return f"The mode is {mode}, which needs no login."
        if not asked:
            return "There is a key. Add logger=wandb to try it on the server."
        try:
            wandb.login(verify=True, timeout=20)
        except wandb.errors.Error as error:
            raise OodloError(f"{error} Run `wandb login --relogin`, or use logger.mode=offline.") from error
        return "The server accepts the key."

    found = _tried("W&B", log_in)
    return found if asked or found.verdict == "ok" else Finding("note", found.subject, found.text)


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
        found = list(pool.map(lambda index: _tried(f"GPU {index}", partial(one_gpu, index)), indices))
    yield from found
    if len(found) > 1 and all(each.verdict == "ok" for each in found):
        yield _tried("DDP", partial(try_device, "cuda", len(found)))
