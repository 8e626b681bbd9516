"""A report of facts, tables and notes, as text, HTML, LaTeX, Markdown or CSV."""

from __future__ import annotations

import csv
import html
import io
import re
import textwrap
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import pandas as pd

from spatialpyro.errors import OptionError
from spatialpyro.options import as_list, check_count
from spatialpyro.report.grid import MOST_DIGITS, Grid
from spatialpyro.report.latex import Heading, latex_tables

_TEXT_CELL = 18  # characters, beyond which a comparison wraps a cell


class Layout(NamedTuple):
    """Whether a summary ``is_comparison``, whose tables share their columns; and the first row of its ``foot``."""

    is_comparison: bool = False
    foot: str | None = None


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
        digits: After the decimal point, in every format. ``tables`` are not rounded.
        layout: Set by ``compare``, whose facts stand in its rows, and are not printed again.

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
    digits: int = 4
    layout: Layout = field(default_factory=Layout)

    def __post_init__(self) -> None:
        check_count("digits", self.digits, least=0, most=MOST_DIGITS)

    def _grids(self, whole: bool = False) -> list[Grid]:
        return [
            Grid.of(title, table, whole, {} if whole else self.folds, self.digits)
            for title, table in self.tables.items()
        ]

    @property
    def _printed_facts(self) -> dict[str, str]:
        return {} if self.layout.is_comparison else self.facts

    @property
    def _notes_on_screen(self) -> tuple[str, ...]:
        """With a word on any rows that are folded."""
        if not self.folds:
            return self.notes
        terms = ", ".join(map(str, dict.fromkeys(self.folds.values())))
        return (*self.notes, f'The dummies of {terms} are folded into "yes". keep="*" shows them.')

    def __str__(self) -> str:
        facts = self._printed_facts
        width = max(map(_width, facts), default=0)
        lines = [self.title, "=" * _width(self.title)]
        lines += [f"{_padded(name, width, is_left=True)}  {fact}" for name, fact in facts.items()]
        for grid in self._grids():
            grid = grid.wrapped(_TEXT_CELL) if self.layout.is_comparison else grid
            rows = grid.rows
            widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]
            header, *body = (
                "  ".join(_padded(cell, widths[j], j < grid.stubs) for j, cell in enumerate(row)).rstrip()
                for row in rows
            )
            rule = "-" * (sum(widths) + 2 * len(widths) - 2)
            if (foot := grid.position(self.layout.foot)) is not None:
                body.insert(foot - 1, rule)
            lines += ["", *filter(None, [grid.title]), header, rule, *body]
        notes = [
            textwrap.fill(note, 110, initial_indent="* ", subsequent_indent="  ") for note in self._notes_on_screen
        ]
        return "\n".join(lines + [""] * bool(notes) + notes)

    __repr__ = __str__

    def to_html(self) -> str:
        """An HTML fragment.

        Returns:
            The source.
        """

        def row(cells: list[str], stubs: int, tag: str) -> str:
            sides = ["left" if j < stubs else "right" for j in range(len(cells))]
            tagged = (
                f'<{tag} style="text-align:{s}">{html.escape(c)}</{tag}>' for c, s in zip(cells, sides, strict=True)
            )
            return f"<tr>{''.join(tagged)}</tr>"

        parts = [f"<h4>{html.escape(self.title)}</h4>"]
        if self._printed_facts:
            parts += ["<table>", *(row(list(pair), 2, "td") for pair in self.facts.items()), "</table>"]
        for grid in self._grids():
            header = f"<caption>{html.escape(grid.title)}</caption><thead>{row(grid.rows[0], grid.stubs, 'th')}</thead>"
            body = (row(cells, grid.stubs, "td") for cells in grid.rows[1:])
            parts += [f"<table>{header}<tbody>", *body, "</tbody></table>"]
        parts += [f"<p>{html.escape(note)}</p>" for note in self._notes_on_screen]
        # Without these classes a notebook would set whatever stands between two dollar signs as mathematics.
        return "\n".join(['<div class="mathjax_ignore tex2jax_ignore">', *parts, "</div>"])

    def _repr_html_(self) -> str:
        return self.to_html()

    def to_latex(
        self, *, caption: str | None = None, label: str | None = None, notes: str | Sequence[str] | None = None
    ) -> str:
        """A ``table`` environment that needs no LaTeX package. What does not fit a page goes on in another.

        Args:
            caption: Plain text, which is escaped; by default the title.
            label: The key for ``\\ref``, such as ``"tab:main"``.
            notes: Plain text in the place of the legend and the warnings. An empty list leaves none.

        Returns:
            The LaTeX source.
        """
        if label is not None and not re.fullmatch(r"[\w:.\-/+]+", label, re.ASCII):
            raise OptionError(f"label={label!r} is no LaTeX key. Use letters, digits and : . - _ only.")
        heading = Heading(self.title if caption is None else caption, label, self._printed_facts)
        grids = [Grid.joined(self._grids())] if self._has_panels else self._grids()
        return latex_tables(heading, grids, self.notes if notes is None else as_list(notes), self.layout.foot)

    @property
    def _has_panels(self) -> bool:
        """Whether its tables are parts of one, as the direct, indirect and total effects of several fits are."""
        return self.layout.is_comparison and "" not in self.tables

    def to_markdown(self) -> str:
        """GitHub-flavoured Markdown.

        Returns:
            The source.
        """

        def escape(text: str) -> str:
            return re.sub(r"([\\`*_\[\]|~$#])", r"\\\1", html.escape(text, quote=False)).replace("\n", " ")

        lines = [f"**{escape(self.title)}**", ""]
        lines += [f"- {escape(name)}: {escape(fact)}" for name, fact in self._printed_facts.items()]
        for grid in self._grids():
            header, *body = ("| " + " | ".join(map(escape, row)) + " |" for row in grid.rows)
            rule = "|" + ":--|" * grid.stubs + "--:|" * (len(grid.rows[0]) - grid.stubs)
            lines += ["", *([escape(grid.title), ""] if grid.title else []), header, rule, *body]
        return "\n".join(lines + [f"\n{escape(note)}" for note in self.notes])

    def to_csv(self) -> str:
        """Comma-separated text. A label that a spreadsheet would run as a formula gets a leading apostrophe.

        Returns:
            The text, with every row.
        """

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


def _width(text: str) -> int:
    """On a terminal, where East Asian characters take two places, and combining marks none."""
    return sum(0 if unicodedata.combining(one) else 1 + (unicodedata.east_asian_width(one) in "WF") for one in text)


def _padded(text: str, width: int, is_left: bool) -> str:
    padding = " " * (width - _width(text))
    return text + padding if is_left else padding + text
