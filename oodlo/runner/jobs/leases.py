"""Share a node's GPUs among jobs, with file locks. The system frees the locks of a job that dies."""

import getpass
import itertools
import logging
import os
import socket
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from oodlo.errors import OodloError
from oodlo.runner.config.trainer import TrainerSettings
from oodlo.system.files import slug

log = logging.getLogger(__name__)

LEASE_VARIABLE = "OODLO_LEASED_GPUS"
_POLL_SECONDS = 0.05


def visible_gpus() -> list[str]:
    """The GPUs that we may use, by the names that `CUDA_VISIBLE_DEVICES` takes."""
    listed = os.environ.get("CUDA_VISIBLE_DEVICES")
    if listed is None:
        import torch

        return [str(index) for index in range(torch.cuda.device_count())]
    gpus: list[str] = []
    for name in map(str.strip, listed.split(",")):
        # CUDA stops reading at the first entry that cannot be a device, such as -1.
        if not (name.isdecimal() or name.startswith(("GPU-", "MIG-"))):
            break
        gpus.append(name)
    return list(dict.fromkeys(gpus))


def gpus_by_uuid() -> dict[str, str]:
    """The `visible_gpus`, by what is theirs alone. Each SLURM allocation on a node has a GPU "0"."""
    names = visible_gpus()
    if not names:
        return {}
    import torch

    with suppress(RuntimeError, AssertionError, AttributeError):
        uuids = [str(torch.cuda.get_device_properties(index).uuid) for index in range(len(names))]
        if len(set(uuids)) == len(names):
            return dict(zip(uuids, names, strict=True))
    return {f"{os.environ.get('SLURM_JOB_ID', 'gpu')}-{name}": name for name in names}


def lease_folder() -> Path:
    """One folder for all of a user's sweeps on this node, so that they keep out of each other's way."""
    return Path(tempfile.gettempdir()) / slug("oodlo-leases", getpass.getuser(), socket.gethostname())


@contextmanager
def lease(gpus: Sequence[str], count: int, jobs_per_gpu: int, folder: Path) -> Iterator[list[str]]:
    """Wait until `count` of the GPUs have room for a job, and hold them."""
    if count > len(gpus):
        raise OodloError(f"A job asks for {count} GPUs, but only {len(gpus)} are visible. Lower trainer.devices.")
    folder.mkdir(parents=True, exist_ok=True)
    for tries in itertools.count():
        with ExitStack() as held:
            # All or none, and one job at a time, or two jobs could each hold half of what they need.
            with FileLock(folder / "queue.lock", poll_interval=_POLL_SECONDS / 5):
                taken = _take(gpus, count, jobs_per_gpu, folder, held)
                if len(taken) < count:
                    held.close()
            if len(taken) == count:
                yield taken
                return
        if not tries:
            log.info("Waiting for a GPU that other jobs of yours hold. Their leases are in %s.", folder)
        time.sleep(_POLL_SECONDS)


@contextmanager
def claim_own_gpu(trainer: TrainerSettings) -> Iterator[None]:
    """A job without a launcher has its GPUs by their numbers. It waits for nobody, but sweeps keep off them."""
    gpus = [] if trainer.accelerator == "cpu" else list(gpus_by_uuid())
    numbers = trainer.devices if isinstance(trainer.devices, list) else range(trainer.devices)
    own = [gpu for number, gpu in enumerate(gpus) if number in numbers]
    with ExitStack() as held:
        if own:
            lease_folder().mkdir(parents=True, exist_ok=True)
            with FileLock(lease_folder() / "queue.lock"):
                _take(own, len(own), 1, lease_folder(), held)
        yield


def _take(gpus: Sequence[str], count: int, jobs_per_gpu: int, folder: Path, held: ExitStack) -> list[str]:
    free: dict[str, list[FileLock]] = {gpu: [] for gpu in gpus}
    for gpu in gpus:
        for slot in range(jobs_per_gpu):
            lock = FileLock(folder / f"{gpu.replace('/', '_')}-{slot}.lock", timeout=0)
            with suppress(Timeout), lock:
                free[gpu].append(lock)
    emptiest = sorted((gpu for gpu in gpus if free[gpu]), key=lambda gpu: -len(free[gpu]))[:count]
    for gpu in emptiest:
        held.enter_context(free[gpu][0])
    return emptiest
