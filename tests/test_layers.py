import ast
from pathlib import Path

import oodlo

LAYERS = ["cli", "report", "evaluation", "training", "runs", "detection", "data", "networks", "method"]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield node.module
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_point_down_and_only_the_command_line_knows_hydra():
    for position, layer in enumerate(LAYERS[1:], start=1):
        forbidden = ("hydra", "omegaconf", *(f"oodlo.{above}" for above in LAYERS[:position]))
        paths = list((Path(oodlo.__file__).parent / layer).glob("*.py"))
        assert paths
        assert [(path.name, name) for path in paths for name in imports(path) if name.startswith(forbidden)] == []


def test_every_public_name_loads():
    assert [getattr(oodlo, name).__name__ for name in oodlo.__all__] == oodlo.__all__
