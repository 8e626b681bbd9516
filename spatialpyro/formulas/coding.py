"""Turning evaluated factors into columns, and remembering how, so that new rows are coded as the sample was."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.materializers.types import FactorValues
from formulaic.parser import types as formulaic_types

from spatialpyro.errors import DataError, FormulaError, some
from spatialpyro.formulas.syntax.functions import FUNCTIONS
from spatialpyro.formulas.syntax.parser import Factor, Product
from spatialpyro.linalg.memory import require_memory
from spatialpyro.tables.cells import looks_numeric
from spatialpyro.tables.ids import id_positions

# formulaic names a column after its factors. They are handed over under these tokens, which no level can contain.
_TOKEN = "\ue000{}\ue001"
_TOKEN_PATTERN = re.compile(":?\ue000(\\d+)\ue001")
_COPIES = 6  # of the design matrix that a fit holds at once


@dataclass
class Coding:
    """What evaluating the formulas learns from the sample. Once ``is_fitted``, it is only read.

    Attributes:
        levels: The levels of each categorical factor, by its text.
        lagged_levels: The same for a spatial lag of categories, by its expression.
        transforms: The state of ``center``, ``bs`` and the like, by expression.
        constants: The value of each summary of the data, such as ``x.mean()``, by expression.
        scales: The divisor of each matrix, by name.
        centres: The sample's mean of each column of a variance model, by the column's name.
        unit_values: The value of each summary such as ``unit_mean(x)``, by its name and then by unit.
    """

    levels: dict[str, pd.Index] = field(default_factory=dict)
    lagged_levels: dict[str, pd.Index] = field(default_factory=dict)
    transforms: dict[str, dict[str, Any]] = field(default_factory=dict)
    constants: dict[str, float] = field(default_factory=dict)
    scales: dict[str, float] = field(default_factory=dict)
    centres: dict[str, float] = field(default_factory=dict)
    unit_values: dict[str, pd.Series] = field(default_factory=dict)
    is_fitted: bool = False

    def coded(self, value: Any, text: str, index: pd.Index, estimated: np.ndarray) -> Any:
        """A factor's value as formulaic should encode it: truth values as numbers, and text as categories.

        Levels are learnt from the ``estimated`` rows. Another row with a level of its own has no dummy set.
        """
        return self._coded(self.levels, value, text, text, index, estimated)

    def _coded(
        self, levels: dict[str, pd.Index], value: Any, name: str, text: str, index: pd.Index, estimated: np.ndarray
    ) -> Any:
        if is_marked_categorical(value):
            categories = self._categories(levels, pd.Series(value.__wrapped__), name, estimated)
            return FactorValues(categories, metadata=value.__formulaic_metadata__)
        if isinstance(value, FactorValues | pd.DataFrame | dict) or np.ndim(value) == 2:
            return value
        if np.ndim(value) == 0:
            raise FormulaError(f"The term {text} must give one value per row. Check that it uses a column of the data.")
        series = pd.Series(value)
        if name not in levels:
            if pd.api.types.is_numeric_dtype(series):
                return series.astype(float)
            refuse_numbers_as_text(series, text, index)
        return FUNCTIONS["C"](self._categories(levels, series, name, estimated))

    def coded_for_lag(self, value: Any, name: str, text: str, index: pd.Index) -> Any:
        """`coded`, for a factor inside a spatial lag. Its levels are learnt from all rows that enter the lag."""
        return self._coded(self.lagged_levels, value, name, text, index, np.arange(len(index)))

    def _categories(self, known: dict[str, pd.Index], values: pd.Series, name: str, estimated: np.ndarray) -> pd.Series:
        if name not in known:
            if self.is_fitted:
                raise DataError(f"{name} held numbers in the sample, but here holds {some(values, 3)}. Convert it.")
            known[name] = values.iloc[estimated].astype("category").cat.remove_unused_categories().cat.categories
        codes = known[name].get_indexer(values.astype(object) if is_categorical(values) else values)
        if (codes < 0).any() and self.is_fitted:  # another table may spell the levels in another type
            codes = id_positions(known[name], pd.Index(values.astype(object), tupleize_cols=False))
        unseen = values.iloc[estimated[codes[estimated] < 0]].unique()
        if len(unseen):
            raise DataError(
                f"{name} has levels that the sample lacks, and so the fit has no coefficient for them: {some(unseen)}. "
                f"Leave out those rows, or give them one of {some(known[name])}."
            )
        return pd.Series(pd.Categorical.from_codes(codes, known[name]))


class Encoded(NamedTuple):
    """The columns of a list of terms. Each has the number of its term and its `Column.parts`."""

    values: np.ndarray
    origins: list[tuple[int, tuple[str | None, ...]]]


def encode(terms: Sequence[Product], values: Mapping[Factor, Any], rows: int) -> Encoded:
    """formulaic's model matrix from factors that are already evaluated and coded, in the order of the terms."""
    _require_room(terms, values, rows)
    tokens = {factor: _TOKEN.format(number) for number, factor in enumerate(values)}
    factors = list(values)
    translated = [_formulaic_term(term, tokens) for term in terms]
    spec = ModelSpec(SimpleFormula(translated, _ordering="degree"), na_action="ignore", output="numpy")
    context = {tokens[factor]: value for factor, value in values.items()}
    matrix = spec.get_model_matrix(pd.DataFrame(index=range(rows)), context=context)
    names = matrix.model_spec.column_names

    order = []
    origins = []
    for number, term in enumerate(terms):
        for position in matrix.model_spec.term_indices[translated[number]]:
            pieces = _TOKEN_PATTERN.split(names[position])[1:]  # each factor's number, then its part
            parts = {factors[int(token)]: part for token, part in zip(pieces[::2], pieces[1::2], strict=True)}
            order.append(position)
            origins.append((number, tuple(parts.get(factor) for factor in term.factors)))
    return Encoded(np.ascontiguousarray(np.asarray(matrix, dtype=float)[:, order]), origins)


def _require_room(terms: Sequence[Product], values: Mapping[Factor, Any], rows: int) -> None:
    """Check what the dummies cost before they are made."""
    levels = {
        factor: len(value.__wrapped__.cat.categories)
        for factor, value in values.items()
        if is_marked_categorical(value)
    }
    widths = {term: math.prod(levels.get(factor, 1) for factor in term.factors) for term in terms}
    if levels and widths:
        widest = max(widths, key=widths.__getitem__)
        name = ":".join(factor.text for factor in widest.factors)
        cure = "Take them out of the formula, and absorb them with SpatialRegression's absorb=, or use effects='fixed'."
        require_memory(
            _COPIES * 8 * rows * sum(widths.values()),
            f"The {widths[widest]:,} dummies of {name} in {rows:,} rows",
            cure,
        )


def _formulaic_term(term: Product, tokens: Mapping[Factor, str]) -> formulaic_types.Term:
    factors = [formulaic_types.Factor(tokens[factor], eval_method="lookup") for factor in term.factors]
    if term.scale != 1 or not factors:
        factors.insert(0, formulaic_types.Factor(f"{term.scale:.17g}", eval_method="literal"))
    return formulaic_types.Term(factors)


def as_table(value: Any) -> pd.Series | pd.DataFrame:
    """Any factor's value as one column or several."""
    if is_marked_categorical(value):
        return pd.Series(value.__wrapped__).astype("category")
    if isinstance(value, FactorValues):
        names = value.__formulaic_metadata__.column_names
        value = value.__wrapped__
        if names is not None and np.ndim(value) == 2:
            return pd.DataFrame(np.asarray(value), columns=list(names))
    if isinstance(value, dict):
        return pd.DataFrame({name: part for name, part in value.items() if not str(name).startswith("__")})
    return pd.DataFrame(value) if np.ndim(value) == 2 else pd.Series(value)


def as_outcome(value: Any, name: str) -> np.ndarray:
    """An evaluated outcome as numbers."""
    table = as_table(value)
    if not isinstance(table, pd.Series) or not pd.api.types.is_numeric_dtype(table):
        raise FormulaError(f"The outcome {name} must be one column of numbers, not categories or several columns.")
    return np.array(table, dtype=float)


def is_categorical(values: Any) -> bool:
    """Whether the values have pandas' categorical type."""
    return isinstance(getattr(values, "dtype", None), pd.CategoricalDtype)


def is_marked_categorical(value: Any) -> bool:
    """Whether formulaic will code the value as dummies or contrasts."""
    return isinstance(value, FactorValues) and value.__formulaic_metadata__.kind.value == "categorical"


def refuse_numbers_as_text(values: pd.Series, name: str, labels: pd.Index) -> None:
    """Raise if a text column is mostly numbers: it would turn into one dummy per value."""
    if pd.api.types.is_numeric_dtype(values) or is_categorical(values):
        return
    present = values.notna().to_numpy()
    if present.any() and looks_numeric(values):
        stray = np.flatnonzero(present & pd.to_numeric(values, errors="coerce").isna().to_numpy())
        where = f", because of {some(values.iloc[stray], 3)} in rows {some(labels[stray], 3)}" if len(stray) else ""
        raise DataError(
            f"Column {name!r} holds numbers as text{where}. Convert it (read_table has na_values= and decimal=), "
            f"or write C({name}) if its values are categories."
        )
