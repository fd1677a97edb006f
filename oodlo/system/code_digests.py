"""Digests of the user's code, so that a cache never answers for code that has changed. Nothing here imports it."""

import ast
import dis
import hashlib
import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property
from importlib.machinery import ModuleSpec, PathFinder
from importlib.metadata import packages_distributions, version
from importlib.util import find_spec, resolve_name
from pathlib import Path
from types import CodeType, FunctionType

from oodlo.system.files import json_digest


@dataclass(frozen=True)
class ModuleSource:
    """`package` is where its relative imports start."""

    path: Path
    content: bytes
    package: str

    def tree(self) -> ast.Module:
        """Without comments, docstrings or formatting. A file that is no Python counts by its bytes."""
        try:
            tree = ast.parse(self.content)
        except (SyntaxError, ValueError):
            return ast.parse(f"unparsed({self.file_digest!r})")
        for node in ast.walk(tree):
            if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef) and ast.get_docstring(node, clean=False):
                del node.body[0]
        return tree

    @property
    def file_digest(self) -> str:
        return hashlib.sha256(self.content).hexdigest()

    @cached_property
    def code_digest(self) -> str:
        return hashlib.sha256(ast.unparse(self.tree()).encode()).hexdigest()

    @cached_property
    def imports(self) -> list[str]:
        """The names that it may import as modules."""
        names = []
        for node in ast.walk(self.tree()):
            if isinstance(node, ast.Import):
                names += [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                with suppress(ImportError):
                    base = resolve_name("." * node.level + (node.module or ""), self.package)
                    names += [base, *(f"{base}.{alias.name}" for alias in node.names)]
        return names


# A module that is loaded keeps its code until it is reloaded, whatever becomes of its file.
_loaded: dict[str, tuple[ModuleSpec, ModuleSource]] = {}


def sources_of(target: str, roots: Sequence[str] | None = None) -> dict[str, ModuleSource]:
    """The module that defines a `_target_`, and then the user's other modules that it imports.

    With `roots`, these folders are searched in place of Python's path, and only the files count.
    """
    module = target.rpartition(".")[0]
    while module and not _spec(module, roots):  # The target may be a method of a class.
        module = module.rpartition(".")[0]
    sources = {}
    pending = [module]
    while pending:
        name = pending.pop()
        spec = None if name in sources else _spec(name, roots)
        if spec and (name == module or not _is_library(spec)):
            sources[name] = _read(name, spec) if roots is None else _from_disk(name, spec)
            if not _is_library(spec):
                pending += [name.rpartition(".")[0], *sources[name].imports]
    return sources


def source_digests(target: str, with_comments: bool = False) -> list[str]:
    """One for each of a target's `sources_of`, and then its package's version if it has one. Ours have none."""
    module, _, name = target.rpartition(".")
    if not module or target.startswith("oodlo."):
        return []
    if module == "__main__":
        return [main_digest(name)]
    digests = [each.file_digest if with_comments else each.code_digest for each in sources_of(target).values()]
    return [*digests, *_versions(module.partition(".")[0])]


def source_digest(target: str, with_comments: bool = False) -> str:
    digests = source_digests(target, with_comments)
    return json_digest(digests) if len(digests) > 1 else "".join(digests)


def _spec(module: str, roots: Sequence[str] | None = None) -> ModuleSpec | None:
    """`find_spec` would import the module's parents, and with them perhaps torch."""
    top, *rest = module.split(".")
    with suppress(ImportError, ValueError):
        spec = find_spec(top) if roots is None else PathFinder.find_spec(top, list(roots))
        for part in rest:
            places = spec and spec.submodule_search_locations
            spec = PathFinder.find_spec(part, list(places)) if places else None
        return spec if spec and spec.has_location else None
    return None


def _read(name: str, spec: ModuleSpec) -> ModuleSource:
    running = getattr(sys.modules.get(name), "__spec__", None)
    if name in _loaded and _loaded[name][0] is running:
        return _loaded[name][1]
    source = _from_disk(name, spec)
    if running:
        _loaded[name] = running, source
    return source


def _from_disk(name: str, spec: ModuleSpec) -> ModuleSource:
    package = name if spec.submodule_search_locations else name.rpartition(".")[0]
    path = Path(spec.origin or "")
    return ModuleSource(path, path.read_bytes(), package)


def _is_library(spec: ModuleSpec) -> bool:
    path = Path(spec.origin or "")
    homes = (Path(ast.__file__).parent, Path(__file__).parents[1])
    return bool({"site-packages", "dist-packages"} & set(path.parts)) or any(map(path.is_relative_to, homes))


def _versions(package: str) -> list[str]:
    spec = _spec(package)
    return installed_versions(package) if spec and _is_library(spec) else []


@cache
def installed_versions(package: str) -> list[str]:
    with suppress(ImportError):  # Most packages are installed under their own name, and the search is slow.
        return [version(package)]
    return [version(name) for name in packages_distributions().get(package, [])]


def main_digest(name: str) -> str:
    """Of one name in `__main__`, and of all the functions, classes and plain values there that it uses.

    A notebook has no file to go by, and a script has one that does much else.
    """
    space = vars(sys.modules["__main__"])
    descriptions: dict[str, list[object]] = {}
    pending = [name]
    while pending:
        current = pending.pop()
        if current in space and current not in descriptions:
            descriptions[current] = list(_description(space[current], pending))
    return hashlib.sha256(repr(sorted(descriptions.items())).encode()).hexdigest()


def _description(value: object, used: list[str]) -> Iterator[object]:
    """This adds the global names that it meets to `used`."""
    value = getattr(value, "__func__", None) or getattr(value, "fget", None) or value
    if hasattr(value, "__wrapped__"):
        yield from _description(value.__wrapped__, used)
    if _is_plain(value):
        yield value
    elif isinstance(value, FunctionType) and value.__module__ == "__main__":
        defaults = [*(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values()]
        yield list(filter(_is_plain, defaults))
        yield from _instructions(value.__code__, used)
    elif isinstance(value, type) and value.__module__ == "__main__":
        for base in value.__bases__:
            yield base.__qualname__, list(_description(base, used))
        for name, part in vars(value).items():
            if name not in ("__doc__", "__firstlineno__"):
                yield name, list(_description(part, used))


def _instructions(code: CodeType, used: list[str]) -> Iterator[object]:
    for step in dis.get_instructions(code):
        if step.opname == "LOAD_GLOBAL":
            used.append(step.argval)
        if isinstance(step.argval, CodeType):
            yield list(_instructions(step.argval, used))
        elif step.opname != "NOP":
            yield step.opname, sorted(map(repr, step.argval)) if isinstance(step.argval, frozenset) else step.argval


def _is_plain(value: object) -> bool:
    """A list or a dict may be a log that training itself fills."""
    if isinstance(value, tuple):
        return all(map(_is_plain, value))
    return value is None or isinstance(value, int | float | str)
