"""The layout that docs/development.md describes."""

import ast
import importlib
import re
from functools import cache
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import oodlo

ROOT = Path(oodlo.__file__).parent
RUNNER = ["fitting", "cli", "jobs", "report", "runs", "config"]
LIBRARY = ["deploy", "evaluation", "training", "inputs", "detectors", "ensemble", "data", "networks", "method", "specs"]
PATHS = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.rglob("*.py")
}


@cache
def imports(module):
    """Also those inside functions, and those for type checkers."""
    found = set()
    for node in ast.walk(ast.parse(PATHS[module].read_text())):
        if isinstance(node, ast.ImportFrom):
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {name if name in PATHS else node.module for name in names}
        elif isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
    return found


def package_of(module):
    return module.split(".")[1] if module.startswith("oodlo.") else None


def users(prefix):
    return {module for module in PATHS if any(f"{name}.".startswith(f"{prefix}.") for name in imports(module))}


def test_imports_point_down():
    layers = [*RUNNER, *LIBRARY]
    assert {path.parent.name for path in ROOT.glob("*/__init__.py")} - {"conf", "compat"} == set(layers)
    for module in PATHS.keys() - {"oodlo", "oodlo.__main__"}:
        own = package_of(module)
        above = layers[: layers.index(own)] if own in layers else RUNNER[:3] if own == "compat" else layers
        assert not [name for name in imports(module) if package_of(name) in above], module


def test_there_is_no_cycle():
    graph = {module: imports(module) & PATHS.keys() for module in PATHS}
    graph["oodlo"] = set()  # Its names load on first use.
    assert len(list(TopologicalSorter(graph).static_order())) == len(PATHS)


def test_the_runner_applies_each_part_of_compat_in_one_place():
    for module in (name for name in PATHS if name.startswith("oodlo.compat.")):
        (user,) = users(module)
        assert package_of(user) in RUNNER


@pytest.mark.parametrize(
    ("pattern", "knowing"),
    [
        (
            r"\.frozen\b(?!\.hidden)|FrozenTrunk",
            "specs.network ensemble.building ensemble.frozen_trunk inputs.choice inputs.features inputs.feature_store",
        ),
        (r"trains_on_features", "specs.network config.settings"),
        (r"\"id\"(?!: run|\]\n)", "data.roles"),
    ],
    ids=["a frozen trunk", "what follows from it", "the name of the test set"],
)
def test_a_special_case_stays_in_its_files(pattern, knowing):
    found = {module for module, path in PATHS.items() if re.search(pattern, path.read_text())}
    assert found == {f"oodlo.{name}" for name in knowing.split()}


def test_data_knows_nothing_of_networks():
    assert not [module for module in users("oodlo.networks") if package_of(module) == "data"]


def test_hydra_stays_in_its_packages_and_its_private_parts_in_one_file():
    assert set(map(package_of, users("hydra") | users("omegaconf"))) == {"cli", "jobs", "config"}
    assert users("hydra._internal") == {"oodlo.runner.config.hydra_internals"}


@pytest.mark.parametrize("package", ["oodlo", "oodlo.data", "oodlo.detectors", "oodlo.networks"])
def test_every_public_name_loads(package):
    module = importlib.import_module(package)
    assert [getattr(module, name).__name__ for name in module.__all__] == module.__all__
