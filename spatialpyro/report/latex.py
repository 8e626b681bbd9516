"""Tables for a LaTeX document, with no package."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Mapping, Sequence

from spatialpyro.report.grid import Grid

_SPECIAL = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "²": r"\textsuperscript{2}",
    "×": r"$\times$",
    "−": "$-$",
    "≤": r"$\le$",
    "≥": r"$\ge$",
    "±": r"$\pm$",
}
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"
_WIDTH = 84  # characters that fit on the line of an article, in its footnote size


def _character(character: str) -> str:
    if character not in _GREEK:
        return _SPECIAL.get(character, character)
    name = unicodedata.name(character).split()[-1].replace("LAMDA", "LAMBDA")
    return f"$\\{name.capitalize() if character.isupper() else name.lower()}$"


def _escaped(text: str) -> str:
    return re.sub(r"^(\(?)-(?=\d)", r"\1$-$", "".join(map(_character, text)))


def _cell(text: str) -> str:
    """Stars hang to the right, so that the digits stay aligned."""
    starred = re.fullmatch(r"(-?\d[\d.e+-]*)(\*+)", text)
    return _escaped(text) if starred is None else rf"{_escaped(starred[1])}\rlap{{$^{{{starred[2]}}}$}}"


def _tabular(grid: Grid) -> list[str]:
    header, *body = (" & ".join(map(_cell, row)) + r" \\" for row in grid.rows)
    starts_footer = [row[0] == "Observations" for row in grid.rows[1:]]
    body = [r"\hline " * is_first + line for line, is_first in zip(body, starts_footer, strict=True)]
    layout = "l" * grid.stubs + "r" * (len(grid.rows[0]) - grid.stubs)
    width = sum(max(map(len, column)) + 3 for column in zip(*grid.rows, strict=True))
    size = r"\setlength{\tabcolsep}{8pt}"
    if width > _WIDTH:
        size = (r"\scriptsize" if width < 1.45 * _WIDTH else r"\tiny") + r"\setlength{\tabcolsep}{2pt}"
    title = [_escaped(grid.title) + r"\par\smallskip"] if grid.title else []
    opening = rf"{{{size}\begin{{tabular}}{{{layout}}}"
    return [*title, opening, r"\hline", header, r"\hline", *body, r"\hline", r"\end{tabular}}\par\medskip"]


def latex_table(title: str, facts: Mapping[str, str], grids: Sequence[Grid], notes: Sequence[str]) -> str:
    """A ``table`` environment. A wide grid gets a smaller type."""
    lines = [r"\begin{table}[ht]", r"\centering\footnotesize", rf"\caption{{{_escaped(title)}}}\smallskip"]
    if facts:
        lines.append(r"\begin{tabular}{lp{0.6\linewidth}}")
        lines += [rf"{_escaped(name)} & {_escaped(fact)} \\" for name, fact in facts.items()]
        lines.append(r"\end{tabular}\par\medskip")
    for grid in grids:
        lines += _tabular(grid)
    lines += [rf"\parbox{{\linewidth}}{{{_escaped(note)}}}\par" for note in notes]
    return "\n".join([*lines, r"\end{table}"])
