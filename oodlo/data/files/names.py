"""From the labels in a user's files to classes."""

import unicodedata
from collections.abc import Iterable, Sequence

from oodlo.data.files.walk import composed
from oodlo.errors import OodloError


def class_name(label: str, where: str) -> str:
    """'3', '03' and '3.0' are one class."""
    try:
        number = float(label.replace("−", "-"))
    except ValueError:
        return composed(label)
    if number < 0:
        raise OodloError(f"{where} has the label {label}, which marks OOD images. Move them to an OOD set.")
    return str(int(number)) if number.is_integer() and number < 2**53 and "_" not in label else label


def in_order(names: Iterable[str]) -> list[str]:
    distinct = set(names)
    are_numbers = all(map(str.isdecimal, distinct))
    return sorted(distinct, key=lambda name: (int(name) if are_numbers else 0, name))


def class_numbers(
    training: Sequence[str], others: Iterable[str], similar: str, where: str
) -> tuple[list[str], dict[str, int]]:
    """The classes, and the number of every spelling that means one of them.

    `similar` says what becomes of training labels that differ only in case, spaces or Unicode form.
    """
    if similar not in ("refuse", "merge", "keep"):
        raise OodloError(f"data.similar_names must be refuse, merge or keep, not {similar}.")
    spellings: dict[str, list[str]] = {}
    for name in in_order(training):
        spellings.setdefault(name if similar == "keep" else _plain(name), []).append(name)
    twins = [" and ".join(map(repr, each)) for each in spellings.values() if len(each) > 1]
    if twins and similar == "refuse":
        raise OodloError(
            f"These class names in {where} differ only in case, spaces or Unicode form: {'; '.join(twins)}. Set "
            "data.similar_names=merge if each pair is one class, or data.similar_names=keep if they are different ones."
        )
    classes = [names[0] for names in spellings.values()]
    numbers = {name: number for number, names in enumerate(spellings.values()) for name in names}
    by_plain = {key: number for number, key in enumerate(spellings)}
    return classes, {name: by_plain[_plain(name)] for name in set(others) if _plain(name) in by_plain} | numbers


def _plain(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())
