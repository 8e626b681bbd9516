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
    def _spread(self) -> Expansion | Interpolated:
        spatial, points, entered = self._innovations
        expansion = self._expansion(spatial, points, _VARIANCE_TOLERANCE)
        if expansion is not None:
            return expansion
        multipliers = Multipliers(spatial, [Shock(h) for h in entered])

        def variances(point: np.ndarray) -> np.ndarray:
            found = multipliers.variances(point)[: len(entered), entered][:, :, entered][..., self.form.used]
            multipliers.release()
            return found

        self.interpolations.append(Interpolated(variances, points, (1, 2, 3), self.effort.affordable(multipliers.cost)))
        return self.interpolations[-1]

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
        variances = self.variance(draws, own.covariances.sum(1))[None]
        if len(shares) > 1:
            variances = variances + (factors[..., None, None] - 1) * self.variance(draws, own.covariances[:, 0])
        return Measured(own, self.mean(draws, form), np.sqrt(variances), shares)
