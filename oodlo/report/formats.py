"""A table as Markdown, CSV and LaTeX. Whatever a name holds, it stays text."""

import csv
import io
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence

from oodlo.deploy.rows import as_text
from oodlo.report.estimates import Estimate
from oodlo.report.tables import Table

ABSENT = "–"

_LATEX_ROWS = 36  # More do not fit on a page.
_LATEX_HEADER = r"""% Needs \usepackage{booktabs,graphicx}. To hide the intervals: \newcommand{\oodlointerval}[2]{}
\providecommand{\oodlointerval}[2]{ {\scriptsize[#1,\,#2]}}
\providecommand{\oodlochar}[2]{\ifdefined\Umathchar#2\else[U+#1]\fi}
"""
_LATEX_SIGNS = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\texttt{\char18}",
    "-": "-{}",  # Two would make a dash.
    "[": "{[}",  # At the start of a row, it would be an argument of the line break before it.
    "*": "{*}",
    "↑": r"$\uparrow$",
    "↓": r"$\downarrow$",
    "†": r"$^\dagger$",
    "±": r"$\pm$",
    "ε": r"$\varepsilon$",
    "–": "--",
    "ß": r"\ss{}",
}
_LATEX_ACCENTS = {"\u0300": "`", "\u0301": "'", "\u0302": "^", "\u0303": "~", "\u0308": '"', "\u0327": "c"}


def markdown(table: Table, caption: str) -> str:
    rule = ["---" if column.is_text else "---:" for column in table.columns]
    headings, *rows = _texts(table, markdown_text, "**{}**", " ± {}", " [{}, {}]")
    lines = [f"| {' | '.join(cells)} |" for cells in (headings, rule, *rows)]
    return "\n".join([markdown_text(caption), "", *lines, ""])


def latex(table: Table, caption: str) -> str:
    headings, *rows = _texts(table, latex_text, r"\textbf{{{}}}", r"\,$\pm$\,{}", r"\oodlointerval{{{}}}{{{}}}")
    alignment = "".join("l" if column.is_text else "r" for column in table.columns)
    step = _LATEX_ROWS // table.block * table.block or _LATEX_ROWS
    floats = []
    for start in table.rows[::step]:
        body = []
        for row in table.rows[start : start + step]:
            starts_block = row % table.block == 0 and table.block > 1
            if row == start or starts_block:
                body.append(r"\midrule")
            body.append(" & ".join(rows[row]) + r" \\")
        lines = [
            r"\begin{table}[tp]\centering",
            rf"\caption{{{latex_text(caption)}{' (continued)' if start else ''}}}",
            r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
            rf"\begin{{tabular}}{{{alignment}}}\toprule",
            " & ".join(headings) + r" \\",
            *body,
            r"\bottomrule\end{tabular}}",
            r"\end{table}",
        ]
        floats.append("\n".join(lines) + "\n")
    return _LATEX_HEADER + "\n".join(floats)


def latex_document(legend: str, tables: Iterable[str]) -> str:
    preamble = r"\documentclass{article}\usepackage[margin=2cm]{geometry}\usepackage{booktabs,graphicx}"
    body = "\\clearpage\n".join(tables)
    return f"{preamble}\n\\begin{{document}}\n{latex_text(legend)}\n\n{body}\\end{{document}}\n"


def table_csv(table: Table) -> str:
    """Each figure becomes up to four columns, with all its digits."""
    columns: list[list[object]] = []
    for column in table.columns:
        heading = column.heading.removesuffix(" ↑").removesuffix(" ↓").replace("†", " OOD-positive")
        if column.is_text:
            columns.append([heading, *column.cells])
            continue
        parts = [
            (cell.mean, cell.std, *(cell.interval or (None, None))) if isinstance(cell, Estimate) else (None,) * 4
            for cell in column.cells
        ]
        for suffix, values in zip(("", " deviation", " low", " high"), zip(*parts, strict=True), strict=True):
            if not column.published or any(value is not None for value in values):
                columns.append([heading + suffix, *values])
    return csv_text(zip(*columns, strict=True))


def csv_text(rows: Iterable[Sequence[object]]) -> str:
    text = io.StringIO()
    csv.writer(text).writerows([as_text(cell) if isinstance(cell, str) else cell for cell in row] for row in rows)
    return text.getvalue()


def markdown_text(text: str) -> str:
    plain = re.sub(r"[\\`*\[\]<>|&$~#!]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", text)
    return " ".join(plain.splitlines())


def latex_text(text: str) -> str:
    return "".join(map(_latex_character, unicodedata.normalize("NFC", text)))


def _latex_character(character: str) -> str:
    if character in _LATEX_SIGNS:
        return _LATEX_SIGNS[character]
    if not character.isprintable():
        return " "
    if character.isascii():
        return character
    parts = unicodedata.normalize("NFD", character)
    letter = parts[0]
    accent = parts[1:]
    if letter.isascii() and letter.isalpha() and accent in _LATEX_ACCENTS:
        return f"\\{_LATEX_ACCENTS[accent]}{{{letter}}}"
    # pdfLaTeX stops at a character that it has no font for. It prints the code point, and other engines the character.
    return f"\\oodlochar{{{ord(character):04X}}}{{{character}}}"


def _texts(table: Table, escape: Callable[[str], str], bold: str, deviation: str, interval: str) -> list[list[str]]:
    """The headings and then each row, given a format's templates."""

    def text(row: int, at: int) -> str:
        cell = table.columns[at].cells[row]
        if not isinstance(cell, Estimate):
            return escape(ABSENT if cell is None else cell)
        return "".join(
            [
                (bold if (row, at) in table.best else "{}").format(f"{cell.mean:.2f}"),
                "" if cell.std is None else deviation.format(f"{cell.std:.2f}"),
                "" if cell.interval is None else interval.format(*(f"{end:.1f}" for end in cell.interval)),
            ]
        )

    headings = [escape(column.heading) for column in table.columns]
    rows = [[text(row, at) for at in range(len(headings))] for row in table.rows]
    return [headings, *rows]
