"""A report of facts, tables and notes, as text, HTML, LaTeX, Markdown or CSV."""

from __future__ import annotations

import csv
import html
import io
import re
import textwrap
from dataclasses import dataclass, field

import pandas as pd

from spatialpyro.report.grid import Grid
from spatialpyro.report.latex import latex_table


@dataclass(frozen=True, repr=False)
class Summary:
    """What ``summary()`` and ``compare()`` return. It prints as text, and shows as HTML in a notebook.

    Labels stay text in every format: ``R&D_share``, ``<b>`` and ``=1+1`` are escaped as each one requires.

    Attributes:
        title: The model's name.
        facts: The sample and the settings.
        tables: The tables by title, as DataFrames.
        notes: Warnings and approximations.
        folds: For each dummy in a long block, the "yes" row that is printed in its place. ``tables`` and ``to_csv``
            keep every row.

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
    folds: dict[object, object] = field(default_factory=dict)

    def _grids(self, whole: bool = False) -> list[Grid]:
        return [Grid.of(title, table, whole, {} if whole else self.folds) for title, table in self.tables.items()]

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
        return latex_table(self.title, self.facts, self._grids(), self.notes)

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
        for grid in self._grids(whole=True):
            rows += [[], *([[grid.title]] if grid.title else []), *grid.rows]
        rows += [[]] * bool(self.notes) + [[note] for note in self.notes]
        buffer = io.StringIO()
        csv.writer(buffer, lineterminator="\n").writerows([inert(cell) for cell in row] for row in rows)
        return buffer.getvalue().rstrip("\n")
