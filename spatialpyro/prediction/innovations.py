"""A fitted model as least squares: its whitened innovations are A z − c, in the outcomes and effects z.

z holds each outcome in every row of the extended sample, one outcome after another; then, with a spatial error, the
errors of the rows that have no equation; and then any random effects. Its density is proportional to exp(−|A z −
c|²/2).
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse import linalg as spla

from spatialpyro.linalg.filters.filter import Filter, Link
from spatialpyro.linalg.memory import require_memory
from spatialpyro.linalg.operators.base import DenseOperator, Operator
from spatialpyro.linalg.panel import Units
from spatialpyro.linalg.selected import sparse_product
from spatialpyro.linalg.tensors import host, indices, tensor
from spatialpyro.prediction.target import OutcomeLag, Reading, Target
from spatialpyro.structure.errors.by_row import RowErrors
from spatialpyro.structure.errors.model import Errors
from spatialpyro.structure.errors.serial import History
from spatialpyro.structure.errors.spatial import SpatialFilter

Product = Callable[[Any, Any], Any]


class Parameters(NamedTuple):
    """The terms' ``coefficients``, (K,) or (K, n); the spatial error's ``rho``; and the rows' fixed effects."""

    coefficients: np.ndarray
    rho: Sequence[float] | np.ndarray = ()
    absorbed: np.ndarray | float = 0.0


@dataclass(frozen=True)
class ErrorParameters:
    """What gives the error structure on any table.

    Attributes:
        covariance: Σ, of shape (G, G).
        unit_covariance: V, if there are random effects.
        matrices: The equation and the name of each matrix of the spatial error.
        weights: The w of each predicted row.
        by_row: The variance model and the persistence, in the predicted rows.
    """

    covariance: np.ndarray
    unit_covariance: np.ndarray | None = None
    matrices: Sequence[tuple[int, str]] = ()
    weights: np.ndarray | float = 1.0
    by_row: RowErrors | None = None


class Carry(NamedTuple):
    """Each value of the outcomes enters one kind of term as ``constant`` + ``slope`` × its y*."""

    constant: np.ndarray
    slope: np.ndarray


Carries = Mapping[Reading, Carry]  # a kind that has none takes y* itself


class Innovations:
    """The pieces of A and c that do not depend on the coefficients. ``predicted`` are the values with an equation."""

    def __init__(self, target: Target, errors: ErrorParameters) -> None:
        self.target = target
        extended = target.extended
        self.rows, self.equations = target.observed.shape
        self.outcome_count = self.rows * self.equations
        self.predicted = self._places_of(extended.used)
        self._require_memory(errors)

        # A spatial error ties the equations' errors to those of the other rows in their periods.
        erring = extended.used
        if errors.matrices:
            erring = np.flatnonzero(extended.neighbours.in_periods_of(target.design.rows)[extended.rows])
        unmodelled = self._places_of(np.setdiff1d(erring, extended.used))
        weights = np.zeros(self.rows)  # a row that has no error counts for nothing
        weights[erring] = extended.widened(np.broadcast_to(errors.weights, len(extended.used)), 1.0)[erring]
        links = [Link(g, g, extended.operator(name)) for g, name in errors.matrices]
        self._filter = Filter(links, self.rows, self.equations)
        structure = Errors(
            SpatialFilter(self._filter, tensor(np.zeros(len(links)))),
            covariance=tensor(errors.covariance),
            units=Units.from_codes(indices(extended.unit_codes)),
            unit_covariance=None if errors.unit_covariance is None else tensor(errors.unit_covariance),
            weights=tensor(weights),
            by_row=errors.by_row and self._widened(errors.by_row, erring),
        )
        self._whitening, of_effects = structure.with_explicit_effects()
        others = sp.csr_array((of_effects.shape[0], self.outcome_count + len(unmodelled)))
        self._effects = sp.hstack([others, of_effects], format="csr")
        self.size = self._effects.shape[1]
        states = np.r_[self.predicted, self.outcome_count + np.arange(len(unmodelled))]
        self._own = _selection(np.r_[self.predicted, unmodelled], states, (self.outcome_count, self.size))
        self._lags = [self._placed(lag) for lag in target.lags]

    def _widened(self, by_row: RowErrors, erring: np.ndarray) -> RowErrors:
        """On all rows. One without regressors has the typical variance, and one without an error no history."""
        extended = self.target.extended
        model = replace(by_row.model, terms=tensor(extended.widened(host(by_row.model.terms))))
        if model.history is not None:
            units = self.rows + np.arange(self.rows)
            units[erring] = extended.unit_codes[erring]
            model = replace(model, history=History.of(units, extended.times))
        return model.at(by_row.parameters)

    def _places_of(self, rows: np.ndarray) -> np.ndarray:
        return (np.arange(self.equations)[:, None] * self.rows + rows).ravel()

    def _require_memory(self, errors: ErrorParameters) -> None:
        steps = [step for lag in self.target.lags for step in lag.steps if isinstance(step, Operator)]
        operators = [*steps, *(self.target.extended.operator(name) for _, name in errors.matrices)]
        entries = sum(block.n**2 for one in operators for block in one.blocks if isinstance(block, DenseOperator))
        require_memory(
            100 * entries, "With these dense weights, the outcomes' covariance", "Give the weights a cutoff."
        )

    def _placed(self, lag: OutcomeLag) -> Any:
        """(values, states): a term's map from its outcome to the predicted rows of its equation."""
        used = self.target.extended.used
        matrix = _selection(lag.equation * self.rows + used, used, (self.outcome_count, self.rows))
        for step in reversed(lag.steps):
            matrix = matrix @ step.to_sparse()
        every = np.arange(self.rows)
        return sp.csr_array(matrix @ _selection(every, lag.source * self.rows + every, (self.rows, self.size)))

    def _by_outcome(self, coefficient: np.ndarray) -> np.ndarray:
        extended = self.target.extended
        return np.tile(extended.widened(np.broadcast_to(coefficient, len(extended.used))), self.equations)

    def padded(self, outcomes: np.ndarray) -> np.ndarray:
        """Values of the values as a state, with zeros for the rest."""
        return np.pad(outcomes, (0, self.size - self.outcome_count))

    def _whitened(self, parameters: Parameters, errors: Any, product: Product) -> Any:
        if self._filter.links:
            errors = product(SpatialFilter(self._filter, tensor(parameters.rho)).to_sparse(), errors)
        return product(self._whitening, errors)

    def _assembled(self, parameters: Parameters, carry: Carries, wrap: Callable[[Any], Any], product: Product) -> Any:
        errors = wrap(self._own)
        for lag, placed in zip(self.target.lags, self._lags, strict=True):
            term = wrap(sp.diags_array(self._by_outcome(parameters.coefficients[lag.position]))) @ wrap(placed)
            if lag.reads in carry:
                term = term @ wrap(sp.diags_array(self.padded(carry[lag.reads].slope)))
            errors = errors - term
        return self._whitened(parameters, errors, product) + wrap(self._effects)

    def matrix(self, parameters: Parameters, carry: Carries) -> Any:
        """A, written out."""
        return sp.csc_array(self._assembled(parameters, carry, sp.csr_array, sparse_product))

    def operator(self, parameters: Parameters, carry: Carries) -> Any:
        """A, for its products only."""
        wrap = spla.aslinearoperator
        return self._assembled(parameters, carry, wrap, lambda left, right: wrap(left) @ right)

    def constant(self, parameters: Parameters, carry: Carries) -> np.ndarray:
        """c."""
        target = self.target
        means = np.zeros((self.equations, len(target.extended.used))) + parameters.absorbed
        for entry in target.coefficients:
            if entry.column.term.feedback is None:
                means[entry.equation] += parameters.coefficients[entry.position] * host(entry.values)
        constant = np.zeros(self.outcome_count)
        constant[self.predicted] = means.ravel()
        for lag, placed in zip(target.lags, self._lags, strict=True):
            if lag.reads in carry:
                constant += self._by_outcome(parameters.coefficients[lag.position]) * (
                    placed @ self.padded(carry[lag.reads].constant)
                )
        return self._whitened(parameters, constant, lambda left, right: left @ right)


def _selection(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> Any:
    return sp.csr_array((np.ones(len(rows)), (rows, columns)), shape=shape)
