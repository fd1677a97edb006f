"""Digests of just the code that some targets use, so that an edit to a detector beside a loss leaves the loss alone.

Names are matched by their spelling, in all the files at once. That keeps too much at times, and never too little.
"""

import ast
import hashlib
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from oodlo.system.code_digests import ModuleSource, changes_in_memory, source_digest, sources_of
from oodlo.system.files import file_digest, json_digest

# An upgrade of these is no change of the user's.
_FRAMEWORKS = ("oodlo", "torch", "torchvision", "pytorch_lightning", "timm", "transformers", "pytorch_ood")
# With these, code can reach a definition without spelling its name.
_DYNAMIC = {"globals", "exec", "sys", "import_module", "getmembers", "__subclasses__", "__init_subclass__"}
MAIN = "__main__"
_IN_MEMORY = "loaded "
_SETTINGS = (".json", ".yaml", ".yml", ".toml", ".npy")
_WRITING_MODES = {"w", "a", "wb", "ab"}
_WRITING = {"dump", "save", "write", "write_text", "write_bytes", "to_json"}
# What a print may call. Anything else might draw a random number, or change a tensor.
_HARMLESS = {"print", "len", "float", "round", "format", "item", "tolist", "size", "mean", "sum", "min", "max"}
_SCOPES = (ast.Global, ast.Nonlocal, ast.FunctionDef, ast.ClassDef, ast.Import, ast.ImportFrom)


@dataclass(frozen=True)
class UsedCode:
    """By module: a digest of what is used of it, and its file. `roots` are the folders that they came from.

    `broad_digests` also count what merely stands beside that code, as the digests of stored members may.
    """

    targets: list[str]
    digests: dict[str, str]
    files: dict[str, str]
    roots: list[str]
    broad_digests: dict[str, str] = field(default_factory=dict)

    def changes_from(self, earlier: "UsedCode") -> list[str]:
        """The files that differ."""
        files = earlier.files | self.files
        return sorted(files[name] for name in files if not self.has_digest(name, earlier.digests.get(name)))

    def has_digest(self, module: str, digest: str | None) -> bool:
        return digest == self.digests.get(module) or digest == self.broad_digests.get(module, "")

    def on_disk(self) -> "UsedCode":
        """As its files are now. What is out of reach from here, such as a notebook's code, counts as unchanged."""
        current = used_code([target for target in self.targets if not target.startswith(MAIN)], self.roots)
        if not current.digests:
            return self
        kept = {name: digest for name, digest in self.digests.items() if name.startswith((MAIN, _IN_MEMORY))}
        return replace(current, digests=current.digests | kept)


def own_targets(targets: Iterable[str]) -> list[str]:
    return sorted({target for target in targets if target.partition(".")[0] not in _FRAMEWORKS})


def used_code(targets: Iterable[str], roots: Sequence[str] | None = None) -> UsedCode:
    """Of those targets that are the user's own."""
    own = own_targets(targets)
    in_main = [target.split(".")[1] for target in own if target.startswith(f"{MAIN}.")]
    sources: dict[str, ModuleSource] = {}
    for target in own:
        if not target.startswith(f"{MAIN}."):
            sources |= sources_of(target, roots)
    digests = _digests(own, sources, is_broad=False)
    files = {name: str(source.path) for name, source in sources.items() if name in digests}
    if in_main:
        digests[MAIN] = json_digest([source_digest(f"{MAIN}.{name}") for name in in_main])
        files[MAIN] = f"{' and '.join(in_main)} in your script or notebook"
    for target in own:
        changed = changes_in_memory(target, sources) if roots is None else ""
        if changed:
            digests[_IN_MEMORY + target] = changed
            files[_IN_MEMORY + target] = f"{target}, which as loaded is not what its file says,"
    found_in = sorted({str(_root(name, source.path)) for name, source in sources.items()})
    return UsedCode(own, digests, files, found_in, _digests(own, sources, is_broad=True))


def _digests(targets: Sequence[str], sources: Mapping[str, ModuleSource], is_broad: bool) -> dict[str, str]:
    trees = {name: source.tree() if is_broad else _essence(source.tree()) for name, source in sources.items()}
    statements = {name: list(_statements(tree)) for name, tree in trees.items()}
    every = [statement for own in statements.values() for statement in own]
    defined = None if is_broad else set(filter(None, map(_defined_name, every)))
    names = {part for target in targets for part in target.split(".")}
    count = 0
    while len(names) > count:
        count = len(names)
        names |= {name for each in every if _is_used(each, names, defined) for name in _mentions(each)}
    digests = {}
    for module, own in statements.items():
        used = [each for each in own if names & _DYNAMIC or _is_used(each, names, defined)]
        imports = sorted(ast.unparse(each) for each in used if isinstance(each, ast.Import | ast.ImportFrom))
        others = [ast.unparse(each) for each in used if not isinstance(each, ast.Import | ast.ImportFrom)]
        read = [] if is_broad else list(_settings_read(used, sources[module].path.parent))
        if text := "\n".join([*imports, *others, *read]):
            digests[module] = hashlib.sha256(text.encode()).hexdigest()
    return digests


def _essence(tree: ast.Module) -> ast.Module:
    """Without what changes no number: prints, a plain function's type hints, and the names of its variables."""
    nodes = list(ast.walk(tree))
    for node in nodes:
        body = getattr(node, "body", None)
        if isinstance(body, list):
            body[:] = [each for each in body if not _only_prints(each)]
    outer = [each for node in nodes if isinstance(node, ast.Module | ast.ClassDef) for each in node.body]
    for function in outer:
        if isinstance(function, ast.FunctionDef):
            _simplify(function)
    return tree


def _only_prints(statement: ast.stmt) -> bool:
    is_print = isinstance(statement, ast.Expr) and ast.unparse(statement).startswith("print(")
    calls = (ast.unparse(node.func) for node in ast.walk(statement) if isinstance(node, ast.Call))
    return is_print and ":=" not in ast.unparse(statement) and {each.rpartition(".")[2] for each in calls} <= _HARMLESS


def _simplify(function: ast.FunctionDef) -> None:
    nodes = list(ast.walk(function))
    if not function.decorator_list:  # Such as TorchScript's, which reads the hints.
        function.returns = None
        for node in ast.walk(function.args):
            if isinstance(node, ast.arg):
                node.annotation = None
    has_other_scopes = any(isinstance(node, _SCOPES) for node in nodes[1:])
    if has_other_scopes or {"locals", "vars", "eval", "exec"} & set(_mentions(function)):
        return
    # A comprehension's variable can hide a global of its name, which is then read beside it.
    kept = {node.arg for node in nodes if isinstance(node, ast.arg)}
    kept |= {word for node in nodes if isinstance(node, ast.comprehension) for word in _mentions(node.target)}
    kept |= {word for each in (function.args, *function.decorator_list) for word in _mentions(each)}
    names = [node for node in nodes if isinstance(node, ast.Name) and node.id not in kept]
    own = list(dict.fromkeys(node.id for node in names if isinstance(node.ctx, ast.Store)))
    for node in names:
        node.id = f"<{own.index(node.id)}>" if node.id in own else node.id


def _settings_read(statements: Iterable[ast.stmt], folder: Path) -> Iterator[str]:
    """Those that a module takes from files, and on import from the environment, as far as it spells their names."""
    for statement in statements:
        words = list(_mentions(statement))
        is_definition = isinstance(statement, ast.FunctionDef | ast.ClassDef)
        if is_definition and any(map(_writes, ast.walk(statement))):  # The file may be its log.
            continue
        for word in words:
            if word.endswith(_SETTINGS):
                yield from {file_digest(path): None for path in (folder / word, Path(word)) if path.is_file()}
            elif (
                not is_definition and word.isidentifier() and word in os.environ and {"environ", "getenv"} & set(words)
            ):
                yield os.environ[word]


def _writes(node: ast.AST) -> bool:
    if not isinstance(node, ast.Call):
        return False
    name = ast.unparse(node.func).rpartition(".")[2]
    return name in _WRITING or (name == "open" and not _WRITING_MODES.isdisjoint(_mentions(node)))


def _root(module: str, path: Path) -> Path:
    depth = module.count(".") + (path.stem == "__init__")
    return path.parents[depth]


def _statements(tree: ast.Module) -> Iterator[ast.stmt]:
    """Those that run on import, with one for each imported name."""
    for statement in tree.body:
        if isinstance(statement, ast.Import):
            yield from (ast.Import([alias]) for alias in statement.names)
        elif isinstance(statement, ast.ImportFrom):
            yield from (ast.ImportFrom(statement.module, [alias], statement.level) for alias in statement.names)
        elif not (isinstance(statement, ast.If) and ast.unparse(statement.test) == f"__name__ == '{MAIN}'"):
            yield statement


def _defined_name(statement: ast.stmt) -> str | None:
    if isinstance(statement, ast.FunctionDef | ast.ClassDef):
        return statement.name
    targets = statement.targets if isinstance(statement, ast.Assign) else [getattr(statement, "target", None)]
    is_plain = isinstance(statement, ast.Assign | ast.AnnAssign) and len(targets) == 1
    return targets[0].id if is_plain and isinstance(targets[0], ast.Name) else None


def _is_used(statement: ast.stmt, names: set[str], defined: set[str] | None) -> bool:
    """A statement that may do more than bind a name always is. `defined` has the names of the user's own things.

    Without them, that is any decorated definition and any assignment of a call.
    """
    name = _defined_name(statement)
    if name and defined is not None:
        calls = [node.func for node in ast.walk(statement) if isinstance(node, ast.Call)]
        acting = getattr(statement, "decorator_list", calls)
        words = {word for each in acting for word in _mentions(each)}
        return name in names or bool(words & defined) or any("regist" in word.lower() for word in words)
    if isinstance(statement, ast.FunctionDef | ast.ClassDef):
        return statement.name in names or bool(statement.decorator_list)
    if isinstance(statement, ast.Import | ast.ImportFrom):
        (alias,) = statement.names
        return alias.name == "*" or (alias.asname or alias.name.partition(".")[0]) in names
    if isinstance(statement, ast.Assign) and not any(isinstance(node, ast.Call) for node in ast.walk(statement)):
        return any(not isinstance(target, ast.Name) or target.id in names for target in statement.targets)
    return True


def _mentions(statement: ast.AST) -> Iterator[str]:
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
