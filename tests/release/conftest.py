"""The tests here never change, so those that walk a release's keys and stores are marked as slow from outside."""

from pathlib import Path

import pytest

QUICK = ("test_a_bundle_", "test_functions_and_targets", "test_the_public_names")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        is_latest_resume = item.path.stem == "test_0fe0a22" and "resumes" in item.name
        if item.path.parent == Path(__file__).parent and not (item.name.startswith(QUICK) or is_latest_resume):
            item.add_marker(pytest.mark.slow)
