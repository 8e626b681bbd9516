"""How the columns of a design move with one variable, through every function and lag that it enters.

Between its lags a formula works row by row. So a column's Jacobian is a sum of paths, each a product of diagonal
matrices and weights: diag(s₁) W₁ diag(s₂) W₂ … diag(size). The diagonals come from finite differences. For a switch
they are secants, so that the paths add up to the exact change when all rows switch.
"""

from __future__ import annotations

import ast
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from spatialpyro.errors import DataError
from spatialpyro.formulas.derivatives.changes import Change
from spatialpyro.formulas.derivatives.scenario import Alteration, AlteredEvaluator, Place, Scenarios, Settings
from spatialpyro.formulas.syntax.parser import TIME_LAG, called, key, lagged_argument, operands, periods_back
from spatialpyro.linalg.tensors import host

_STEP = 1e-5  # relative to the value
_DISAGREEMENT = 0.01  # between the slopes to the left and to the right, beyond which there is a step or a kink
_SHRINKAGES = 100.0 ** -np.arange(1, 9)  # of the step at a zero
_SETTLED = 1e-5

Evaluate = Callable[[AlteredEvaluator], np.ndarray]


class Hop(NamedTuple):
    """diag(``scale``) times the weights ``matrix``, over the rows in the mask ``known``."""

    matrix: str
    known: np.ndarray
    scale: np.ndarray


class Path(NamedTuple):
    """One way to a ``column`` from the variable ``delay`` periods before: the ``hops``, outermost first, and ``size``.

    The arrays cover the panel's rows, in the period of the column, and are NaN where a row has no value.
    """

    column: int
    delay: int
    hops: tuple[Hop, ...]
    size: np.ndarray


class _Input(NamedTuple):
    """The variable itself, or one ``column`` of a spatial ``lag`` that holds it."""

    place: Place
    lag: ast.Call | None = None
    column: int = 0


def paths(scenarios: Scenarios, change: Change, settings: Settings, is_relative: bool = False) -> list[Path]:
    """The paths into the columns of all equations; with ``is_relative``, of a change in the variable's log.

    The columns that were left out as redundant are numbered after all others.
    """
    changed = scenarios.holding([change.spelling, *settings])

    def columns(evaluator: AlteredEvaluator) -> np.ndarray:
        equations = scenarios.equations(evaluator, changed)
        return np.column_stack([*(host(one.x) for one in equations), *(one.left_out_values for one in equations)])

    trees = [factor.tree for factor in changed]
    return _Tracer(scenarios, change, settings, is_relative).trace(trees, columns, scenarios.rows)


class _Tracer:
    def __init__(self, scenarios: Scenarios, change: Change, settings: Settings, is_relative: bool) -> None:
        self.scenarios = scenarios
        self.change = change
        self.settings = settings
        self.is_relative = is_relative
        self.panel = scenarios.design.panel

    def trace(self, trees: Sequence[ast.expr], evaluate: Evaluate, rows: np.ndarray) -> list[Path]:
        """The paths into the columns that ``evaluate`` makes of these expressions on these rows."""
        places = dict(found for tree in trees for found in self._places(tree, 0))
        has_lags = any(lag is not None for lag in places.values())
        watcher = self.scenarios.evaluator(Alteration(self.settings))
        centre = evaluate(watcher) if has_lags or self.change.ends is None else np.zeros(0)

        inner: dict[_Input, list[Path]] = {}
        for place, lag in places.items():
            if lag is None:
                inner[_Input(place)] = []
            else:
                for path in self._through(lag, np.unique(np.concatenate([met for met, _ in watcher.lags_met[place]]))):
                    inner.setdefault(_Input(place, lag, path.column), []).append(path)
        lags = self._lag_values(watcher)
        if self.change.ends is None:
            slopes = {one: self._derivative(one, evaluate, rows, centre, lags) for one in inner}
        else:
            slopes = self._secants(list(inner), evaluate, rows, lags)

        found = []
        for one, slope in slopes.items():
            for column in np.flatnonzero(np.nan_to_num(slope).any(axis=0)).tolist():
                own = np.full(self.panel.nobs, np.nan)
                own[rows] = slope[:, column]
                if one.lag is None:
                    found.append(Path(column, one.place.delay, (), own))
                found += [self._joined(column, own, one.place.delay, path) for path in inner[one]]
        return found

    def _places(self, node: ast.expr, delay: int) -> Iterator[tuple[Place, ast.Call | None]]:
        """Where the variable stands outside any spatial lag, and the outermost spatial lags that hold it."""
        specification = self.scenarios.specification
        vocabulary = specification.vocabulary
        if key(node) in specification.coding.constants or self.change.spelling not in vocabulary.parts(node, True):
            return
        place = Place(vocabulary.spelling(node), delay)
        if place.spelling == self.change.spelling:
            yield place, None
        elif isinstance(node, ast.Call) and called(node) in vocabulary.matrices:
            yield place, node
        elif isinstance(node, ast.Call) and called(node) == TIME_LAG:
            yield from self._places(node.args[0], delay + periods_back(node))
        else:
            for child in operands(node):
                yield from self._places(child, delay)

    def _through(self, lag: ast.Call, rows: np.ndarray) -> list[Path]:
        """The paths into the columns of a spatial lag on these rows."""
        source = self.scenarios.plain.lag_source(lag, rows)

        def columns(evaluator: AlteredEvaluator) -> np.ndarray:
            return evaluator.before_lag(lag, source).to_numpy(dtype=float).reshape(len(source), -1)

        hop = Hop(str(called(lag)), np.isin(np.arange(self.panel.nobs), source), np.ones(self.panel.nobs))
        return [path._replace(hops=(hop, *path.hops)) for path in self.trace([lagged_argument(lag)], columns, source)]

    def _joined(self, column: int, slope: np.ndarray, delay: int, path: Path) -> Path:
        """A path into a spatial lag, which enters a column with this ``slope`` after this ``delay``."""
        hops = [
            Hop(hop.matrix, self._later(hop.known, delay, False), self._later(hop.scale, delay)) for hop in path.hops
        ]
        hops[0] = hops[0]._replace(scale=slope)
        return Path(column, delay + path.delay, tuple(hops), self._later(path.size, delay))

    def _later(self, values: np.ndarray, delay: int, absent: float | bool = np.nan) -> np.ndarray:
        """In each row, the value of its unit ``delay`` periods before."""
        if not delay:
            return values
        earlier = self.panel._earlier(delay)
        return np.where(earlier >= 0, values[earlier], absent)

    def _lag_values(self, evaluator: AlteredEvaluator) -> dict[Place, np.ndarray]:
        """The spatial lags that an evaluator has met, in all the panel's rows; zero where they were not evaluated."""
        found: dict[Place, np.ndarray] = {}
        for place, sightings in evaluator.lags_met.items():
            for rows, table in sightings:
                values = table.to_numpy().reshape(len(rows), -1)
                found.setdefault(place, np.zeros((self.panel.nobs, values.shape[1])))[rows] = values
        return found

    def _derivative(
        self, one: _Input, evaluate: Evaluate, rows: np.ndarray, centre: np.ndarray, lags: Mapping[Place, np.ndarray]
    ) -> np.ndarray:
        """(rows, columns): the partial derivatives in one input. At a step or a kink, that of the flatter side."""
        if one.lag is None:
            values = self.settings.get(self.change.spelling, self.change.values).to_numpy(dtype=float)
        else:
            values = lags[one.place][:, one.column]
        steps = _steps(values, self.change.values.to_numpy(dtype=float) if one.lag is None else values)

        def slopes_over(widths: np.ndarray) -> np.ndarray:
            right, left = (self._secant(one, evaluate, rows, centre, lags, values, side) for side in (widths, -widths))
            is_smooth = np.abs(right - left) <= _DISAGREEMENT * np.abs(right + left)
            flatter = np.where(np.abs(right) < np.abs(left), right, left)
            return np.where(is_smooth, (right + left) / 2, flatter) + 0 * right  # NaN if either side has no value

        slopes = _settled(slopes_over, steps, is_at_zero=np.abs(values) < steps)
        if not np.isfinite(slopes).all():
            raise DataError(
                f"A term of {self.change.name} has no derivative in some rows, as sqrt(x) has none at zero. "
                f"Compare two values, with variables={{{self.change.name!r}: (before, after)}}."
            )
        if self.is_relative and one.lag is None:
            return slopes * self._later(values, one.place.delay)[rows, None]
        return slopes

    def _secant(
        self,
        one: _Input,
        evaluate: Evaluate,
        rows: np.ndarray,
        centre: np.ndarray,
        lags: Mapping[Place, np.ndarray],
        values: np.ndarray,
        steps: np.ndarray,
    ) -> np.ndarray:
        """Over these steps from an input's ``values``; NaN if a term has no value there."""
        moved = values + steps
        if one.lag is None:
            alteration = Alteration(self.settings, replaced={one.place: pd.Series(moved)})
        else:
            shift = np.zeros_like(lags[one.place])
            shift[:, one.column] = moved - values
            alteration = Alteration(self.settings, shifted={one.place: shift})
        try:
            gains = evaluate(self.scenarios.evaluator(alteration)) - centre
        except DataError:
            gains = np.full(centre.shape, np.nan)
        return gains / self._later(moved - values, one.place.delay)[rows, None]

    def _secants(
        self, inputs: list[_Input], evaluate: Evaluate, rows: np.ndarray, lags: Mapping[Place, np.ndarray]
    ) -> dict[_Input, np.ndarray]:
        """Switch the inputs one after another. The mean over both directions splits any joint part evenly."""
        assert self.change.ends is not None
        ends = self.change.ends
        lags_at = []
        for end in ends if any(one.lag is not None for one in inputs) else ():
            watcher = self.scenarios.evaluator(Alteration({**self.settings, self.change.spelling: end}))
            evaluate(watcher)
            lags_at.append(self._lag_values(watcher))

        @functools.cache
        def with_switched(switched: frozenset[_Input]) -> np.ndarray:
            replaced = {one.place: ends[one in switched] for one in inputs if one.lag is None}
            shifted = {one.place: lags_at[0][one.place] - lags[one.place] for one in inputs if one.lag is not None}
            for one in switched:
                if one.lag is not None:
                    shifted[one.place][:, one.column] = (lags_at[1][one.place] - lags[one.place])[:, one.column]
            return evaluate(self.scenarios.evaluator(Alteration(self.settings, replaced, shifted)))

        slopes = {}
        for number, one in enumerate(inputs):
            others = (frozenset(inputs[:number]), frozenset(inputs[number + 1 :]))
            gain = np.mean([with_switched(before | {one}) - with_switched(before) for before in others], axis=0)
            if one.lag is not None:
                width = (lags_at[1][one.place] - lags_at[0][one.place])[:, one.column]
                gain = gain / self._later(np.where(width != 0, width, np.nan), one.place.delay)[rows, None]
            slopes[one] = gain
        return slopes


def _settled(slopes_over: Callable[[np.ndarray], np.ndarray], steps: np.ndarray, is_at_zero: np.ndarray) -> np.ndarray:
    """The slopes over the largest steps at which they no longer change.

    A zero has no size by which to choose its step, and a term such as log(x + 1) may bend on a scale far below the
    other values. So the steps of those rows shrink until two in succession agree.
    """
    slopes = wider = slopes_over(steps)
    is_open = np.full(slopes.shape, is_at_zero.any())
    for shrinkage in _SHRINKAGES:
        if not is_open.any():
            break
        narrower = slopes_over(np.where(is_at_zero, shrinkage * steps, steps))
        is_rounded_away = (narrower == 0) & (slopes != 0)
        agrees = (np.abs(wider - narrower) <= _SETTLED * np.abs(narrower)) & ~is_rounded_away
        slopes = np.where(is_open & (agrees | np.isnan(slopes)), wider, slopes)
        is_open &= ~agrees
        wider = narrower
    return slopes


def _steps(values: np.ndarray, typical: np.ndarray) -> np.ndarray:
    """Steps that are small beside each value, for its log, and beside the spread, for powers of a year."""
    sizes = np.abs(typical[typical != 0])
    sd = float(typical.std())
    if not len(sizes) or sd <= 1e-12 * sizes.max():
        return np.full(len(values), _STEP * sizes.max(initial=1.0))
    if (values > 0).all() or (values < 0).all():
        return _STEP * np.abs(values).clip(max=sd)
    smallest = max(float(np.quantile(sizes, 0.01)), 1e-7 * sd)
    return _STEP * np.abs(values).clip(min=smallest).clip(max=sd)
