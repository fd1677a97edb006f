"""Digests of the user's code, as its files have it and as this process has it. Nothing here imports it."""

import ast
import dis
import hashlib
import sys
from argparse import Namespace
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache, cached_property, partial
from importlib.machinery import ModuleSpec, PathFinder
from importlib.metadata import packages_distributions, version
from importlib.util import find_spec, resolve_name
from pathlib import Path
from types import CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

from oodlo.system.files import json_digest

_DEEPEST = 12
_FILLING = {"STORE_SUBSCR", "COPY", "append", "extend", "add", "update", "setdefault", "insert"}


@dataclass(frozen=True)
class ModuleSource:
    """`package` is where its relative imports start."""

    path: Path
    content: bytes
    package: str
    as_imported: dict[str, str] = field(default_factory=dict, compare=False)  # The `live_digest` of each name.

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
            elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith(("import_module", "__import__")):
                with suppress(ImportError, ValueError, IndexError):  # It may not spell the name out.
                    names.append(resolve_name(str(ast.literal_eval(node.args[0])), self.package))
        return names


# A module that is loaded keeps its code until it is reloaded, whatever becomes of its file.
_loaded: dict[str, tuple[ModuleSpec, ModuleSource]] = {}
_seen_unloaded: dict[str, bytes] = {}  # Such a module was imported from this very content.
_running: list[dict[tuple[str, str], str]] = []  # For the job in hand, the first digest of each module's name.
_before_jobs: dict[str, str] = {}  # For a digest that a job has left behind, the one that it found.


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
        if spec and (name == module or not _is_library(spec.origin)):
            sources[name] = _read(name, spec) if roots is None else _from_disk(name, spec)
            if not _is_library(spec.origin):
                pending += [name.rpartition(".")[0], *sources[name].imports]
    return sources


def source_digests(target: str, with_comments: bool = False) -> list[str]:
    """One for each of a target's `sources_of`, and then its package's version if it has one. Ours have none."""
    module, _, name = target.rpartition(".")
    if not module or target.startswith("oodlo."):
        return []
    if module == "__main__":
        return [_loaded_digest(module, name)]
    sources = sources_of(target)
    digests = [each.file_digest if with_comments else each.code_digest for each in sources.values()]
    return [*digests, *_versions(module.partition(".")[0]), *filter(None, [changes_in_memory(target, sources)])]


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
    if not running:
        _seen_unloaded[name] = source.content
    elif _seen_unloaded.get(name) != source.content:
        _seen_unloaded.pop(name, None)
    if running:
        _loaded[name] = running, source
    return source


def changes_in_memory(target: str, sources: Mapping[str, ModuleSource]) -> str:
    """A digest of a loaded target, if it is not what its file makes: it was changed, or imported before an edit."""
    module, _, name = target.rpartition(".")
    if module not in sources or module not in sys.modules or _is_library(sources[module].path):
        return ""
    source = sources[module]
    if name not in source.as_imported:
        space = {"__name__": module, "__file__": str(source.path), "__package__": source.package}
        with suppress(Exception):  # It is the user's code, and may refuse to run twice.
            if module not in _seen_unloaded:
                exec(compile(source.content, source.path, "exec"), space)
        source.as_imported[name] = live_digest(name, space) if name in space else _loaded_digest(module, name)
    now = _loaded_digest(module, name)
    return "" if now == source.as_imported[name] else now


@contextmanager
def running_own_code() -> Iterator[None]:
    """What the code does to itself in here, such as counting its steps in a global, is no edit."""
    found: dict[tuple[str, str], str] = {}
    _running.append(found)
    try:
        yield
    finally:
        _running.pop()
        for (module, name), digest in found.items():
            if module in sys.modules:
                _before_jobs[live_digest(name, vars(sys.modules[module]))] = digest


def _loaded_digest(module: str, name: str) -> str:
    found = _running[-1] if _running else {}
    if (module, name) not in found:
        digest = live_digest(name, vars(sys.modules[module]))
        found[module, name] = _before_jobs.get(digest, digest)
    return found[module, name]


def _from_disk(name: str, spec: ModuleSpec) -> ModuleSource:
    package = name if spec.submodule_search_locations else name.rpartition(".")[0]
    path = Path(spec.origin or "")
    return ModuleSource(path, path.read_bytes(), package)


def _is_library(file: str | Path | None) -> bool:
    path = Path(file or "")
    homes = (Path(ast.__file__).parent, Path(__file__).parents[1])
    return bool({"site-packages", "dist-packages"} & set(path.parts)) or any(map(path.is_relative_to, homes))


def _versions(package: str) -> list[str]:
    spec = _spec(package)
    return installed_versions(package) if spec and _is_library(spec.origin) else []


@cache
def installed_versions(package: str) -> list[str]:
    with suppress(ImportError):  # Most packages are installed under their own name, and the search is slow.
        return [version(package)]
    return [version(name) for name in packages_distributions().get(package, [])]


def live_digest(name: str, space: Mapping[str, Any]) -> str:
    """Of one name of a loaded module, and of all the functions, classes and values that it uses.

    A notebook has no file to go by, and a script has one that does much else.
    """
    reader = _Reader(space["__name__"], [name], set())
    descriptions: dict[str, list[object]] = {}
    while reader.used:
        current = reader.used.pop()
        if current in space and current not in descriptions:
            descriptions[current] = list(reader.describe(space[current]))
    # What the code itself fills, such as a log, decides nothing.
    for key in reader.filled & descriptions.keys():
        if isinstance(space[key], list | dict | set):
            descriptions[key] = []
    return hashlib.sha256(repr(sorted(descriptions.items())).encode()).hexdigest()


@dataclass
class _Reader:
    """It adds the global names that it meets to `used`, and those whose content is changed to `filled`."""

    home: str
    used: list[str]
    filled: set[str]

    def describe(self, value: Any, depth: int = 0) -> Iterator[object]:
        value = getattr(value, "__func__", None) or getattr(value, "fget", None) or value
        module = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", None)
        inner = partial(self._each, depth=depth + 1)
        if hasattr(value, "__wrapped__"):
            yield from self.describe(value.__wrapped__, depth + 1)
        if _is_plain(value):
            yield value
        elif isinstance(value, FunctionType) and module == self.home:
            defaults = [*(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values()]
            yield list(filter(_is_plain, defaults))
            cells = dict(zip(value.__code__.co_freevars, value.__closure__ or (), strict=True))
            yield from inner(cell.cell_contents for key, cell in cells.items() if key != "__class__")
            yield from inner(each for each in defaults if not _is_plain(each))
            yield from self._instructions(value.__code__)
        elif isinstance(value, type) and module == self.home:
            for base in value.__bases__:
                yield base.__qualname__, list(self.describe(base, depth))
            for name, part in vars(value).items():
                if name not in ("__doc__", "__firstlineno__"):
                    is_pythons = name.startswith("__") and not callable(part) and not _is_plain(part)
                    yield name, [] if is_pythons else list(self.describe(part, depth + 1))
        elif isinstance(value, FunctionType | type | ModuleType):
            file = getattr(sys.modules.get(str(module)), "__file__", None)
            if file and module != self.home and not _is_library(file):
                yield [each.code_digest for each in sources_of(f"{module}._").values()]
        elif isinstance(value, partial):
            yield from inner([value.func, value.args, value.keywords])
        elif isinstance(value, Mapping):
            yield from inner(value.items())
        elif isinstance(value, list | tuple | set | frozenset):
            yield from inner(sorted(value, key=repr) if isinstance(value, set | frozenset) else value)
        elif hasattr(value, "tobytes") or hasattr(value, "detach"):  # An array, or a tensor.
            array = value.detach().cpu().double().numpy() if hasattr(value, "detach") else value
            yield hashlib.sha256(array.tobytes()).hexdigest()
        elif module == self.home or isinstance(value, SimpleNamespace | Namespace) or hasattr(value, "forward"):
            yield from inner([type(value), getattr(value, "__dict__", None)])

    def _each(self, values: Any, depth: int) -> Iterator[object]:
        return iter([list(self.describe(each, depth)) for each in values] if depth < _DEEPEST else [])

    def _instructions(self, code: CodeType) -> Iterator[object]:
        steps = list(dis.get_instructions(code))
        for at, step in enumerate(steps):
            if step.opname == "LOAD_GLOBAL":
                self.used.append(step.argval)
                following = [word for each in steps[at + 1 : at + 3] for word in (each.opname, each.argval)]
                if any(isinstance(word, str) and word in _FILLING for word in following):
                    self.filled.add(step.argval)
            if isinstance(step.argval, CodeType):
                yield list(self._instructions(step.argval))
            elif step.opname != "NOP":
                yield step.opname, sorted(map(repr, step.argval)) if isinstance(step.argval, frozenset) else step.argval


def _is_plain(value: object) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_plain, value))
    return value is None or isinstance(value, int | float | str)
