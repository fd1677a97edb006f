import ast
import re
from pathlib import Path

import oodlo

ROOT = Path(oodlo.__file__).parent
LAYERS = "cli jobs report deploy training evaluation inputs runs detectors ensemble data networks method config"
LAYERS = LAYERS.split()


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield node.module
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_point_down():
    assert {path.parent.name for path in ROOT.glob("*/__init__.py")} - {"conf", "compat"} == set(LAYERS)
    for position, layer in enumerate(LAYERS):
        above = tuple(f"oodlo.{name}." for name in LAYERS[:position])
        paths = (ROOT / layer).rglob("*.py")
        assert [(path.name, name) for path in paths for name in imports(path) if f"{name}.".startswith(above)] == []


def test_only_the_input_source_and_the_building_of_networks_know_of_a_frozen_trunk():
    asking = {
        str(path.relative_to(ROOT))
        for path in ROOT.rglob("*.py")
        if re.search(r"\.frozen\b(?!\.hidden)|FrozenTrunk", path.read_text())
    }
    assert {path for path in asking if not path.startswith("inputs/")} == {
        "config/network.py",
        "ensemble/building.py",
        "ensemble/frozen_trunk.py",
    }


def test_data_knows_nothing_of_networks():
    assert not [name for path in (ROOT / "data").rglob("*.py") for name in imports(path) if "networks" in name]


def test_hydra_stays_in_its_packages_and_its_private_parts_in_one_file():
    def users(prefix):
        return {
            path.relative_to(ROOT) for path in ROOT.rglob("*.py") for name in imports(path) if name.startswith(prefix)
        }

    assert {path.parts[0] for path in users(("hydra", "omegaconf"))} == {"cli", "jobs", "config", "compat"}
    assert users("hydra._internal") == {Path("config/hydra_internals.py")}


def test_every_public_name_loads():
    assert [getattr(oodlo, name).__name__ for name in oodlo.__all__ if name != "Detector"] == [
        name for name in oodlo.__all__ if name != "Detector"
    ]
    assert oodlo.Detector is oodlo.Predictor
