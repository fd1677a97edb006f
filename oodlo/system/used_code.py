"""Digests of just the code that some targets use, so that an edit to a detector beside a loss leaves the loss alone.

Names are matched by their spelling, in all the files at once. That keeps too much at times, and never too little.
"""

import ast
import hashlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from oodlo.system.code_digests import ModuleSource, main_digest, sources_of
from oodlo.system.files import json_digest

# An upgrade of these is no change of the user's.
_FRAMEWORKS = ("oodlo", "torch", "torchvision", "pytorch_lightning", "timm", "transformers", "pytorch_ood")
# With these, code can reach a definition without spelling its name.
_DYNAMIC = {"globals", "exec", "sys", "import_module", "getmembers", "__subclasses__", "__init_subclass__"}
MAIN = "__main__"


@dataclass(frozen=True)
class UsedCode:
    """By module: a digest of what is used of it, and its file. `roots` are the folders that they came from."""

    targets: list[str]
    digests: dict[str, str]
    files: dict[str, str]
    roots: list[str]

    def changes_from(self, earlier: "UsedCode") -> list[str]:
        """The files that differ."""
        files = earlier.files | self.files
        return sorted(files[name] for name in files if self.digests.get(name) != earlier.digests.get(name))

    def on_disk(self) -> "UsedCode":
        """As its files are now. What is out of reach from here, such as a notebook's code, counts as unchanged."""
        current = used_code([target for target in self.targets if not target.startswith(MAIN)], self.roots)
        if not current.digests:
            return self
        kept = {name: digest for name, digest in self.digests.items() if name == MAIN}
        return replace(current, digests=current.digests | kept)


def used_code(targets: Iterable[str], roots: Sequence[str] | None = None) -> UsedCode:
    """Of those targets that are the user's own."""
    own = sorted({target for target in targets if target.partition(".")[0] not in _FRAMEWORKS})
    in_main = [target.split(".")[1] for target in own if target.startswith(f"{MAIN}.")]
    sources: dict[str, ModuleSource] = {}
    for target in own:
        if not target.startswith(f"{MAIN}."):
            sources |= sources_of(target, roots)
    trees = {name: source.tree() for name, source in sources.items()}
    names = _used_names(own, trees.values())
    texts = {name: _used_text(tree, names) for name, tree in trees.items()}
    digests = {name: hashlib.sha256(text.encode()).hexdigest() for name, text in texts.items() if text}
    files = {name: str(sources[name].path) for name in digests}
    if in_main:
        digests[MAIN] = json_digest(list(map(main_digest, in_main)))
        files[MAIN] = f"{' and '.join(in_main)} in your script or notebook"
    found_in = sorted({str(_root(name, source.path)) for name, source in sources.items()})
    return UsedCode(own, digests, files, found_in)


def _root(module: str, path: Path) -> Path:
    depth = module.count(".") + (path.stem == "__init__")
    return path.parents[depth]


def _used_names(targets: Sequence[str], trees: Iterable[ast.Module]) -> set[str] | None:
    """None if any definition may be used."""
    statements = [statement for tree in trees for statement in _statements(tree)]
    names = {part for target in targets for part in target.split(".")}
    count = 0
    while len(names) > count:
        count = len(names)
        for statement in statements:
            if _is_used(statement, names):
                names.update(_mentions(statement))
    return None if names & _DYNAMIC else names


def _used_text(tree: ast.Module, names: set[str] | None) -> str:
    statements = [each for each in _statements(tree) if names is None or _is_used(each, names)]
    imports = sorted(ast.unparse(each) for each in statements if isinstance(each, ast.Import | ast.ImportFrom))
    others = [ast.unparse(each) for each in statements if not isinstance(each, ast.Import | ast.ImportFrom)]
    return "\n".join([*imports, *others])


def _statements(tree: ast.Module) -> Iterator[ast.stmt]:
    """Those that run on import, with one for each imported name."""
    for statement in tree.body:
        if isinstance(statement, ast.Import):
            yield from (ast.Import([alias]) for alias in statement.names)
        elif isinstance(statement, ast.ImportFrom):
            yield from (ast.ImportFrom(statement.module, [alias], statement.level) for alias in statement.names)
        elif not (isinstance(statement, ast.If) and ast.unparse(statement.test) == f"__name__ == '{MAIN}'"):
            yield statement


def _is_used(statement: ast.stmt, names: set[str]) -> bool:
    """A statement that may do more than bind a name always is."""
    if isinstance(statement, ast.FunctionDef | ast.ClassDef):
        return statement.name in names or bool(statement.decorator_list)
    if isinstance(statement, ast.Import | ast.ImportFrom):
        (alias,) = statement.names
        return alias.name == "*" or (alias.asname or alias.name.partition(".")[0]) in names
    if isinstance(statement, ast.Assign) and not any(isinstance(node, ast.Call) for node in ast.walk(statement)):
        return any(not isinstance(target, ast.Name) or target.id in names for target in statement.targets)
    return True


def _mentions(statement: ast.stmt) -> Iterator[str]:
    for node in ast.walk(statement):
        if isinstance(node, ast.Name):
            yield node.id
        elif isinstance(node, ast.Attribute):
            yield node.attr
        elif isinstance(node, ast.alias):
            yield node.name
        elif isinstance(node, ast.Constant) and isinstance(node.value, str):
            yield node.value
        elif isinstance(node, ast.Call) and _looks_up_a_name(node):
            yield "globals"


def _looks_up_a_name(call: ast.Call) -> bool:
    """As `getattr(blocks, kind)` does, where `blocks` may be a module."""
    if ast.unparse(call.func) not in ("getattr", "vars", "eval") or not call.args:
        return False
    is_spelt_out = len(call.args) > 1 and isinstance(call.args[1], ast.Constant)
    return not is_spelt_out and ast.unparse(call.args[0]) != "self"
