"""The mean and the spread of y* given the regressors, at many parameter values."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from spatialpyro.fitted.interpolation import Interpolated
from spatialpyro.fitted.measurement import Measured, Measurement
from spatialpyro.fitted.reduced_form import ReducedForm
from spatialpyro.fitted.routes import Effort, one_matrix_basis
from spatialpyro.linalg.filters.filter import Filter, Link
from spatialpyro.linalg.multipliers.bases import TOLERANCE, EigenBasis
from spatialpyro.linalg.multipliers.expansion import Expansion
from spatialpyro.linalg.multipliers.factorised import Multipliers
from spatialpyro.linalg.multipliers.propagation import Shock
from spatialpyro.linalg.multipliers.transfer import Transfer
from spatialpyro.linalg.tensors import host, tensor
from spatialpyro.structure.errors.by_row import RowErrorModel

_LEAST_WIDENING = 0.05
_VARIANCE_TOLERANCE = 1e-7  # the work grows with the square of the functions that are kept


class _Innovations(NamedTuple):
    """The filter that spreads the innovations, its coefficients by draw, and the equation that each innovation
    enters."""

    spatial: Filter
    points: np.ndarray
    entered: list[int]


class Predictions:
    """Methods take the numbers of some rows of ``parameters``, and return (draws, G, n) arrays."""

    def __init__(
        self,
        form: ReducedForm,
        parameters: np.ndarray,
        measurement: Measurement | None = None,
        absorbed: Callable[[np.ndarray], np.ndarray] | None = None,
        effort: Effort | None = None,
    ) -> None:
        self.form = form
        self.parameters = parameters
        self.measurement = measurement
        self.absorbed = absorbed
        self.effort = effort or Effort()
        self.interpolations: list[Interpolated] = []
        self._points = parameters[:, list(form.spillovers)]
        self._by_row: dict[int, tuple[RowErrorModel, Interpolated]] = {}

    def _expansion(self, spatial: Filter, points: np.ndarray, tolerance: float) -> Expansion | None:
        transfer = Transfer(spatial)
        cost = Multipliers(spatial, [Shock(h) for h in range(spatial.equations)]).cost
        basis = one_matrix_basis(spatial, transfer, points, [0], cost)
        if basis is None:
            return None
        return Expansion(basis, transfer, points, device=self.effort.device, tolerance=tolerance)

    @cached_property
    def _by_eigenvectors(self) -> Expansion | None:
        """A series is no better for a solve than the filter's own."""
        expansion = self._expansion(self.form.spatial, self._points, TOLERANCE)
        return expansion if expansion is not None and isinstance(expansion.basis, EigenBasis) else None

    def mean_at(
        self, parameters: np.ndarray, form: ReducedForm | None = None, errors: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """At any (draws, parameters); by another ``form``, if one is given. ``errors`` are added to the equations."""
        device = self.effort.device
        sides = tensor(self._sides(parameters, form or self.form, errors), device).mT
        spillovers = tensor(parameters[:, list(self.form.spillovers)], device)
        return host((form or self.form).spatial.solve(spillovers, sides).mT)

    def _sides(self, parameters: np.ndarray, form: ReducedForm, errors: np.ndarray | float) -> np.ndarray:
        sides = host(form.linear(tensor(parameters)).mT) + errors
        return sides if self.absorbed is None else sides + np.stack(list(map(self.absorbed, parameters)))[:, None]

    def mean(self, draws: np.ndarray, form: ReducedForm | None = None, errors: np.ndarray | float = 0.0) -> np.ndarray:
        """`mean_at` these draws."""
        expansion = self._by_eigenvectors
        if expansion is None or (form is not None and form.spatial.links != self.form.spatial.links):
            return self.mean_at(self.parameters[draws], form, errors)
        sides = self._sides(self.parameters[draws], form or self.form, errors)
        return expansion.solve(expansion.coefficients[draws, 0], sides)

    @cached_property
    def _innovations(self) -> _Innovations:
        """A spatial error is an equation of its own, which enters the outcome's with a coefficient of one."""
        wide = self.form.wide
        errors = () if self.form.errors is None else self.form.errors.links
        entered = list(range(wide.equations))
        links = list(wide.links)
        for own, link in enumerate(errors, wide.equations):
            entered[link.equation] = own
            links += [Link(own, own, link.operator), Link(link.equation, own)]
        rho = self.form.rho(self.parameters)
        points = np.column_stack([self._points, np.stack([rho, np.ones_like(rho)], -1).reshape(len(rho), -1)])
        return _Innovations(Filter(links, wide.rows, wide.equations + len(errors)), points, entered)

    @cached_property
    def _multipliers(self) -> Multipliers:
        spatial, _, entered = self._innovations
        return Multipliers(spatial, [Shock(h) for h in entered])

    def _interpolated(
        self, function: Callable[[np.ndarray], np.ndarray], points: np.ndarray, cost: float
    ) -> Interpolated:
        """Of a function that gives arrays like those of `Multipliers.variances`, on the rows of the wide filter."""

        def in_sample(point: np.ndarray) -> np.ndarray:
            found = function(point)[..., : self.form.spatial.equations, :, :, :][..., self.form.used]
            self._multipliers.release()
            return found

        self.interpolations.append(Interpolated(in_sample, points, (-3, -2, -1), self.effort.affordable(cost)))
        return self.interpolations[-1]

    @cached_property
    def _spread(self) -> Expansion | Interpolated:
        spatial, points, _ = self._innovations
        expansion = self._expansion(spatial, points, _VARIANCE_TOLERANCE)
        return expansion or self._interpolated(self._multipliers.variances, points, self._multipliers.cost)

    def _factors(self, model: RowErrorModel, parameters: np.ndarray) -> np.ndarray:
        """(G, G, rows of the wide filter): the model's `RowErrors.covariance_factors`, and one in the boundary."""
        factors = np.ones((model.equations, model.equations, self.form.wide.rows))
        factors[..., self.form.used] = host(model.at(parameters).covariance_factors().permute(1, 2, 0))
        return factors

    def _over_row_errors(self, function: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> Interpolated:
        """Of a function of the innovations' coefficients, and of the parameters of the row errors."""
        leading = self._innovations.points
        points = np.column_stack([leading, self.parameters[:, self.form.row_error_positions]])
        multipliers = self._multipliers
        periods = 1 if multipliers.is_exact else len(multipliers.spatial.period_sizes) / len(multipliers.probes)
        cost = (1 + periods) * multipliers.cost
        return self._interpolated(lambda point: function(*np.split(point, [leading.shape[1]])), points, cost)

    def _of_errors(self, draws: np.ndarray, covariances: np.ndarray, model: RowErrorModel | None) -> np.ndarray:
        """The part of the `variance` that comes from ν."""
        if model is None:
            return self.variance(draws, covariances)

        def variances(coefficients: np.ndarray, parameters: np.ndarray) -> np.ndarray:
            return self._multipliers.variances(coefficients, self._factors(model, parameters))

        if id(model) not in self._by_row:
            self._by_row[id(model)] = (model, self._over_row_errors(variances))
        return np.einsum("dgabn,dab->dgn", self._by_row[id(model)][1].at(draws), covariances)

    def _shift(self, shifted: RowErrorModel, parameters: np.ndarray) -> np.ndarray:
        assert self.form.row_errors is not None
        return self._factors(shifted, parameters) - self._factors(self.form.row_errors, parameters)

    def variance_changes(self, shifted: RowErrorModel) -> Interpolated:
        """(2, G, G, G, n): what another variance model adds to the `Multipliers.variances`, from the row's own errors
        and from all."""

        def changes(coefficients: np.ndarray, parameters: np.ndarray) -> np.ndarray:
            shift = self._shift(shifted, parameters)
            own = self._multipliers.own_variances(coefficients) * shift
            return np.stack([own, self._multipliers.variances(coefficients, shift)])

        return self._over_row_errors(changes)

    def emitted_variances(self, draw: int, shifted: RowErrorModel, weights: np.ndarray) -> np.ndarray:
        """(G, G, G, n): the same from each row to all, which count with these (G, rows of the wide filter) weights."""
        emitted = self._multipliers.emitted_variances(self._innovations.points[draw], weights)
        self._multipliers.release()
        return (emitted * self._shift(shifted, self.parameters[draw, self.form.row_error_positions]))[
            ..., self.form.used
        ]

    def variance(self, draws: np.ndarray, covariances: np.ndarray) -> np.ndarray:
        """Of y*, if the innovations have these (draws, G, G) covariances."""
        spread = self._spread
        if isinstance(spread, Interpolated):
            return np.einsum("dgabn,dab->dgn", spread.at(draws), covariances)
        entered = self._innovations.entered
        coefficients = spread.coefficients[draws, 0, : len(entered)][:, :, entered]
        of_pairs = coefficients.swapaxes(-1, -2) @ covariances[:, None] @ coefficients
        return np.tensordot(of_pairs, spread.pairs, 2)[..., self.form.used]

    def measured(self, draws: np.ndarray, form: ReducedForm | None = None) -> Measured:
        """What is observed. Student errors are mixed as if all rows that reach a row had one weight."""
        assert self.measurement is not None
        own = self.measurement.at(draws)
        factors, shares = own.tails.mixture()
        model = (form or self.form).row_errors
        if model is None and len(shares) == 1:
            variances = self.variance(draws, own.covariances.sum(1))[None]
        else:
            variances = factors[..., None, None] * self._of_errors(draws, own.covariances[:, 0], model)
            if own.covariances.shape[1] > 1:
                variances = variances + self.variance(draws, own.covariances[:, 1])
        measured = Measured(own, self.mean(draws, form), np.sqrt(variances), shares)
        for _ in {relay.link.source for relay in (form or self.form).relays}:  # no chain of relays is longer
            sides, widening = _relayed(form or self.form, self.parameters[draws], measured)
            measured = Measured(own, self.mean(draws, form, sides), np.sqrt(variances * widening), shares)
        return measured


def _relayed(form: ReducedForm, parameters: np.ndarray, measured: Measured) -> tuple[np.ndarray, np.ndarray]:
    """(draws, G, n) each: what the equations gain if the records are expected ones, and the factor by which a row's
    own record then changes its variance."""
    sides = np.zeros_like(measured.latent_mean)
    widening = np.ones_like(sides)
    covariances = measured.measurement.covariances.sum(1)[..., None]
    for position, link, recorded in form.relays:
        assert link.operator is not None
        g = link.equation
        record = measured.record(link.source)
        slope = parameters[:, position, None]
        sides[:, g] += slope * link.operator.apply_host(form.widened(record.expectation - recorded).T)[form.used].T
        own = slope * link.operator.diagonal()[form.used]
        added = np.square(own) * record.variance + 2 * own * record.slope * covariances[:, g, link.source]
        widening[:, g] += added / covariances[:, g, g]
    return sides, widening.clip(min=_LEAST_WIDENING)
