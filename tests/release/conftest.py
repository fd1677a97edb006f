"""The tests that walk a release's stores are slow."""

import shutil
from pathlib import Path

import pytest

QUICK = "test_a_bundle_"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        is_latest_resume = item.path.stem == "test_b5a7794" and "resumes" in item.name
        if item.path.parent == Path(__file__).parent and not (item.name.startswith(QUICK) or is_latest_resume):
            item.add_marker(pytest.mark.slow)


@pytest.fixture
def store(stored, tmp_path):
    """Copies one of a release's stores to the default place, beside its inputs."""
    shutil.copytree(stored / "inputs", tmp_path, dirs_exist_ok=True)
    return lambda name: Path(shutil.copytree(stored / name, tmp_path / "runs"))
