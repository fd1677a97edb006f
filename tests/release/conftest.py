"""The tests that walk a release's stores are slow."""

from pathlib import Path

import pytest

QUICK = "test_a_bundle_"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        is_latest_resume = item.path.stem == "test_b5a7794" and "resumes" in item.name
        if item.path.parent == Path(__file__).parent and not (item.name.startswith(QUICK) or is_latest_resume):
            item.add_marker(pytest.mark.slow)
