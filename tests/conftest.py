import functools
import gc
import os
import shutil
import subprocess
from pathlib import Path

# Before torch or wandb load. No test may reach beyond this machine, or depend on the caller's settings.
for name in [name for name in os.environ if name.startswith(("WANDB_", "OODLO_")) and "_TEST_" not in name]:
    del os.environ[name]
os.environ.update(
    OODLO_DOWNLOAD="false",
    OODLO_MIRROR="http://127.0.0.1:9",
    HF_HUB_OFFLINE="1",
    WANDB_MODE="offline",
    WANDB_ERROR_REPORTING="false",
    WANDB_BASE_URL="http://127.0.0.1:9",
    no_proxy="127.0.0.1",
    CUDA_VISIBLE_DEVICES="",
    OMP_NUM_THREADS="1",
    PYTHONPATH=str(Path(__file__).parent),
)

import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402
from support import STARTED, TINY, Server, call  # noqa: E402

from oodlo.data.datasets import digits  # noqa: E402
from oodlo.runner.jobs.logs import restored_logging  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


digits._patches = functools.cache(digits._patches)


def pytest_collection_finish():
    gc.freeze()  # Or each collection of garbage searches all that the tests have imported.


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("WANDB_CONFIG_DIR", "WANDB_CACHE_DIR", "WANDB_DATA_DIR"):
        monkeypatch.setenv(name, str(tmp_path / ".wandb"))
    monkeypatch.setattr("oodlo.system.cache._caches_home", lambda: tmp_path.with_name(f"{tmp_path.name}-caches"))
    with restored_logging():  # The command line takes over the root logger.
        yield
    while STARTED:  # A test that failed half-way must not leave its processes running.
        STARTED.pop().kill()


@pytest.fixture(scope="session")
def trained(tmp_path_factory):
    """A store with the TINY ensemble trained and evaluated. Tests that change it use `runs`."""
    runs = tmp_path_factory.mktemp("trained") / "runs"
    assert call("run", *TINY, f"paths.runs={runs}").status == 0
    return runs


@pytest.fixture
def runs(trained, tmp_path):
    """A copy of `trained`, in the default place."""
    return Path(shutil.copytree(trained, tmp_path / "runs"))


@pytest.fixture
def server():
    with Server() as running:
        yield running


@pytest.fixture
def real_data():
    if not os.environ.get("OODLO_TEST_DATA"):
        pytest.skip("OODLO_TEST_DATA does not name a folder with the real data sets")
    return Path(os.environ["OODLO_TEST_DATA"])


@pytest.fixture
def mapping_everything(monkeypatch):
    monkeypatch.setattr("oodlo.system.cache._MAPPED_BYTES", 0)


@pytest.fixture
def cluster(monkeypatch, tmp_path):
    if not os.environ.get("OODLO_TEST_SLURM_CONF"):
        pytest.skip("OODLO_TEST_SLURM_CONF does not name the config of a SLURM for tests")
    monkeypatch.setenv("SLURM_CONF", os.environ["OODLO_TEST_SLURM_CONF"])
    yield
    for job in tmp_path.glob("runs/logs/*/.submitit/[0-9]*"):
        subprocess.run(["scancel", "--quiet", job.name], check=False)
