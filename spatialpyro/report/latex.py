"""Tables for a LaTeX document, with no package."""

from __future__ import annotations

import itertools
import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from spatialpyro.report.grid import PANEL, Grid, broken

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
    "≈": r"$\approx$",
    "∞": r"$\infty$",
    "√": r"$\surd$",
    "′": "$'$",
    '"': r'\texttt{"}',
    "`": r"\textasciigrave{}",
    "\n": " ",
}
_SPECIAL |= {chr(ord("₀") + digit): f"$_{digit}$" for digit in range(10)}
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"
_LINES = 54  # of footnote size on the page of an article, less a caption's
_NOTE_WIDTH = 88  # characters on a line of notes
_CELL_WIDTH = 14  # beyond which a cell of words is broken
_STUB_WIDTH = 40


class _Size(NamedTuple):
    """A type size, the ``characters`` of it that fit on the line of an article, and those between two columns."""

    command: str
    characters: int
    gap: int


_SIZES = (
    _Size(r"\footnotesize\setlength{\tabcolsep}{7pt}", 80, 3),
    _Size(r"\scriptsize\setlength{\tabcolsep}{4pt}", 88, 2),
    _Size(r"\tiny\setlength{\tabcolsep}{3pt}", 104, 2),
)


class Heading(NamedTuple):
    """What stands above the first page's tables."""

    caption: str
    label: str | None
    facts: Mapping[str, str]


class _Block(NamedTuple):
    """Source that stays on one page, and its ``height`` in lines. Neighbours with one ``head`` share a tabular."""

    source: list[str]
    height: float
    head: _Block | None = None


def _character(character: str) -> str:
    if character not in _GREEK:
        return _SPECIAL.get(character, character)
    name = unicodedata.name(character).split()[-1].replace("LAMDA", "LAMBDA")
    return f"$\\{name.capitalize() if character.isupper() else name.lower()}$"


def _escaped(text: str) -> str:
    escaped = re.sub(r"([-',])(?=\1)", r"\1{}", "".join(map(_character, text)))  # no ligatures
    return re.sub(r"^(\(?)-(?=\d)", r"\1$-$", escaped)


def _cell(text: str) -> str:
    """Stars hang to the right, so that the digits stay aligned."""
    starred = re.fullmatch(r"(-?\d[\d.e+-]*)(\*+)", text)
    return _escaped(text) if starred is None else rf"{_escaped(starred[1])}\rlap{{$^{{{starred[2]}}}$}}"


def _lines(grid: Grid, row: list[str]) -> list[list[str]]:
    """Each cell's lines."""
    return [broken(cell, _STUB_WIDTH if j < grid.stubs else _CELL_WIDTH) for j, cell in enumerate(row)]


def _row(grid: Grid, row: list[str]) -> _Block:
    if row[-1] == PANEL:
        return _Block([rf"\multicolumn{{{len(row)}}}{{l}}{{\rule{{0pt}}{{3ex}}\emph{{{_escaped(row[0])}}}}} \\"], 1.4)
    lines = list(itertools.zip_longest(*_lines(grid, row), fillvalue=""))
    return _Block([" & ".join(map(_cell, line)) + r" \\" for line in lines], len(lines))


def _widths(grid: Grid) -> list[int]:
    rows = [_lines(grid, row) for row in grid.rows if row[-1] != PANEL]
    return [max(len(line.rstrip("*")) for cell in column for line in cell) for column in zip(*rows, strict=True)]


def _fits(widths: Sequence[int], size: _Size) -> bool:
    return sum(widths) + size.gap * len(widths) <= size.characters


def _narrow_grids(grid: Grid) -> list[Grid]:
    """The grid or, if it is too wide in the smallest type, its halves."""
    columns = len(grid.rows[0]) - grid.stubs
    if columns < 2 or _fits(_widths(grid), _SIZES[-1]):
        return [grid]
    middle = grid.stubs + (columns + 1) // 2
    halves = ([row[:middle] for row in grid.rows], [row[: grid.stubs] + row[middle:] for row in grid.rows])
    return [part for rows in halves for part in _narrow_grids(replace(grid, rows=rows))]


def _grid_blocks(grid: Grid, foot: str | None) -> list[_Block]:
    """A standard error stays with its estimate, and a panel's title with its first row."""
    size = next((size for size in _SIZES if _fits(_widths(grid), size)), _SIZES[-1])
    has_fits_as_columns = any(not row[0] for row in grid.rows[1:]) and grid.stubs == 1
    layout = "l" * grid.stubs + "rc"[has_fits_as_columns] * (len(grid.rows[0]) - grid.stubs)
    title = [_escaped(grid.title) + r"\par\smallskip"] if grid.title else []
    header = _row(grid, grid.rows[0])
    opening = [*title, rf"{{{size.command}\begin{{tabular}}{{{layout}}}", r"\hline", *header.source, r"\hline"]
    head = _Block(opening, header.height + 1 + 1.3 * len(title))
    blocks: list[_Block] = []
    for j, row in enumerate(grid.rows[1:], 1):
        source, height, _ = _row(grid, row)
        source = [r"\hline"] * (j == grid.position(foot)) + source
        if blocks and ((has_fits_as_columns and not row[0]) or grid.rows[j - 1][-1] == PANEL):
            before = blocks.pop()
            source, height = before.source + source, before.height + height
        blocks.append(_Block(source, height, head))
    return blocks or [_Block([], 0, head)]


def _paragraph(text: str) -> _Block:
    source = rf"\parbox{{\linewidth}}{{\raggedright {_escaped(text)}\strut}}\par"
    return _Block([source], math.ceil(len(text) / _NOTE_WIDTH) + 0.2)


def _facts_block(facts: Mapping[str, str]) -> _Block:
    rows = [rf"{_escaped(name)} & {_escaped(fact)} \\" for name, fact in facts.items()]
    height = sum(max(math.ceil(len(name) / 24), math.ceil(len(fact) / 48)) for name, fact in facts.items())
    return _Block(
        [r"\begin{tabular}{p{0.3\linewidth}p{0.6\linewidth}}", *rows, r"\end{tabular}\par\medskip"], height + 1
    )


def _pages(blocks: Sequence[_Block], room: float) -> list[list[_Block]]:
    pages: list[list[_Block]] = [[]]
    used = 0.0
    for block in blocks:
        is_continued = bool(pages[-1]) and pages[-1][-1].head is block.head
        of_head = block.head.height if block.head else 0
        if pages[-1] and used + block.height + of_head * (not is_continued) > room:
            pages.append([])
            used, is_continued = 0.0, False
        used += block.height + of_head * (not is_continued)
        pages[-1].append(block)
    return pages


def _page_source(blocks: Sequence[_Block]) -> list[str]:
    lines = []
    for _, run in itertools.groupby(blocks, lambda block: id(block.head)):
        members = list(run)
        head = members[0].head
        body = [line for block in members for line in block.source]
        lines += body if head is None else [*head.source, *body, r"\hline", r"\end{tabular}}\par\medskip"]
    return lines


def latex_tables(heading: Heading, grids: Sequence[Grid], notes: Sequence[str], foot: str | None) -> str:
    """A ``table`` environment for each page, all under one number. A rule stands above the row ``foot``."""
    blocks = [_facts_block(heading.facts)] if heading.facts else []
    blocks += [block for grid in grids for part in _narrow_grids(grid) for block in _grid_blocks(part, foot)]
    blocks += map(_paragraph, notes)
    caption = _escaped(heading.caption)
    lines = []
    for number, page in enumerate(_pages(blocks, _LINES - 1.3 * (len(heading.caption) // 60))):
        lines += [r"\begin{table}[htbp]", r"\centering\footnotesize"]
        if number:
            lines.append(rf"\addtocounter{{table}}{{-1}}\caption[]{{{caption} (continued)}}\smallskip")
        else:
            label = "" if heading.label is None else rf"\label{{{heading.label}}}"
            lines.append(rf"\caption{{{caption}}}{label}\smallskip")
        lines += [*_page_source(page), r"\end{table}"]
    return "\n".join(lines)
