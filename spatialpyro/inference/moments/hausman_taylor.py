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

from spatialpyro.inference.covariance.blocks import with_leading_block, with_trailing_block
from spatialpyro.inference.covariance.estimators import DegreesOfFreedom, Robust
from spatialpyro.inference.linear import LinearFit, orthonormal, regress
from spatialpyro.inference.moments.gm import fit_joined, residual_weights
from spatialpyro.inference.moments.panel import Components, PanelMoments, within_then_between
from spatialpyro.inference.statistics import Statistic, Verdict, contrast
from spatialpyro.linalg.operators.base import Operator
from spatialpyro.linalg.panel import Units
from spatialpyro.linalg.rank import independent
from spatialpyro.structure.absorbed.effects import AbsorbedEffects


@dataclass(frozen=True)
class HausmanTaylorData:
    """The outcome y (n,) and the terms A (n, k), of which some are ``varying`` in time and some ``clean`` of μ.

    ``effects`` holds the columns of any period effects, for which the moments are recentred.
    """

    y: Tensor
    a: Tensor
    varying: list[int]
    clean: list[int]
    operators: Sequence[Operator]
    units: Units
    effects: Tensor | None


@dataclass(frozen=True)
class Estimate:
    """One estimator's fit of the terms in ``columns``.

    Attributes:
        influence: Of the coefficients, on the filtered errors ε = μ + ν.
        first: The first step's influence on u.
        filtered: (I − ΣρM)[y, A].
    """

    columns: list[int]
    final: LinearFit
    influence: Tensor
    components: Components
    first: Tensor
    filtered: Tensor

    @property
    def filtered_terms(self) -> Tensor:
        """(I − ΣρM) A."""
        return self.filtered[:, 1:]

    @property
    def errors(self) -> Tensor:
        """(n, 1): ε at the final estimate; only its within part is right under fixed effects."""
        return self.filtered[:, :1] - self.filtered_terms[:, self.columns] @ self.final.coefficients[:, None]


class HausmanTaylor:
    """The three estimators on one data set. ``instruments`` is ``"ht"``, ``"am"`` or ``"bms"``.

    With ``clusters``, the covariances and the tests allow for any dependence within those.
    """

    def __init__(self, data: HausmanTaylorData, robust: bool, instruments: str, clusters: Robust | None = None) -> None:
        self.clusters = clusters
        self.data = data
        self.units = data.units
        self.robust = robust
        self.instruments = instruments
        self.periods = len(data.y) // data.units.count
        self.joined = torch.cat([data.y[:, None], data.a], 1)
        self.lags = [operator @ self.joined for operator in data.operators]

    def _components(self, first: Tensor, between: bool = True) -> Components:
        """Step 3, from a first step's influence matrix."""
        data = self.data
        weights = residual_weights(first.T @ data.y)
        lagged = torch.stack([part @ weights for part in (self.joined, *self.lags)], 1)
        moments = PanelMoments(data.operators, self.units, "diagonal", self.robust, between, data.effects)
        return moments.components(lagged[:, 0], lagged)

    def _filtered(self, found: Components) -> Tensor:
        return self.joined - sum(rho * lag for rho, lag in zip(found.rho, self.lags, strict=True))

    def _final(self, first: Tensor, instrumented: bool) -> Estimate:
        """Steps 3 and 4."""
        found = self._components(first)
        filtered = self._filtered(found)
        terms = filtered[:, 1:]
        shares = torch.zeros_like(self.units.sizes) if self.robust else found.shares()
        basis = None
        if instrumented:  # within and between columns are orthogonal, so the GLS transform leaves their span alone
            between = self.units.expand(self.between_basis(terms)) / self.periods**0.5
            basis = torch.cat([orthonormal(self.units.within(terms[:, self.data.varying])), between], 1)
        final = fit_joined(self.units.within(filtered, shares), basis)
        influence = self.units.within(final.influence, shares)
        return Estimate(list(range(terms.shape[1])), final, influence, found, first, filtered)

    def _within(self, found: Components, first: Tensor, filtered: Tensor) -> Estimate:
        """Eq. 14."""
        demeaned = self.units.within(filtered)
        final = regress(demeaned[:, 0], demeaned[:, 1:][:, self.data.varying])
        return Estimate(self.data.varying, final, final.influence, found, first, filtered)

    def between_basis(self, a: Tensor) -> Tensor:
        """(N, ·): the instruments that are constant over time."""
        clean = self.data.clean
        varying = self.data.varying
        columns = [self.units.means(a[:, clean])]
        norms = [a[:, clean].norm(dim=0)]
        by_period = {"ht": [], "am": [j for j in varying if j in clean], "bms": varying}[self.instruments]
        if by_period:
            deviations = self.units.within(a[:, by_period]).view(self.periods, self.units.count, -1)
            columns.append(deviations.transpose(0, 1).flatten(1))
            norms.append(a[:, by_period].norm(dim=0).repeat(self.periods))
        return orthonormal(torch.cat(columns, 1), torch.cat(norms))

    @cached_property
    def hausman_taylor(self) -> Estimate:
        """Steps 1 to 4."""
        data = self.data
        first = within_then_between(data.y, data.a, self.units, None, orthonormal(data.a[:, data.clean]))
        return self._final(first, instrumented=True)

    @cached_property
    def random(self) -> Estimate:
        """Eq. 15, or eq. 25 under heteroskedasticity, with a ρ of its own from pooled OLS."""
        return self._final(regress(self.data.y, self.data.a).influence, instrumented=False)

    @cached_property
    def fixed(self) -> Estimate:
        """Eq. 14, with Hausman-Taylor's ρ."""
        base = self.hausman_taylor
        return self._within(base.components, base.first, base.filtered)

    def _fixed_alone(self) -> Estimate:
        """Eq. 14 with ρ from the within moments, which do not see what is listed as correlated; σ_μ² is `random`'s."""
        first = self.hausman_taylor.first
        found = self._components(first, between=False)
        return self._within(replace(found, unit=self.random.components.unit), first, self._filtered(found))

    def _omega(self, estimate: Estimate, x: Tensor) -> Tensor:
        """The covariance of ε times x. Under heteroskedasticity its diagonal follows Stock and Watson (2008)."""
        if not self.robust:
            return estimate.components.omega(x)
        periods = self.periods
        squares = self.units.within(estimate.errors).square()
        own = periods / (periods - 2) * (squares - self.units.between(squares) / (periods - 1))
        return own * x + estimate.components.unit.clamp(min=0) * periods * self.units.between(x)

    def _covariance_of(self, influence: Tensor, estimate: Estimate) -> Tensor:
        """That of ``influence``′ε, with the errors of this ``estimate``."""
        if self.clusters is None:
            return influence.T @ self._omega(estimate, influence)
        return self.clusters.meat(influence * estimate.errors)

    def slope_covariance(self, estimate: Estimate) -> Tensor:
        """The covariance of the coefficients."""
        return self._covariance_of(estimate.influence, estimate)

    def covariance(self, estimate: Estimate, notes: list[str]) -> Tensor:
        """The covariance of the coefficients and ρ. Correlated terms move the between moments only.

        Warnings are added to ``notes``.
        """
        found = estimate.components
        first_step_matters = not self.robust and found is self.hausman_taylor.components
        sampling = found.sampling(estimate.first if first_step_matters else None, estimate.filtered_terms)
        joint = found.covariance(estimate.influence, sampling)
        if self.clusters is not None:
            estimated = DegreesOfFreedom(len(estimate.columns), AbsorbedEffects([], len(self.joined)))
            of_terms = self.clusters.covariance(estimate.influence * estimate.errors, estimated, notes)
            joint = with_leading_block(joint, of_terms)
            return joint if sampling is None else with_trailing_block(joint, sampling.under(self.clusters, notes))
        rho = slice(len(estimate.columns), None)
        return torch.block_diag(self.slope_covariance(estimate), joint[rho, rho]) if self.robust else joint

    def tests(self) -> dict[str, Verdict]:
        """Random effects, and Hausman-Taylor, against fixed effects (eqs. 16, 17 and 26 to 29)."""
        means = self.units.means(self.data.a[:, self.data.varying])
        tested = independent(means - means.mean(0), means.norm(dim=0))
        places = [self.data.varying[j] for j in tested]

        def against(fixed: Estimate, other: Estimate, errors_from: Estimate, rank: int, subtract: bool) -> Verdict:
            reference = self.slope_covariance(fixed)[tested][:, tested]
            gap = other.final.coefficients[places] - fixed.final.coefficients[tested]
            if subtract:  # random effects have their own ρ and variances, so eq. 16's difference can be indefinite
                plain = contrast(gap, reference - self.slope_covariance(other)[places][:, places], reference, rank)
                if isinstance(plain, Statistic):
                    return plain
            difference = other.influence[:, places] - fixed.influence[:, tested]
            return contrast(gap, self._covariance_of(difference, errors_from), reference, rank)

        base = self.hausman_taylor
        alone = self._fixed_alone()
        is_clustered = self.clusters is not None
        spare = min(len(tested), base.final.basis.shape[1] - len(base.columns))
        return {
            "hausman": against(
                alone,
                self.random,
                self.random if is_clustered else alone,
                len(tested),
                subtract=not self.robust and not is_clustered,
            ),
            "hausman_taylor": against(self.fixed, base, base, spare, subtract=False),
        }
