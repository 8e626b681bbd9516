"""A report of facts, tables and notes, as text, HTML, LaTeX, Markdown or CSV."""

from __future__ import annotations

import csv
import html
import io
import numbers
import re
import textwrap
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

_LATEX = {character: "\\" + character for character in "&%$#_{}"} | {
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
    "λ": r"$\lambda$",
    "ρ": r"$\rho$",
    "γ": r"$\gamma$",
    "ψ": r"$\psi$",
    "χ": r"$\chi$",
}


def number(value: Any, digits: int = 4) -> str:
    """A table cell. What does not exist is left blank, and a note gives the reason."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else ""
    if not isinstance(value, numbers.Real):
        return "" if value is None or value is pd.NA else str(value)
    if isinstance(value, numbers.Integral):
        return str(value)
    value = float(value)
    if np.isnan(value):
        return ""
    return (
        f"{value:.{digits}f}" if value == 0 or 10.0 ** (1 - digits) <= abs(value) < 1e7 else f"{value:.{digits - 2}e}"
    )


@dataclass(frozen=True)
class Grid:
    """A table as text: its first row is the header, and its first ``stubs`` columns are labels."""

    title: str
    rows: list[list[str]]
    stubs: int

    @classmethod
    def of(cls, title: str, table: pd.DataFrame, repeat: bool = False) -> Grid:
        """Format a frame. Outer labels are shown once unless ``repeat``."""
        stubs = table.index.nlevels
        rows = [[str(name or "") for name in table.index.names] + [str(column) for column in table.columns]]
        is_probability = ["pvalue" in str(column) for column in table.columns]
        previous: tuple[Any, ...] = ()
        for label, *values in table.itertuples(name=None):
            label = label if stubs > 1 else (label,)
            same = [not repeat and i < stubs - 1 and label[: i + 1] == previous[: i + 1] for i in range(stubs)]
            cells = [
                f"{value:.4f}" if probability and isinstance(value, float) and value == value else number(value)
                for value, probability in zip(values, is_probability, strict=True)
            ]
            rows.append(["" if hide else str(part) for part, hide in zip(label, same, strict=True)] + cells)
            previous = label
        return cls(title, rows, stubs)


@dataclass(frozen=True, repr=False)
class Summary:
    """What ``summary()`` and ``compare()`` return. It prints as text, and shows as HTML in a notebook.

    Labels stay text in every format: ``R&D_share``, ``<b>`` and ``=1+1`` are escaped as each one requires.

    Attributes:
        title: The model's name.
        facts: The sample and the settings.
        tables: The tables by title, as DataFrames.
        notes: Warnings and approximations.

    Example:
        >>> print(spp.Summary("Demo", tables={"": pd.DataFrame({"b": [0.5]}, index=["R&D"])}).to_csv())
        Demo
        <BLANKLINE>
        ,b
        R&D,0.5000
    """

    title: str
    facts: dict[str, str] = field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    def _grids(self, repeat: bool = False) -> list[Grid]:
        return [Grid.of(title, table, repeat) for title, table in self.tables.items()]

    def __str__(self) -> str:
        width = max(map(len, self.facts), default=0)
        lines = [self.title, "=" * len(self.title), *(f"{name:<{width}}  {fact}" for name, fact in self.facts.items())]
        for grid in self._grids():
            widths = [max(map(len, column)) for column in zip(*grid.rows, strict=True)]
            header, *body = (
                "  ".join(
                    cell.ljust(widths[j]) if j < grid.stubs else cell.rjust(widths[j]) for j, cell in enumerate(row)
                ).rstrip()
                for row in grid.rows
            )
            lines += ["", *filter(None, [grid.title]), header, "-" * (sum(widths) + 2 * len(widths) - 2), *body]
        notes = [textwrap.fill(note, 110, initial_indent="* ", subsequent_indent="  ") for note in self.notes]
        return "\n".join(lines + [""] * bool(notes) + notes)

    __repr__ = __str__

    def to_html(self) -> str:
        """An HTML fragment."""

        def row(cells: list[str], stubs: int, tag: str) -> str:
            sides = ["left" if j < stubs else "right" for j in range(len(cells))]
            tagged = (
                f'<{tag} style="text-align:{s}">{html.escape(c)}</{tag}>' for c, s in zip(cells, sides, strict=True)
            )
            return f"<tr>{''.join(tagged)}</tr>"

        parts = [f"<h4>{html.escape(self.title)}</h4>"]
        if self.facts:
            parts += ["<table>", *(row(list(pair), 2, "td") for pair in self.facts.items()), "</table>"]
        for grid in self._grids():
            header = f"<caption>{html.escape(grid.title)}</caption><thead>{row(grid.rows[0], grid.stubs, 'th')}</thead>"
            body = (row(cells, grid.stubs, "td") for cells in grid.rows[1:])
            parts += [f"<table>{header}<tbody>", *body, "</tbody></table>"]
        return "\n".join(["<div>", *parts, *(f"<p>{html.escape(note)}</p>" for note in self.notes), "</div>"])

    def _repr_html_(self) -> str:
        return self.to_html()

    def to_latex(self) -> str:
        """A ``table`` environment that needs no LaTeX package."""

        def escape(text: str) -> str:
            return re.sub(r"^-(?=\d)", "$-$", "".join(_LATEX.get(character, character) for character in text))

        def tabular(rows: list[list[str]], stubs: int, header: bool) -> list[str]:
            lines = [" & ".join(map(escape, row)) + r" \\" for row in rows]
            layout = "l" * stubs + "r" * (len(rows[0]) - stubs)
            body = [lines[0], r"\hline", *lines[1:]] if header else lines
            return [rf"\begin{{tabular}}{{{layout}}}", r"\hline", *body, r"\hline", r"\end{tabular}\par\medskip"]

        lines = [r"\begin{table}[ht]", r"\centering\footnotesize", rf"\caption{{{escape(self.title)}}}"]
        if self.facts:
            lines += tabular([list(pair) for pair in self.facts.items()], 2, header=False)
        for grid in self._grids():
            lines += [escape(grid.title) + r"\par"] * bool(grid.title) + tabular(grid.rows, grid.stubs, header=True)
        lines += [rf"\parbox{{\linewidth}}{{{escape(note)}}}\par" for note in self.notes]
        return "\n".join([*lines, r"\end{table}"])

    def to_markdown(self) -> str:
        """GitHub-flavoured Markdown."""

        def escape(text: str) -> str:
            return re.sub(r"([\\`*_\[\]|~$#])", r"\\\1", html.escape(text, quote=False)).replace("\n", " ")

        lines = [f"**{escape(self.title)}**", ""]
        lines += [f"- {escape(name)}: {escape(fact)}" for name, fact in self.facts.items()]
        for grid in self._grids():
            header, *body = ("| " + " | ".join(map(escape, row)) + " |" for row in grid.rows)
            rule = "|" + ":--|" * grid.stubs + "--:|" * (len(grid.rows[0]) - grid.stubs)
            lines += ["", *([escape(grid.title), ""] if grid.title else []), header, rule, *body]
        return "\n".join(lines + [f"\n{escape(note)}" for note in self.notes])

    def to_csv(self) -> str:
        """Comma-separated text. A label that a spreadsheet would run as a formula gets a leading apostrophe."""

        def inert(text: str) -> str:
            is_number = re.fullmatch(r"-?\d+(\.\d+)?(e[-+]\d+)?\**", text)
            return "'" + text if re.match(r"\s*[=+\-@]|[\t\r]", text) and not is_number else text

        rows = [[self.title], *map(list, self.facts.items())]
        for grid in self._grids(repeat=True):
            rows += [[], *([[grid.title]] if grid.title else []), *grid.rows]
        rows += [[]] * bool(self.notes) + [[note] for note in self.notes]
        buffer = io.StringIO()
        csv.writer(buffer, lineterminator="\n").writerows([inert(cell) for cell in row] for row in rows)
        return buffer.getvalue().rstrip("\n")
