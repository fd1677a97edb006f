"""The layout that docs/development.md describes."""

import ast
import re
from collections import Counter
from functools import cache
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1] / "oodlo"
RUNNER = ["fit", "fit_live", "run", "cli", "jobs", "steps", "tracking", "report", "plans", "store", "config"]
LIBRARY = ["pipeline", "deploy", "evaluation", "training", "detectors", "features", "networks", "data", "metrics"]
LIBRARY += ["method", "system", "errors"]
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
    return module.replace(".runner.", ".").split(".")[1] if module.startswith("oodlo.") else None


def users(prefix):
    return {module for module in PATHS if any(f"{name}.".startswith(f"{prefix}.") for name in imports(module))}


def test_imports_point_down():
    layers = [*RUNNER, *LIBRARY]
    for module in PATHS.keys() - {"oodlo", "oodlo.__main__", "oodlo.runner"}:
        above = layers[: layers.index(package_of(module))]
        assert not [name for name in imports(module) if package_of(name) in above], module


def test_there_is_no_cycle():
    graph = {module: imports(module) & PATHS.keys() for module in PATHS}
    graph["oodlo"] = set()  # Its names load on first use.
    assert len(list(TopologicalSorter(graph).static_order())) == len(PATHS)


def test_only_the_migrations_name_a_release():
    pattern = re.compile(r"(?i)\b(9c93a9e|b2635da|0fe0a22|b5a7794|(oodlo|release) 0\.\d|as_released|as_in_0)")
    texts = [*PATHS.values(), *(ROOT.parent / "conf").rglob("*.yaml")]
    assert {path.stem for path in texts if pattern.search(path.read_text())} == {"migrations"}


def test_few_modules_share_a_name():
    counts = Counter(path.stem for path in PATHS.values() if path.stem != "__init__")
    assert sum(count for count in counts.values() if count > 1) <= 10


@pytest.mark.parametrize(
    ("pattern", "knowing"),
    [
        (
            r"\.frozen\b(?!\.hidden)|FrozenTrunk",
            (
                "networks.architecture networks.assembly networks.frozen_trunk features.encoder features.on_encoder"
                " pipeline"
            ),
        ),
        (r"\"id\"(?!: run|\]\n|\)(?: if| else))", "data.roles"),
        (r"(?i)picture", ""),
    ],
    ids=["a frozen trunk", "the name of the test set", "another word for an image"],
)
def test_a_special_case_stays_in_its_files(pattern, knowing):
    modules = {module for module, path in PATHS.items() if re.search(pattern, path.read_text())}
    assert modules == {f"oodlo.{name}" for name in knowing.split()}


def test_data_knows_nothing_of_networks():
    assert not [module for module in users("oodlo.networks") if package_of(module) == "data"]


def test_hydra_stays_in_its_packages_and_its_private_parts_in_one_file():
    assert set(map(package_of, users("hydra") | users("omegaconf"))) == {"cli", "jobs", "config"}
    assert users("hydra._internal") == {"oodlo.runner.config.hydra_internals"}
