import shutil

import pytest
from support import TINY, succeed

SWEEP = [*TINY, "split.seed=0,1", "detector.epsilon=0.05,0", "+ood.groups.near=[unseen_digits]"]


@pytest.fixture(scope="package")
def swept_store(tmp_path_factory):
    runs = tmp_path_factory.mktemp("swept")
    succeed("run", "-m", *SWEEP, f"paths.runs={runs}")
    return runs


@pytest.fixture
def swept(swept_store, tmp_path):
    """Two partitions, each scored with two ε, in the default place."""
    shutil.copytree(swept_store, tmp_path / "runs")
    return tmp_path / "runs"
