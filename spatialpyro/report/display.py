"""Which rows a table or a figure shows, and under which names. No estimate depends on it."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from spatialpyro.errors import OptionError, suggestion
from spatialpyro.formulas.syntax.names import meaning_of
from spatialpyro.options import as_list
from spatialpyro.report.labels import as_tuples, flat_names, label_index

Patterns = str | Sequence[str] | None
Labels = Mapping[str, str] | None
LONG_BLOCK = 6  # dummies, from which on they are folded


class Block(NamedTuple):
    """The ``term`` that a row belongs to, and whether that is made of categories alone.

    All spellings of the row share its ``meaning``, and those of the term its ``term_meaning``.
    """

    term: str
    is_dummy: bool
    meaning: Hashable = None
    term_meaning: Hashable = None


class Display:
    """A user's ``keep``, ``drop`` and ``labels``, for rows whose names belong to these ``blocks``."""

    def __init__(
        self, blocks: Mapping[str, Block], keep: Patterns, drop: Patterns, labels: Labels, joins: bool = False
    ) -> None:
        """If it ``joins``, all spellings of a name are shown as the first."""
        self._blocks = blocks
        self._meanings = {block.term: block.term_meaning for block in blocks.values() if block.meaning}
        self._meanings |= {name: block.meaning for name, block in blocks.items() if block.meaning}
        self._spellings: dict[Hashable, list[str]] = {}
        for name, meaning in self._meanings.items():
            self._spellings.setdefault(meaning, []).append(name)
        self._joins = joins
        self._keep = as_list(keep)
        self._drop = as_list(drop)
        if not all(isinstance(pattern, str) for pattern in self._keep + self._drop):
            raise OptionError("keep= and drop= take names, such as ['W(y)', 'C(year)', 'log*'].")
        if not isinstance(labels, Mapping | None):
            raise OptionError("labels= takes a dict of new names, such as {'W(y)': 'Neighbours'}.")
        self._keep = [name for pattern in self._keep for name in self._spelled(pattern)]
        self._drop = [name for pattern in self._drop for name in self._spelled(pattern)]
        self._labels = {name: str(label) for given, label in (labels or {}).items() for name in self._spelled(given)}

    def _spelled(self, text: str) -> list[str]:
        """The models' own spellings of a user's name, or else that name."""
        if not isinstance(text, str):
            return [text]
        return self._spellings.get(self._meanings.get(text) or meaning_of(text), [text])

    def _names(self, index: pd.Index) -> list[set[str]]:
        """All that each row answers to."""
        found = []
        for label, flat in zip(index, flat_names(index), strict=True):
            parts = [str(part) for part in (label if isinstance(label, tuple) else [label])]
            terms = [self._blocks[part].term if part in self._blocks else part for part in parts]
            found.append({flat, ": ".join(terms), *parts, *terms})
        return found

    def require_matches(self, indexes: Iterable[pd.Index], droppable: Iterable[str] = ()) -> None:
        """Raise for a name that fits no row of any of these tables, nor any other row that is ``droppable``."""
        of_terms = {name for index in indexes for names in self._names(index) for name in names}
        for patterns, known in ((self._keep, of_terms), (self._drop, of_terms | set(droppable))):
            for pattern in patterns:
                if not _matches(self._spelled(pattern), known, known):
                    raise OptionError(f"{pattern!r} names no row of this table. {suggestion(pattern, sorted(known))}")

    def drops(self, names: Sequence[str]) -> bool:
        """Whether a row that is no term, and has these names, is left out. A term's own name never means such a row."""
        patterns = [pattern for pattern in self._drop if pattern not in self._meanings]
        return _matches(patterns, set(names), set(names))

    def first_label(self, names: Sequence[str]) -> str:
        """The user's label for any of such a row's names, or else the first."""
        return next((self._labels[name] for name in names[:2] if name in self._labels), names[0])

    def _is_chosen(self, index: pd.Index) -> np.ndarray:
        rows = self._names(index)
        known = set().union(*rows)
        kept = [not self._keep or _matches(self._keep, names, known) for names in rows]
        dropped = [_matches(self._drop, names, known) for names in rows]
        return np.array(kept, dtype=bool) & ~np.array(dropped, dtype=bool)

    def label(self, name: object) -> object:
        """A new name for a term goes to each of its levels too."""
        if self._joins and name in self._meanings:
            name = self._spelled(str(name))[0]
        if name in self._labels or name not in self._blocks:
            return self._labels.get(name, name)  # type: ignore[call-overload]
        term = self._blocks[str(name)].term
        if term in self._labels and str(name).startswith(f"{term}["):
            return f"{self._labels[term]}: {str(name).removeprefix(term)[1:-1].removeprefix('T.')}"
        return name

    def _renamed(self, index: pd.Index) -> pd.Index:
        if not (self._labels or self._joins) or index.empty:
            return index
        return label_index([tuple(map(self.label, row)) for row in as_tuples(index)], index.names)

    def shown(self, table: pd.DataFrame) -> pd.DataFrame:
        """The chosen rows, under their new names."""
        chosen = table[self._is_chosen(table.index)]
        return chosen.set_axis(self._renamed(chosen.index))

    def folds(self, index: pd.Index) -> dict[object, object]:
        """For each shown dummy in a long block, the name of the one row that stands for them all."""
        index = index[self._is_chosen(index)]
        parts = {part for level in range(index.nlevels) for part in index.unique(level)}
        dummies = {name: block.term for name, block in self._blocks.items() if block.is_dummy and name in parts}
        sizes = Counter(dummies.values())
        folded = {name: term for name, term in dummies.items() if sizes[term] >= LONG_BLOCK}
        has_others = any(not names & folded.keys() for names in self._names(index))
        if self._keep or not has_others:
            return {}
        return {self.label(name): self.label(term) for name, term in folded.items()}

    def drawn(self, table: pd.DataFrame) -> tuple[pd.DataFrame, str]:
        """For a figure: the shown rows without those that a table folds, and a remark that names the latter."""
        self.require_matches([table.index])
        shown, remark = self.unfolded(table)
        if shown.empty:
            raise OptionError("keep= and drop= leave no row to draw.")
        return shown, remark

    def unfolded(self, table: pd.DataFrame) -> tuple[pd.DataFrame, str]:
        """`drawn`, for one of several tables, which need not have every name."""
        folds = self.folds(table.index)
        shown = self.shown(table)
        is_folded = shown.index.to_frame().isin(list(folds)).any(axis=1).to_numpy()
        terms = ", ".join(map(str, dict.fromkeys(folds.values())))
        return shown[~is_folded], f"Not shown: {terms}" if folds else ""


def _matches(patterns: Sequence[str], names: set[str], known: set[str]) -> bool:
    """A star stands for any text, unless the pattern is itself a ``known`` name, as ``I(x * z)`` may be."""
    for pattern in patterns:
        expression = re.escape(pattern) if pattern in known else re.escape(pattern).replace(r"\*", ".*")
        if any(re.fullmatch(expression, name) for name in names):
            return True
    return False
