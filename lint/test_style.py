"""One step a line. These are the packed forms that ruff has no rule for."""

import ast
from pathlib import Path

import pytest

COMPREHENSIONS = (ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)


def contains(node, kinds):
    return any(isinstance(each, kinds) for each in ast.walk(node))


def packed_form(node, parent):
    if isinstance(node, ast.Assign) and all(isinstance(each, ast.Tuple) for each in (node.targets[0], node.value)):
        return "several assignments in one"
    if isinstance(node, ast.NamedExpr) and not isinstance(parent, ast.If | ast.While):
        return "a walrus inside an expression"
    if isinstance(node, ast.For | ast.comprehension) and isinstance(node.iter, ast.IfExp):
        return "a branch in what a loop runs over"
    if isinstance(node, ast.Slice) and contains(node, ast.IfExp):
        return "a branch in a slice"
    if isinstance(node, ast.IfExp) and any(isinstance(each, ast.IfExp) for each in (node.body, node.orelse)):
        return "a chain of conditional expressions"
    if isinstance(node, ast.UnaryOp) and ast.unparse(node).startswith("-(-"):
        return "a ceiling by two minus signs"
    if isinstance(node, ast.Return):
        outer = (each for each in ast.walk(node) if isinstance(each, COMPREHENSIONS))
        if any(contains(child, COMPREHENSIONS) for each in outer for child in ast.iter_child_nodes(each)):
            return "a nest of comprehensions in a return"
    return None


def packed_forms(source):
    for parent in ast.walk(ast.parse(source)):
        for node in ast.iter_child_nodes(parent):
            if form := packed_form(node, parent):
                yield getattr(node, "lineno", None) or parent.lineno, form


def test_the_package_takes_one_step_a_line():
    paths = (Path(__file__).parents[1] / "oodlo").rglob("*.py")
    assert [f"{path}:{line}: {form}" for path in paths for line, form in packed_forms(path.read_text())] == []


@pytest.mark.parametrize(
    "line",
    [
        "a, b = 1, 2",
        "if not (a := 1): pass",
        "for a in b if c else (): pass",
        "a[: 0 if b else None]",
        "a if b else c if d else e",
        "-(-a // b)",
        "return [[a for a in b] for b in c]",
    ],
)
def test_each_form_is_noticed(line):
    assert len(list(packed_forms(line))) == 1
