"""Every public name loads, says what its arguments mean, and has examples that run."""

import doctest
import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import pytest

PACKAGES = ["oodlo", "oodlo.data", "oodlo.detectors", "oodlo.networks"]
CONFIGS = "".join(path.read_text() for path in (Path(__file__).parents[1] / "conf").rglob("*.yaml"))
NAMES = {f"{package}.{name}" for package in PACKAGES for name in importlib.import_module(package).__all__}
NAMES |= set(re.findall(r"_target_: (oodlo[\w.]+)", CONFIGS))
GIVEN_TO_USERS = {"oodlo.Predictor", "oodlo.Predictions", "oodlo.LossBatch"}  # They build none themselves.


@pytest.mark.parametrize("name", sorted(NAMES))
def test_its_docstring_has_its_arguments_and_examples_that_run(name):
    public = pkgutil.resolve_name(name)
    assert public.__name__ == name.rpartition(".")[2]
    bases = [each for each in getattr(public, "__mro__", [public]) if each.__module__.startswith("oodlo.")]
    text = "".join(each.__doc__ or "" for each in bases)
    if name not in GIVEN_TO_USERS and name != "oodlo.OodloError":
        arguments = set(inspect.signature(public).parameters) - {"args", "kwargs"}
        assert {argument for argument in arguments if not re.search(rf"\n +\**{argument}: ", text)} == set()
    if re.match(r"oodlo\.(detectors|method\.losses)\.", name):
        assert re.search(r"Higher\s+means\s+more|Lower is better", public.__doc__)
        assert re.search(r"arxiv\.org|no\s+paper", public.__doc__)
    runner = doctest.DocTestRunner()
    runner.run(doctest.DocTestParser().get_doctest(public.__doc__, {}, name, None, None))
    assert runner.failures == 0
