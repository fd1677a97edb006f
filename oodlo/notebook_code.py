"""A digest of what a notebook or a script has defined. It has no file to go by, or one that does much else."""

import dis
import hashlib
import sys
from collections.abc import Iterator
from types import CodeType, FunctionType


def main_digest(name: str) -> str:
    """Of one name in `__main__`, and of all the functions, classes and plain values there that it uses."""
    space = vars(sys.modules["__main__"])
    found: dict[str, list[object]] = {}
    pending = [name]
    while pending:
        current = pending.pop()
        if current in space and current not in found:
            found[current] = list(_description(space[current], pending))
    return hashlib.sha256(repr(sorted(found.items())).encode()).hexdigest()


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
