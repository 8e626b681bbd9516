"""The spatial Hausman-Taylor estimator and its fixed- and random-effects rivals (Baltagi, Egger and Kesina 2014).

The panel is balanced and the weights constant, so they commute with Q0 and Q1: the one lag of [y, A] that is taken at
the start gives the lags of all instruments too.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from spatialpyro.inference import gm
from spatialpyro.inference.diagnostics import Outcome, contrast
from spatialpyro.inference.linear import LinearFit, orthonormal, regress
from spatialpyro.linalg.operators import Operator
from spatialpyro.linalg.panel import Units
from spatialpyro.linalg.rank import independent
from spatialpyro.linalg.tensors import tensor
from spatialpyro.linalg.traces import column_squares


@dataclass(frozen=True)
class Estimate:
    """One estimator's fit of the terms in ``columns``. ``influence`` acts on the filtered errors ε = μ + ν."""

    columns: list[int]
    final: LinearFit
    influence: Tensor
    components: gm.Components
    first: Tensor
    filtered: Tensor

    @property
    def errors(self) -> Tensor:
        """(n, 1): ε at the final estimate; only its within part is right under fixed effects."""
        return self.filtered[:, :1] - self.filtered[:, 1:][:, self.columns] @ self.final.coefficients[:, None]


class HausmanTaylor:
    """The three estimators on one data set. ``varying`` and ``correlated`` classify the columns of ``a``."""

    def __init__(
        self,
        y: Tensor,
        a: Tensor,
        varying: Sequence[bool],
        correlated: Sequence[bool],
        operators: Sequence[Operator],
        units: Units,
        robust: bool,
        instruments: str,
    ) -> None:
        self.y = y
        self.a = a
        self.operators = operators
        self.units = units
        self.robust = robust
        self.kind = instruments
        self.periods = len(y) // units.count
        self.everything = list(range(a.shape[1]))
        self.x = [j for j in self.everything if varying[j]]
        self.clean = [j for j in self.everything if not correlated[j]]
        self.joined = torch.cat([y[:, None], a], 1)
        self.lags = [operator @ self.joined for operator in operators]

    def _components(self, first: Tensor) -> tuple[gm.Components, Tensor]:
        """Step 3 from a first step's influence matrix, and the filtered [y, A]."""
        residual = torch.nn.functional.pad(-(first.T @ self.y), (1, 0), value=1.0)
        lagged = torch.stack([part @ residual for part in (self.joined, *self.lags)], 1)
        found = gm.components(lagged[:, 0], self.operators, self.units, "diagonal", self.robust, True, lagged)
        if self.robust and len(self.operators) == 1:
            d = tensor(column_squares(self.operators[0]), self.y.device)
            errors = found.errors[:, None]
            between = self.units.means(errors)
            lagged_sum = self.periods * (self.operators[0].blocks[0] @ between).square().sum()
            own = d @ errors[:, 0].square() / self.periods
            found = replace(found, unit=(lagged_sum - own) / ((self.periods - 1) * d.sum() / self.periods))
        return found, self.joined - sum(rho * lag for rho, lag in zip(found.rho, self.lags, strict=True))

    def _final(self, first: Tensor, instrumented: bool) -> Estimate:
        found, filtered = self._components(first)
        shares = torch.zeros_like(self.units.sizes) if self.robust else found.shares()
        basis = None
        if instrumented:  # within and between columns are orthogonal, so the GLS transform leaves their span alone
            between = self.units.expand(self.between_basis(filtered[:, 1:])) / self.periods**0.5
            basis = torch.cat([orthonormal(self.units.within(filtered[:, 1:][:, self.x])), between], 1)
        final = gm.fit_joined(self.units.within(filtered, shares), basis)
        return Estimate(self.everything, final, self.units.within(final.influence, shares), found, first, filtered)

    def between_basis(self, a: Tensor) -> Tensor:
        """(N, ·): the instruments that are constant over time."""

        def by_period(x: Tensor) -> Tensor:
            return x.view(self.periods, self.units.count, -1).transpose(0, 1).flatten(1)

        columns = [self.units.means(a[:, self.clean])]
        norms = [a[:, self.clean].norm(dim=0)]
        extra = {"ht": [], "am": [j for j in self.x if j in self.clean], "bms": self.x}[self.kind]
        if extra:
            columns.append(by_period(self.units.within(a[:, extra])))
            norms.append(a[:, extra].norm(dim=0).repeat(self.periods))
        return orthonormal(torch.cat(columns, 1), torch.cat(norms))

    @cached_property
    def hausman_taylor(self) -> Estimate:
        """Steps 1 to 4."""
        return self._final(
            gm.within_then_between(self.y, self.a, self.units, None, orthonormal(self.a[:, self.clean])), True
        )

    @cached_property
    def random(self) -> Estimate:
        """Eq. 15, or eq. 25 under heteroskedasticity, with a ρ of its own from pooled OLS."""
        return self._final(regress(self.y, self.a).influence, False)

    @cached_property
    def fixed(self) -> Estimate:
        """Eq. 14, with Hausman-Taylor's ρ."""
        base = self.hausman_taylor
        final = gm.fit_joined(self.units.within(base.filtered[:, [0, *(j + 1 for j in self.x)]]), None)
        return replace(base, columns=self.x, final=final, influence=final.influence)

    def _omega(self, estimate: Estimate, x: Tensor) -> Tensor:
        """The covariance of ε times x. Under heteroskedasticity its diagonal follows Stock and Watson (2008)."""
        if not self.robust:
            return estimate.components.omega(x)
        squares = self.units.within(estimate.errors).square()
        periods = self.periods
        own = periods * squares / (periods - 2) - periods * self.units.between(squares) / (
            (periods - 1) * (periods - 2)
        )
        return own * x + estimate.components.unit.clamp(min=0) * periods * self.units.between(x)

    def spread(self, estimate: Estimate) -> Tensor:
        """The covariance of the coefficients."""
        return estimate.influence.T @ self._omega(estimate, estimate.influence)

    def covariance(self, estimate: Estimate) -> Tensor:
        """The covariance of the coefficients and ρ. Correlated terms move the between moments only."""
        first = None if self.robust or estimate.components is not self.hausman_taylor.components else estimate.first
        joint = gm.panel_covariance(estimate.components, estimate.influence, first, estimate.filtered[:, 1:])
        k = len(estimate.columns)
        return torch.block_diag(self.spread(estimate), joint[k:, k:]) if self.robust else joint

    def tests(self) -> dict[str, Outcome]:
        """Random effects, and Hausman-Taylor, against fixed effects (eqs. 16, 17 and 26 to 29)."""
        base = self.hausman_taylor
        fixed = self.fixed
        means = self.units.means(self.a[:, self.x])
        tested = independent(means - means.mean(0), means.norm(dim=0))
        places = [self.x[j] for j in tested]
        reference = self.spread(fixed)[tested][:, tested]

        def against(estimate: Estimate, rank: int, subtract: bool) -> Outcome:
            gap = estimate.final.coefficients[places] - fixed.final.coefficients[tested]
            difference = estimate.influence[:, places] - fixed.influence[:, tested]
            wald = contrast(gap, difference.T @ self._omega(base, difference), reference, rank)
            if not subtract:
                return wald
            # Random effects have their own ρ and variances, so eq. 16's difference can be indefinite.
            plain = contrast(gap, reference - self.spread(estimate)[places][:, places], reference, rank)
            return wald if isinstance(plain, str) else plain

        spare = min(len(tested), base.final.basis.shape[1] - len(self.everything))
        return {
            "hausman": against(self.random, len(tested), not self.robust),
            "hausman_taylor": against(base, spare, False),
        }
