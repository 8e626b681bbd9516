"""Which functions of the coefficients and fixed effects the sample identifies.

A linear function is estimable if it lies in the row space of the design, with its absorbed and its left-out columns.
Equally, it is zero along every direction in which those parameters can move without changing a fitted value. What a
function takes on along such a direction is here called its drift.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from spatialpyro.fitted.fixed_effects import Effect, absorbing
from spatialpyro.formulas.design.design import Design, Equation
from spatialpyro.formulas.terms import Column
from spatialpyro.linalg.tensors import host, tensor
from spatialpyro.structure.absorbed.sets import Slopes

_ROUNDING = 1e-7
_CANCELLED = 1e-4  # of the parts' sizes. Finite differences and interpolated multipliers leave less.


def is_unidentified(drift: np.ndarray, size: np.ndarray | float) -> np.ndarray:
    """Whether a function's ``drift`` is more than rounding, beside the ``size`` of the parts that sum to it."""
    return np.abs(drift) > _CANCELLED * size


class Directions(NamedTuple):
    """One for each left-out column of an equation, as the columns of these arrays.

    Attributes:
        kept: How the estimated coefficients move.
        left_out: How its own does. It is a random number over the column's size, so that no drifts cancel by chance.
        effects: How the levels of each set of fixed effects do.
    """

    kept: np.ndarray
    left_out: np.ndarray
    effects: list[np.ndarray]


class NullSpace:
    """The directions that a fit's ``design`` and its fixed ``effects`` leave free."""

    def __init__(self, design: Design, effects: Sequence[Effect] = ()) -> None:
        self._design = design
        self._effects = effects
        self._absorber = absorbing([effect.grouping for effect in effects], design.nobs)

    def _within(self, x: np.ndarray) -> np.ndarray:
        return host(self._absorber.residualise(tensor(x))) if self._effects and x.size else x

    def _regressed(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients of y on x beside the fixed effects, with those that are rounding as zeros; the residuals."""
        x, target = self._within(x), self._within(y)
        sizes = np.linalg.norm(x, axis=0).clip(min=1e-300)
        scaled = np.linalg.lstsq(x / sizes, target, rcond=None)[0]
        residuals = target - x / sizes @ scaled
        scaled[np.abs(scaled) < _ROUNDING * np.linalg.norm(y, axis=0)] = 0
        return scaled / sizes[:, None], residuals

    @cached_property
    def directions(self) -> list[Directions]:
        """By equation."""
        rng = np.random.default_rng(0)
        found = []
        for equation in self._design.equations:
            x, left_out = host(equation.x), equation.left_out_values
            sizes = np.sqrt(np.mean(left_out**2, axis=0))
            own = rng.uniform(1, 2, len(sizes)) / np.where(sizes > 0, sizes, 1)
            kept = np.zeros((x.shape[1], len(own)))
            effects = [np.zeros((len(effect.values), 0)) for effect in self._effects]
            if len(own):
                exogenous = equation.formula.where(lambda term: not term.is_endogenous)
                kept[exogenous] = -self._regressed(x[:, exogenous], left_out * own)[0]
                effects = self._absorber.refit(-(x @ kept + left_out * own))
            found.append(Directions(kept, own, effects))
        return found

    @property
    def coefficient_drifts(self) -> np.ndarray:
        """Along all directions at once: of the estimated coefficients of all equations, and then of the left-out."""
        kept = [directions.kept.sum(1) for directions in self.directions]
        variances = [np.zeros(len(self._design.specification.variance_columns))]
        return np.concatenate([*kept, *variances, *(directions.left_out for directions in self.directions)])

    def spans(self, values: np.ndarray, equation: int, serves: Callable[[Column], bool]) -> bool:
        """Whether the fixed effects, and the columns that pass a test, fit these values of the sample exactly."""
        own = self._design.equations[equation]
        x = host(own.x)[:, [j for j, column in enumerate(own.columns) if serves(column)]]
        if np.ptp(values) == 0 or not (self._effects or x.shape[1]):
            return False
        residuals = self._regressed(x, values[:, None])[1]
        return bool(np.linalg.norm(residuals) < _ROUNDING * np.linalg.norm(values - values.mean()))

    def unidentified_rows(self, target: Design) -> np.ndarray:
        """A mask of the rows of another table whose own index, Xβ + fixed effects, is not estimable in some
        equation."""
        places = [effect.on(target, self._design.index) for effect in self._effects]
        found = np.zeros(target.nobs, dtype=bool)
        for equation, directions in zip(target.equations, self.directions, strict=True):
            of_terms = host(equation.x) * directions.kept.sum(1), equation.left_out_values * directions.left_out
            of_effects = _by_row([levels.sum(1) for levels in directions.effects], places)
            parts = np.column_stack([*of_terms, *of_effects])
            found |= is_unidentified(parts.sum(1), np.abs(parts).sum(1) + 0.01)  # the directions have a size of one
        if len(self._effects) > 1:
            found |= is_unidentified(np.sum(_by_row(self._among_effects(), places), axis=0), 1.0)
        return found

    def _among_effects(self) -> list[np.ndarray]:
        """A random direction in which sets of effects offset each other, as those of units and periods do."""
        rng = np.random.default_rng(0)
        in_sample = [Slopes(effect.codes, effect.grouping.values) for effect in self._effects]
        drawn = [
            rng.standard_normal(len(effect.values)) / np.abs(place.values).max()
            for effect, place in zip(self._effects, in_sample, strict=True)
        ]
        refitted = self._absorber.refit(np.sum(_by_row(drawn, in_sample), axis=0)[:, None])
        return [own - again[:, 0] for own, again in zip(drawn, refitted, strict=True)]

    def confounders(self, jacobian: np.ndarray) -> list[str]:
        """The left-out columns that restrictions with this Jacobian in the coefficients cannot be told from.

        A term's base level is none of them, and a test of a whole term covers the levels that it has lost.
        """
        names = []
        start = 0
        for equation, directions in zip(self._design.equations, self.directions, strict=True):
            own = jacobian[:, start : start + len(equation.columns)]
            start += len(equation.columns)
            drifts = is_unidentified(own @ directions.kept, np.abs(own) @ np.abs(directions.kept))
            for column, does_drift in zip(equation.left_out_columns, drifts.T, strict=True):
                levels = equation.formula.where(column.term.__eq__)
                is_tested = np.linalg.matrix_rank(own[:, levels]) == len(levels) if levels else False
                if does_drift.any() and not is_tested and not _is_base(column, equation):
                    names.append(column.name)
        return names


def _is_base(column: Column, equation: Equation) -> bool:
    """Whether it is the one that a term has lost, whose coding gave every level a dummy."""
    has_own_base = all(part.startswith("[T.") for part in column.parts if part)
    return not has_own_base and [other.term for other in equation.left_out_columns].count(column.term) == 1


def _by_row(effects: Sequence[np.ndarray], places: Sequence[Slopes]) -> list[np.ndarray]:
    return [levels[place.codes] * place.values for levels, place in zip(effects, places, strict=True)]
