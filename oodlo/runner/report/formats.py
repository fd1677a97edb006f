"""A table as Markdown, CSV and LaTeX. Whatever a name holds, it stays text."""

import csv
import io
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from itertools import accumulate
from typing import Any

from oodlo.deploy.predictions import as_text
from oodlo.runner.report.estimates import Estimate
from oodlo.runner.report.tables import Table

ABSENT = "–"

_LATEX_ROWS = 36  # More do not fit on a page.
_LATEX_HEADER = r"""% Needs \usepackage{booktabs,graphicx}. To hide the intervals: \newcommand{\oodlointerval}[2]{}
\providecommand{\oodlointerval}[2]{ {\scriptsize[#1,\,#2]}}
\providecommand{\oodlochar}[2]{\ifdefined\Umathchar#2\else[U+#1]\fi}
"""
_GREEK = {"α": "alpha", "β": "beta", "γ": "gamma", "δ": "delta", "λ": "lambda", "μ": "mu", "σ": "sigma", "τ": "tau"}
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
    "Δ": r"$\Delta$",
    **{letter: f"$\\{name}$" for letter, name in _GREEK.items()},
    "ß": r"\ss{}",
}
_LATEX_ACCENTS = {"\u0300": "`", "\u0301": "'", "\u0302": "^", "\u0303": "~", "\u0308": '"', "\u0327": "c"}


def markdown(table: Table, caption: str) -> str:
    rule = ["---" if column.is_text else "---:" for column in table.columns]
    headings, *rows = _texts(table, markdown_text, "**{}**", " ± {}", " [{}, {}]")
    lines = [f"| {' | '.join(cells)} |" for cells in (headings, rule, *rows)]
    notes = [line for note in table.notes for line in (markdown_text(note), "")]
    return "\n".join([markdown_text(caption), "", *lines, "", *notes])


def latex(table: Table, caption: str, label: str) -> str:
    _, *rows = _texts(table, latex_text, r"\textbf{{{}}}", r"\,$\pm$\,{}", r"\oodlointerval{{{}}}{{{}}}")
    alignment = "".join("l" if column.is_text else "r" for column in table.columns)
    longest = max(map(len, table.blocks))
    step = _LATEX_ROWS if len(rows) <= _LATEX_ROWS else _LATEX_ROWS // longest * longest or _LATEX_ROWS
    ruled = {block.start for block in table.blocks if longest > 1}
    floats = []
    for start in table.rows[::step]:
        body = []
        for row in table.rows[start : start + step]:
            if row == start or row in ruled:
                body.append(r"\midrule")
            body.append(" & ".join(rows[row]) + r" \\")
        lines = [
            r"\begin{table}[tp]\centering",
            rf"\caption{{{latex_text(caption)}{' (continued)' if start else ''}}}",
            *([] if start else [rf"\label{{tab:{label}}}"]),
            r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
            rf"\begin{{tabular}}{{{alignment}}}\toprule",
            *_latex_headings(table),
            *body,
            r"\bottomrule\end{tabular}}",
            *(rf"\par\smallskip{{\footnotesize\raggedright {latex_text(note)}\par}}" for note in table.notes),
            r"\end{table}",
        ]
        floats.append("\n".join(lines) + "\n")
    return _LATEX_HEADER + "\n".join(floats)


def _latex_headings(table: Table) -> list[str]:
    lower = " & ".join(latex_text(column.heading) for column in table.columns) + r" \\"
    if not table.groups:
        return [lower]
    upper = [rf"\multicolumn{{{span}}}{{c}}{{{latex_text(name)}}}" for name, span in table.groups]
    ends = accumulate(span for _, span in table.groups)
    rules = [
        rf"\cmidrule(lr){{{end - span + 1}-{end}}}"
        for (name, span), end in zip(table.groups, ends, strict=True)
        if name
    ]
    return [" & ".join(upper) + r" \\", "".join(rules), lower]


def latex_document(legend: str, tables: Iterable[str]) -> str:
    preamble = r"\documentclass{article}\usepackage[margin=2cm]{geometry}\usepackage{booktabs,graphicx}"
    body = "\\clearpage\n".join(tables)
    return f"{preamble}\n\\begin{{document}}\n{latex_text(legend)}\n\n{body}\\end{{document}}\n"


def table_csv(table: Table) -> str:
    return csv_text(table_values(table))


def table_values(table: Table) -> list[list[Any]]:
    """The headings and then each row. Each figure becomes up to four numbers, with all their digits."""
    columns: list[list[object]] = []
    for column in table.columns:
        heading = column.title.removesuffix(" ↑").removesuffix(" ↓").replace("†", " OOD-positive")
        if column.is_text:
            columns.append([heading, *column.cells])
            continue
        parts = [
            (cell.mean, cell.std, *(cell.interval or (None, None))) if isinstance(cell, Estimate) else (None,) * 4
            for cell in column.cells
        ]
        for suffix, values in zip(("", " deviation", " low", " high"), zip(*parts, strict=True), strict=True):
            if not (column.published or table.groups) or not suffix or any(value is not None for value in values):
                columns.append([heading + suffix, *values])
    return [list(row) for row in zip(*columns, strict=True)]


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
                (bold if (row, at) in table.best else "{}").format(_signed(table.figure(cell.mean), escape)),
                "" if cell.std is None else deviation.format(table.figure(cell.std)),
                ""
                if cell.interval is None
                else interval.format(*(_signed(end, escape) for end in table.bounds(cell.interval))),
            ]
        )

    headings = [escape(column.title) for column in table.columns]
    rows = [[text(row, at) for at in range(len(headings))] for row in table.rows]
    return [headings, *rows]


def _signed(figure: str, escape: Callable[[str], str]) -> str:
    return figure.replace("-", "$-$") if escape is latex_text else figure
