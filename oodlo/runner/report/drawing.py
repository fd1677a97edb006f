"""What all figures share. Without pyplot, no display and no global state are involved."""

import io
import textwrap
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import cache
from math import ceil
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import fontManager, get_font

_STYLE: Any = {
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": 9,
    "font.size": 9,
    "legend.frameon": False,
    "pdf.fonttype": 42,  # Publishers refuse Type 3 fonts.
    "text.parse_math": False,  # A $ in a name is a dollar sign.
    "text.usetex": False,
}
_DASHES = ("-", "--", ":", "-.")


def rendered(draw: Callable[[], Figure | None], formats: Sequence[str]) -> list[bytes]:
    """The figure in each format, or nothing if there is nothing to draw."""
    with mpl.rc_context(_STYLE):
        figure = draw()
        if figure is None:
            return []
        files = []
        for name in formats:
            buffer = io.BytesIO()
            figure.savefig(buffer, format=name, dpi=110)
            figure.set_layout_engine("none")  # Laying out is half the cost, and once is enough.
            files.append(buffer.getvalue())
        return files


def panels(count: int, columns: int, size: tuple[float, float] = (3.2, 2.6)) -> tuple[Figure, list[Axes]]:
    rows = ceil(count / columns)
    columns = ceil(count / rows)  # Five panels are three and two, not four and one.
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def add_legend(figure: Figure, handles: Sequence[Any], labels: Iterable[str]) -> None:
    """Below the panels, in room of its own."""
    texts = [f" {readable(label, 90)}" for label in labels]  # Matplotlib drops a label that starts with _.
    columns = max(1, min(len(texts), int(figure.get_figwidth() / (0.7 + 0.075 * max(map(len, texts))))))
    figure.set_figheight(figure.get_figheight() + 0.2 * ceil(len(texts) / columns) + 0.1)
    figure.legend(handles, texts, loc="outside lower center", ncols=columns)


def line_style(index: int) -> dict[str, Any]:
    return {"color": f"C{index % 10}", "linestyle": _DASHES[index // 10 % len(_DASHES)], "linewidth": 1.3}


def readable(text: str, width: int = 40) -> str:
    """Wrapped. A letter that no installed font has is written as its code point."""
    drawable = "".join(each if each.isascii() or _has_font(each) else f"[U+{ord(each):04X}]" for each in text)
    return textwrap.fill(drawable, width)


def _has_font(letter: str) -> bool:
    """This adds the font to the style that is in force."""
    family = _family_with(letter)
    if family and family not in mpl.rcParams["font.family"]:
        mpl.rcParams["font.family"] = [*mpl.rcParams["font.family"], family]
    return bool(family)


@cache
def _family_with(letter: str) -> str | None:
    fonts = [font for font in fontManager.ttflist if font.style == "normal" and "Last Resort" not in font.name]
    for font in sorted(fonts, key=lambda font: (font.name != "DejaVu Sans", font.name)):
        with suppress(OSError, RuntimeError):
            if get_font(font.fname).get_char_index(ord(letter)):
                return font.name
    return None
