"""Digests of the user's code, so that a cache never answers for code that has changed. Nothing here imports it."""

import ast
import hashlib
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from importlib.machinery import ModuleSpec, PathFinder
from importlib.metadata import packages_distributions, version
from importlib.util import find_spec, resolve_name
from pathlib import Path
from types import CodeType, FunctionType
from typing import NamedTuple

from oodlo.files import json_digest


class _Source(NamedTuple):
    """Digests of a module's `file` and of its `code` alone, and the names that it may import as modules."""

    file: str
    code: str
    imports: list[str]


# A module that is loaded keeps its code until it is reloaded, whatever becomes of its file.
_loaded: dict[str, tuple[ModuleSpec, _Source]] = {}


def source_digests(target: str, with_comments: bool = False) -> list[str]:
    """What stands for the code behind a `_target_`. For one of ours, that is nothing.

    The first digest is of the file that defines it. A user's file is followed by the user's other files that it
    imports, and an installed package's by the package's version.
    """
    module = target.rpartition(".")[0]
    if not module or target.startswith("oodlo."):
        return []
    if module == "__main__":
        return [hashlib.sha256(repr(list(_main_code())).encode()).hexdigest()]
    while module and not _spec(module):  # The target may be a method of a class.
        module = module.rpartition(".")[0]
    digests = {}
    pending = [module]
    while pending:
        name = pending.pop()
        spec = None if name in digests else _spec(name)
        if spec and (name == module or not _is_library(spec)):
            source = _read(name, spec)
            digests[name] = source.file if with_comments else source.code
            if not _is_library(spec):
                pending += [name.rpartition(".")[0], *source.imports]
    return [*digests.values(), *_versions(module.partition(".")[0])]


def source_digest(target: str, with_comments: bool = False) -> str:
    digests = source_digests(target, with_comments)
    return json_digest(digests) if len(digests) > 1 else "".join(digests)


def _spec(module: str) -> ModuleSpec | None:
    """`find_spec` would import the module's parents, and with them perhaps torch."""
    top, *rest = module.split(".")
    with suppress(ImportError, ValueError):
        spec = find_spec(top)
        for part in rest:
            places = spec and spec.submodule_search_locations
            spec = PathFinder.find_spec(part, list(places)) if places else None
        return spec if spec and spec.has_location else None
    return None


def _is_library(spec: ModuleSpec) -> bool:
    path = Path(spec.origin or "")
    homes = (Path(ast.__file__).parent, Path(__file__).parent)
    return bool({"site-packages", "dist-packages"} & set(path.parts)) or any(map(path.is_relative_to, homes))


def _read(name: str, spec: ModuleSpec) -> _Source:
    running = getattr(sys.modules.get(name), "__spec__", None)
    if name in _loaded and _loaded[name][0] is running:
        return _loaded[name][1]
    package = name if spec.submodule_search_locations else name.rpartition(".")[0]
    source = _parsed(Path(spec.origin or "").read_bytes(), package)
    if running:
        _loaded[name] = running, source
    return source


def _parsed(content: bytes, package: str) -> _Source:
    code = content
    imports = []
    with suppress(SyntaxError, ValueError, ImportError):
        tree = ast.parse(content)
        for node in ast.walk(tree):
            if isinstance(node, ast.Import):
                imports += [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                base = resolve_name("." * node.level + (node.module or ""), package)
                imports += [base, *(f"{base}.{alias.name}" for alias in node.names)]
            elif isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef) and ast.get_docstring(node, clean=False):
                del node.body[0]
        code = ast.dump(tree, annotate_fields=False).encode()
    return _Source(hashlib.sha256(content).hexdigest(), hashlib.sha256(code).hexdigest(), imports)


def _versions(package: str) -> list[str]:
    spec = _spec(package)
    return installed_versions(package) if spec and _is_library(spec) else []


@cache
def installed_versions(package: str) -> list[str]:
    with suppress(ImportError):  # Most packages are installed under their own name, and the search is slow.
        return [version(package)]
    return [version(name) for name in packages_distributions().get(package, [])]


def _main_code() -> Iterator[object]:
    """A notebook has no file, so this reads the functions and classes that it has defined."""
    for name, value in sorted(vars(sys.modules["__main__"]).items()):
        if isinstance(value, type | FunctionType) and value.__module__ == "__main__":
            parts = vars(value).values() if isinstance(value, type) else [value]
            for part in parts:
                function = getattr(part, "__func__", getattr(part, "fget", part))
                if isinstance(function, FunctionType):
                    defaults = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
                    yield name, _instructions(function.__code__), [each for each in defaults if _is_plain(each)]
                elif _is_plain(part):
                    yield name, part
        elif _is_plain(value) and name.isupper():
            yield name, value


def _is_plain(value: object) -> bool:
    return isinstance(value, int | float | str)


def _instructions(code: CodeType) -> list[object]:
    constants = [_instructions(each) if isinstance(each, CodeType) else each for each in code.co_consts]
    return [code.co_code, code.co_names, constants]
