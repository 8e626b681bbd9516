"""The mean and the spread of y* given the regressors, at many parameter values."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from spatialpyro.effects.censoring import Censoring, Clipped
from spatialpyro.effects.emulation import Emulated
from spatialpyro.effects.reduced_form import ReducedForm
from spatialpyro.effects.routes import Effort, one_matrix_basis
from spatialpyro.linalg.bases import TOLERANCE, EigenBasis
from spatialpyro.linalg.expansion import Expansion
from spatialpyro.linalg.filter import Filter
from spatialpyro.linalg.multipliers import Multipliers
from spatialpyro.linalg.propagation import Shock
from spatialpyro.linalg.tensors import host, tensor
from spatialpyro.linalg.transfer import Transfer

_VARIANCE_TOLERANCE = 1e-7  # the work grows with the square of the functions that are kept


class Predictions:
    """Methods take the numbers of some rows of ``parameters``, and return (draws, G, n) arrays."""

    def __init__(
        self,
        form: ReducedForm,
        parameters: np.ndarray,
        censoring: Censoring | None = None,
        absorbed: Callable[[np.ndarray], np.ndarray] | None = None,
        effort: Effort | None = None,
    ) -> None:
        self.form = form
        self.parameters = parameters
        self.censoring = censoring
        self.absorbed = absorbed
        self.effort = effort or Effort()
        self.emulations: list[Emulated] = []
        self._points = parameters[:, list(form.spillovers)]

    def _expansion(self, spatial: Filter, tolerance: float) -> Expansion | None:
        transfer = Transfer(spatial)
        price = Multipliers(spatial, [Shock(h) for h in range(spatial.equations)]).price
        basis = one_matrix_basis(spatial, transfer, self._points, [0], price)
        if basis is None:
            return None
        return Expansion(basis, transfer, self._points, device=self.effort.device, tolerance=tolerance)

    @cached_property
    def _by_eigenvectors(self) -> Expansion | None:
        """A series is no better for a solve than the filter's own."""
        expansion = self._expansion(self.form.spatial, TOLERANCE)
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
    def _spread(self) -> Expansion | Emulated:
        form = self.form
        expansion = self._expansion(form.wide, _VARIANCE_TOLERANCE)
        if expansion is not None:
            return expansion
        multipliers = Multipliers(form.wide, [Shock(h) for h in range(form.wide.equations)])

        def variances(point: np.ndarray) -> np.ndarray:
            found = multipliers.variances(point)[..., form.used]
            multipliers.release()
            return found

        self.emulations.append(Emulated(variances, self._points, (1, 2, 3), self.effort.affordable(multipliers.price)))
        return self.emulations[-1]

    def variance(self, draws: np.ndarray) -> np.ndarray:
        """Of y*, over both error components."""
        assert self.censoring is not None
        covariances = self.censoring.covariances[draws]
        spread = self._spread
        if isinstance(spread, Emulated):
            return np.einsum("dgabn,dab->dgn", spread.at(draws), covariances)
        coefficients = spread.coefficients[draws, 0]
        of_pairs = coefficients.swapaxes(-1, -2) @ covariances[:, None] @ coefficients
        return np.tensordot(of_pairs, spread.pairs, 2)[..., self.form.used]

    def clipped(self, draws: np.ndarray, form: ReducedForm | None = None) -> Clipped:
        """The censored outcomes."""
        assert self.censoring is not None
        sd = np.sqrt(self.variance(draws))
        return Clipped(self.mean(draws, form), sd, self.censoring.low[:, None], self.censoring.high[:, None])
