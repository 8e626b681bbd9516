"""Labels of coefficients and rows, for tables."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import pandas as pd


def labelled(labels: Sequence[tuple[object, ...]], names: Sequence[object]) -> pd.MultiIndex:
    """A MultiIndex whose levels keep their order of appearance, so that pandas can slice it without warnings."""
    parts = [pd.factorize(pd.Index(level, tupleize_cols=False)) for level in zip(*labels, strict=True)]
    if not parts:
        return pd.MultiIndex.from_tuples([], names=names)
    return pd.MultiIndex([levels for _, levels in parts], [codes for codes, _ in parts], names=names)


def flat_names(index: pd.Index) -> list[str]:
    """One text per coefficient: ``term``, or ``equation: term``."""
    return [": ".join(map(str, label)) if isinstance(label, tuple) else str(label) for label in index]


def as_tuples(index: pd.Index) -> list[tuple[object, ...]]:
    """Each label's parts, also where there is only one level."""
    return list(index) if index.nlevels > 1 else [(label,) for label in index]


def in_words(name: object) -> str:
    """The name of a Series, which may be a tuple or None, for a title."""
    if isinstance(name, tuple):
        return ", ".join(map(str, name))
    return "" if name is None else str(name)


def crossed(index: pd.Index, inner: Iterable[object], name: object) -> pd.MultiIndex:
    """Every label of ``index`` with every one of ``inner``, which becomes the last level."""
    parts = list(inner)
    return labelled([(*label, part) for label in as_tuples(index) for part in parts], [*index.names, name])


def label_index(labels: Sequence[tuple[object, ...]], names: Sequence[object]) -> pd.Index:
    """`labelled`, or a plain index if there is one level."""
    return labelled(labels, names) if len(names) > 1 else pd.Index([label[0] for label in labels], name=names[0])
