"""A model's data as tensors, with the labels that results put back on."""

from __future__ import annotations

import ast
import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.materializers.types import FactorValues
from formulaic.parser.types import Factor, Term
from torch import Tensor

from spatialpyro.data.evaluate import FUNCTIONS, NO_EARLIER_PERIOD, Evaluator, refuse_numbers_as_text
from spatialpyro.data.panel import Panel
from spatialpyro.data.sample import Sample, WeightsArgument, named_weights
from spatialpyro.data.syntax import TIME_LAG, Parsed, called, depends_on, key, peel_lags
from spatialpyro.errors import DataError, FormulaError, WeightsError, some, suggestion, warn
from spatialpyro.linalg.operators import Operator
from spatialpyro.linalg.panel import Units
from spatialpyro.linalg.tensors import indices, tensor

INTERCEPT = "Intercept"


@dataclass(frozen=True)
class Column:
    """One column of a design matrix.

    Attributes:
        name: Its coefficient's name.
        factors: The text of its term's factors.
        lags: The matrices that lag it, outermost first.
        base: Its name without those lags, which pairs ``W(x)`` with ``x``.
        endogenous: Whether it involves an outcome of the current period.
        source: The outcome of which it is ``multiplier`` × lags, if it is linear in one.
        multiplier: The factors that an endogenous one is interacted with.
    """

    name: str
    factors: tuple[str, ...]
    lags: tuple[str, ...]
    base: str
    endogenous: bool = False
    source: int | None = None
    multiplier: np.ndarray | None = None

    @property
    def term(self) -> str:
        """The name of its term."""
        return ":".join(self.factors) or INTERCEPT


@dataclass(frozen=True)
class Equation:
    """One formula's outcome (n,) and columns (n, k). A list of instruments has no outcome, and y of length zero."""

    parsed: Parsed
    y: Tensor
    x: Tensor
    columns: tuple[Column, ...]

    @property
    def outcome(self) -> str:
        """The outcome's name."""
        return str(self.parsed.outcome)

    @property
    def names(self) -> list[str]:
        """The coefficients' names."""
        return [column.name for column in self.columns]

    def select(self, kept: Sequence[int]) -> Equation:
        """Only some of the columns."""
        return Equation(self.parsed, self.y, self.x[:, list(kept)], tuple(self.columns[j] for j in kept))


@dataclass(frozen=True)
class Design:
    """The sample, sorted by period and then by unit, and the weights among its rows."""

    panel: Panel
    rows: np.ndarray
    equations: tuple[Equation, ...]
    operators: dict[str, Operator]
    units: Units
    unit_ids: pd.Index
    period_codes: np.ndarray
    dropped: dict[str, int]
    notes: tuple[str, ...]
    policies: dict[str, str]
    state: dict[str, Any]

    @property
    def nobs(self) -> int:
        """n."""
        return len(self.rows)

    @property
    def periods(self) -> int:
        """The number of periods in the sample."""
        return int(self.period_codes[-1]) + 1

    @property
    def is_balanced(self) -> bool:
        """Whether every unit of the sample is in every period of it."""
        return self.nobs == self.periods * self.units.count

    @property
    def index(self) -> pd.Index:
        """Each row's unit and period."""
        return self.panel.index[self.rows]

    def data(self, column: str) -> pd.Series:
        """A column of the table in the sample's rows, which must have no gaps there."""
        values = self.panel._column(column).take(self.rows)
        if values.isna().any():
            missing = self.index[values.isna().to_numpy()]
            raise DataError(f"Column {column!r} is missing for {some(missing)}. Fill it in, or leave those rows out.")
        return values


def build_design(
    formulas: Sequence[Parsed],
    panel: Panel,
    weights: WeightsArgument,
    *,
    also_used: Sequence[str] = (),
    limits: Mapping[str, tuple[float, float]] | None = None,
    state: dict[str, Any] | None = None,
) -> Design:
    """Settle the sample, align the weights with it, and evaluate the formulas.

    Args:
        formulas: The equations, then any lists of instruments.
        panel: The data.
        weights: One matrix, named W, or several by name.
        also_used: Names of weights that the model needs although no formula calls them.
        limits: The censored outcomes' limits.
        state: What the transforms learned in an earlier design.
    """
    if not isinstance(panel, Panel):
        raise DataError(f"Models take a Panel, not a {type(panel).__name__}. Use spp.Panel(frame, unit=, time=).")
    named = named_weights(weights, [TIME_LAG, *FUNCTIONS])
    for name in also_used:
        if name not in named:
            raise WeightsError(f"The model has no weights named {name!r}. {suggestion(name, named)}")
    trees = {text: tree for formula in formulas for text, tree in formula.factors.items()}
    calls = {called(node) for tree in trees.values() for node in ast.walk(tree)}
    used = {name: matrix for name, matrix in named.items() if name in calls or name in also_used}

    bounds = {key(trees[outcome]): limit for outcome, limit in (limits or {}).items()}
    evaluator = Evaluator(panel, named, bounds, copy.deepcopy(state or {}))
    sample = Sample(panel, np.ones(panel.nobs, dtype=bool))
    faults = [fault for tree in trees.values() for fault in evaluator.unusable(tree)]
    for unusable, cause in sorted(faults, key=lambda fault: not fault[1].startswith(NO_EARLIER_PERIOD)):
        sample.drop(unusable, cause)
    operators = sample.align(used)
    if sample.dropped:
        expected = all(cause.startswith(NO_EARLIER_PERIOD) for cause in sample.dropped)
        sample.notes.insert(0, sample.account() if expected else warn(sample.account()))

    rows = sample.rows
    index = panel.index[rows]
    values = {text: _factor(evaluator.values(tree, rows, operators), text, index) for text, tree in trees.items()}
    outcomes = [formula.outcome_tree for formula in formulas if formula.outcome is not None]
    equations = tuple(_equation(formula, values, outcomes, named, panel, index) for formula in formulas)
    present, unit_codes = np.unique(panel._unit_codes[rows], return_inverse=True)
    return Design(
        panel=panel,
        rows=rows,
        equations=equations,
        operators=operators,
        units=Units.from_codes(indices(unit_codes)),
        unit_ids=panel.units[present].rename(panel.unit),
        period_codes=np.unique(panel._period_codes[rows], return_inverse=True)[1],
        dropped=sample.dropped,
        notes=tuple(sample.notes),
        policies={name: f"normalize={matrix.normalize}, islands={matrix.islands}" for name, matrix in used.items()},
        state=evaluator.state,
    )


def _factor(value: Any, text: str, index: pd.Index) -> Any:
    """A factor's value as formulaic should encode it: truth values as numbers, and text as categories."""
    if isinstance(value, FactorValues | pd.DataFrame | dict) or np.ndim(value) == 2:
        return value
    if np.ndim(value) == 0:
        raise FormulaError(f"The term {text} must give one value per row. Check that it uses a column of the data.")
    series = pd.Series(value)
    if pd.api.types.is_numeric_dtype(series):
        return series.astype(float)
    refuse_numbers_as_text(series, text, index)
    return FUNCTIONS["C"](series)


def _matrix(terms: SimpleFormula, values: Mapping[str, Any], rows: int) -> Any:
    """formulaic's model matrix from factors that are already evaluated."""
    looked_up = [
        Term(Factor(factor.expr, eval_method="lookup") if factor.expr in values else factor for factor in term.factors)
        for term in terms
    ]
    spec = ModelSpec(SimpleFormula(looked_up, _ordering="degree"), na_action="ignore", output="numpy")
    return spec.get_model_matrix(pd.DataFrame(index=range(rows)), context=dict(values))


def _equation(
    formula: Parsed,
    values: Mapping[str, Any],
    outcomes: list[ast.expr],
    matrices: Mapping[str, Any],
    panel: Panel,
    index: pd.Index,
) -> Equation:
    endogenous = {
        text
        for text, tree in formula.factors.items()
        if any(depends_on(tree, outcome, panel.frame.columns) for outcome in outcomes)
    }
    matrix = _matrix(formula.terms, values, len(index))
    x = np.asarray(matrix, dtype=float)
    names = matrix.model_spec.column_names
    places = {tuple(f.expr for f in term.factors): place for term, place in matrix.model_spec.term_indices.items()}
    multipliers = None
    if any(len(factors) > 1 and endogenous.intersection(factors) for factors in places):
        ones = {text: pd.Series(np.ones(len(index))) for text in endogenous if type(values[text]) is pd.Series}
        multipliers = np.asarray(_matrix(formula.terms, {**values, **ones}, len(index)), dtype=float)

    columns = []
    order = []
    outcome_keys = [key(outcome) for outcome in outcomes]
    for term in formula.terms:
        factors = tuple(factor.expr for factor in term.factors if factor.expr in values)
        inside = [text for text in factors if text in endogenous]
        single = inside[0] if len(inside) == 1 else factors[0] if len(factors) == 1 else None
        lags, core = ((), None) if single is None else peel_lags(formula.factors[single], matrices)
        linear = len(inside) == 1 and core is not None and key(core) in outcome_keys
        source = outcome_keys.index(key(core)) if linear and core is not None else None
        for j in places[tuple(factor.expr for factor in term.factors)]:
            base = names[j]
            if lags and len(factors) == 1:
                base = factors[0][sum(len(lag) + 1 for lag in lags) : -len(lags)].strip("`") + base[len(factors[0]) :]
            multiplier = multipliers[:, j].copy() if multipliers is not None and inside and len(factors) > 1 else None
            columns.append(Column(names[j], factors, lags, base, bool(inside), source, multiplier))
            order.append(j)

    y = np.zeros(0) if formula.outcome is None else _outcome(values[formula.outcome], formula.outcome)
    for name, column in [(formula.outcome, y), *zip(names, x.T, strict=True)]:
        if not np.isfinite(column).all():
            raise DataError(
                f"{name} is not finite for {some(index[~np.isfinite(column)])}, although what it is made of is. "
                "Change the term, or leave those rows out."
            )
    return Equation(formula, tensor(y), tensor(np.ascontiguousarray(x[:, order])), tuple(columns))


def _outcome(value: Any, name: str) -> np.ndarray:
    if isinstance(value, FactorValues) and value.__formulaic_metadata__.kind is not Factor.Kind.CATEGORICAL:
        value = value.__wrapped__
    if isinstance(value, FactorValues | dict) or np.ndim(value) != 1:
        raise FormulaError(f"The outcome {name} must be one column of numbers, not categories or several columns.")
    return np.array(value, dtype=float)
