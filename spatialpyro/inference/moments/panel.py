"""Generalised-moments fits with unit effects, where ε = μ + ν (Kapoor, Kelejian and Prucha 2007)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from spatialpyro.inference.linear import LinearFit, regress
from spatialpyro.inference.moments.covariance import MomentCovariance
from spatialpyro.inference.moments.gm import GMData, GMFit, RhoSampling, fit_joined, linear_terms, residual_weights
from spatialpyro.inference.moments.quadratic import Moments, Space
from spatialpyro.inference.moments.solver import Solution, optimal_weights, solve_moments
from spatialpyro.linalg.operators.base import Operator
from spatialpyro.linalg.panel import Units, commutes
from spatialpyro.linalg.rank import independent


@dataclass(frozen=True)
class Components:
    """ρ and the variances from a panel's first-step residuals, with what ρ's standard errors need.

    ``within`` is σ_ν², and ``unit`` is σ_μ², which may be negative.
    """

    units: Units
    moment_covariance: MomentCovariance
    solution: Solution
    errors: Tensor
    within: Tensor
    unit: Tensor

    @property
    def rho(self) -> Tensor:
        """The spatial error's coefficients."""
        return self.solution.rho

    def filtered(self, x: Tensor) -> Tensor:
        """(I − Σ ρ_m M_m) x."""
        return self.moment_covariance.moments.filter.apply_to_columns(self.rho, x)

    def omega(self, x: Tensor) -> Tensor:
        """Ω x for Ω = σ_ν² I + σ_μ² ZZ′."""
        return self.within * x + self.unit.clamp(min=0) * self.units.expand(self.units.sums(x))

    def shares(self) -> Tensor:
        """θ_i = 1 − σ_ν / √(T_i σ_μ² + σ_ν²)."""
        return 1 - (self.within / (self.units.sizes * self.unit.clamp(min=0) + self.within)).sqrt()

    def sampling(self, first: Tensor | None, filtered_z: Tensor) -> RhoSampling | None:
        """Of ρ, if there is one. ``first`` is the first step's influence on u, where it matters to the moments."""
        if not len(self.rho):
            return None
        linear = None
        if first is not None:
            moments = self.moment_covariance.moments
            linear = moments.onto_errors(self.rho, linear_terms(moments, first, filtered_z, self.errors))
        return RhoSampling(self.moment_covariance, self.solution.gain, linear, self.errors)

    def covariance(self, influence: Tensor, sampling: RhoSampling | None) -> Tensor:
        """Of (δ, ρ), given δ̂'s ``influence`` on ε."""
        if sampling is None:
            return influence.T @ self.omega(influence)
        is_robust = self.moment_covariance.moments.robust
        quadratic = (
            self.moment_covariance.robust(self.errors)
            if is_robust
            else self.moment_covariance.normal(self.solution.variances)
        )
        return sampling.joint_covariance(influence, quadratic, self.omega)


@dataclass(frozen=True)
class PanelMoments:
    """Which moments a panel uses.

    Attributes:
        weighting: ``"identity"`` (the within moments), ``"optimal"``, or ``"diagonal"`` (each space by its variance).
        robust: Use ε̄′Q0ε alone, which holds under heteroskedasticity.
        between: Add the between moments to the last two weightings.
        effects: The columns of period or absorbed effects, for which the moments are recentred.
    """

    operators: Sequence[Operator]
    units: Units
    weighting: str
    robust: bool
    between: bool
    effects: Tensor | None

    def components(self, u: Tensor, lagged: Tensor | None = None) -> Components:
        """GM on the residuals u. ``lagged`` is [u, M_1 u, …], if it is known."""
        within = Space.of("within", self.units, self.operators, self.effects, u)
        between = Space.of("between", self.units, self.operators, self.effects, u)
        is_robust = self.robust and bool(self.operators)
        moments = Moments.robust_panel(self.operators, within) if is_robust else Moments.panel(self.operators, [within])
        lagged = moments.lagged(u) if lagged is None else lagged

        def mean_square(space: Space, rho: Tensor) -> Tensor:
            return space.project(lagged @ residual_weights(rho)[:, None]).square().sum() / max(space.dimension, 1)

        solution = solve_moments(moments, moments.coefficients(lagged))
        moment_covariance = MomentCovariance(moments)
        if self.operators and not is_robust and self.weighting != "identity":
            variances = solution.variances
            if self.between:
                moments = Moments.panel(self.operators, [within, between])
                moment_covariance = MomentCovariance(moments)
                variances = torch.cat([variances, mean_square(between, solution.rho)[None]])
            solution = solve_moments(moments, moments.coefficients(lagged), self._weights(moment_covariance, variances))

        fitted = dict(zip(moments.spaces, solution.variances, strict=False))
        of_within = fitted.get(within, mean_square(within, solution.rho))
        of_between = fitted.get(between, mean_square(between, solution.rho))
        # E[ε′Qε] = σ_ν² tr(Q) + σ_μ² tr(Z′QZ) in the between space.
        of_effects = (len(u) - self.units.sums(between.removed).square().sum()).clamp(min=1.0)
        unit = between.dimension * (of_between - of_within) / of_effects
        return Components(
            self.units, moment_covariance, solution, lagged @ residual_weights(solution.rho), of_within, unit
        )

    def _weights(self, moment_covariance: MomentCovariance, variances: Tensor) -> Tensor:
        if self.weighting == "optimal":
            return optimal_weights(moment_covariance.normal(variances))
        moments = moment_covariance.moments
        pairs = zip(moments.spaces, variances, strict=True)
        of_space = {space: 1 / (space.dimension * variance.square()) for space, variance in pairs}
        return torch.diag(torch.stack([of_space[form.space] for form in moments.forms]))


def fixed_effects(data: GMData, units: Units, robust: bool, weighting: str) -> GMFit:
    """Within 2SLS with a spatial error. The data are already demeaned, and Q0 commutes with the matrices."""
    first = fit_joined(data.joined, data.instruments)
    found = PanelMoments(data.errors, units, weighting, robust, False, data.effects).components(first.residuals)
    filtered = found.filtered(data.joined)
    final = fit_joined(filtered, data.instruments_after(found.filtered))
    sampling = found.sampling(None if first.is_ols else first.influence, filtered[:, 1:])
    return _panel_fit(found, final, final.influence, sampling, filtered)


def random_effects(data: GMData, units: Units, first: Tensor, robust: bool, weighting: str) -> GMFit:
    """FG2SLS (He, Chen and Schramm 2016, section 5.3), from a first step with this influence matrix."""
    moments = PanelMoments(data.errors, units, weighting, robust, commutes(data.errors, units), data.effects)
    found = moments.components(data.y - data.z @ (first.T @ data.y))
    shares = found.shares()
    filtered = found.filtered(data.joined)
    instruments = data.instruments_after(lambda columns: units.within(found.filtered(columns), shares))
    final = fit_joined(units.within(filtered, shares), instruments)
    sampling = found.sampling(None if final.is_ols else first, filtered[:, 1:])
    fit = _panel_fit(found, final, units.within(final.influence, shares), sampling, filtered)
    return replace(fit, unit_variance=found.unit)


def _panel_fit(
    found: Components, final: LinearFit, influence: Tensor, sampling: RhoSampling | None, filtered: Tensor
) -> GMFit:
    return GMFit(
        coefficients=final.coefficients,
        final=final,
        rho=found.rho,
        covariance=found.covariance(influence, sampling),
        variance=found.within,
        filtered=filtered,
        converged=bool(found.solution.converged),
        rho_sampling=sampling,
    )


def within_then_between(
    y: Tensor, z: Tensor, units: Units, within_basis: Tensor | None, between_basis: Tensor | None
) -> Tensor:
    """The influence matrix of a consistent first step: a within fit, then a between fit of the other terms."""
    demeaned = units.within(z)
    varying = independent(demeaned, z.norm(dim=0))
    others = [j for j in range(z.shape[1]) if j not in varying]
    influence = torch.zeros_like(z)
    influence[:, varying] = regress(y, demeaned[:, varying], within_basis).influence
    if others:
        second = units.between(regress(y, units.between(z[:, others]), between_basis).influence)
        influence[:, others] = second - influence[:, varying] @ (z[:, varying].T @ second)
    return influence
