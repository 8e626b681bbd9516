"""Generalised-moments fits of y = Zδ + u with u = Σ ρ_m M_m u + ε, for cross-sections and panels."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from spatialpyro.inference.linear import LinearFit, regress
from spatialpyro.inference.moments import Moments, Solution, Space, optimal_weights
from spatialpyro.linalg.operators import Operator, distinct_blocks
from spatialpyro.linalg.panel import Units
from spatialpyro.linalg.rank import independent


@dataclass(frozen=True)
class Data:
    """The outcome (n,), the terms (n, k), the matrices of the error, and orthonormal instruments or None for OLS."""

    y: Tensor
    z: Tensor
    errors: Sequence[Operator]
    instruments: Tensor | None

    @property
    def joined(self) -> Tensor:
        """[y, Z]."""
        return torch.cat([self.y[:, None], self.z], 1)


@dataclass(frozen=True)
class GMFit:
    """``final`` is the regression on the transformed data, with errors of this ``variance``; ``covariance`` covers
    (δ, ρ). ``filtered`` is (I − ΣρM)[y, Z], before any panel transform."""

    coefficients: Tensor
    final: LinearFit
    rho: Tensor
    covariance: Tensor
    variance: Tensor
    filtered: Tensor
    converged: bool = True
    variances: dict[str, Tensor] = field(default_factory=dict)


def fit_joined(joined: Tensor, instruments: Tensor | None) -> LinearFit:
    """Regress the first column on the others."""
    return regress(joined[:, 0], joined[:, 1:], instruments)


def joint_covariance(
    influence: Tensor, linear: Tensor | None, quadratic: Tensor, gain: Tensor, omega: Callable[[Tensor], Tensor]
) -> Tensor:
    """The covariance of δ̂ − δ = P′ε and ρ̂ − ρ = gain × (quadratic forms + a′ε), where ``omega`` multiplies by Ω."""
    of_rho = influence.new_zeros((len(influence), len(gain))) if linear is None else linear @ gain.T
    both = torch.cat([influence, of_rho], 1)
    k = influence.shape[1]
    return both.T @ omega(both) + torch.nn.functional.pad(gain @ quadratic @ gain.T, (k, 0, k, 0))


def linear_terms(moments: Moments, influence: Tensor, filtered_z: Tensor, errors: Tensor) -> Tensor:
    """The a_r of Kelejian and Prucha (2010): how the error in δ̂ = ``influence``′(·) moves each moment."""
    return -influence @ (filtered_z.T @ moments.slopes(errors))


def cross_section(data: Data, robust: bool, optimal: bool, fgls: str | None) -> GMFit:
    """Badinger and Egger (2008), or with ``optimal`` the steps of Arraiz, Drukker, Kelejian and Prucha (2010)."""
    moments = Moments.cross_section(data.errors, robust, data.y)
    joined = data.joined
    lags = torch.stack([operator @ joined for operator in data.errors], -1)

    def filtered(rho: Tensor) -> Tensor:
        return joined - lags @ rho

    def coefficients_at(delta: Tensor) -> Tensor:
        residual = torch.nn.functional.pad(-delta, (1, 0), value=1.0)
        return moments.coefficients(torch.cat([(joined @ residual)[:, None], residual @ lags], 1))

    def spread(rho: Tensor, delta: Tensor, fit: LinearFit, is_first: bool) -> tuple[Tensor, Tensor | None, Tensor]:
        """Ω's diagonal, and the linear and quadratic parts of the moments when δ̂ comes from ``fit``."""
        transformed = filtered(rho)
        errors = transformed[:, 0] - transformed[:, 1:] @ delta
        variance = errors.square()[:, None] if robust else errors.square().mean()[None, None]
        linear = None
        if data.instruments is not None:
            linear = linear_terms(moments, fit.influence, transformed[:, 1:], errors)
            linear = moments.onto_errors(rho, linear) if is_first else linear
        return variance, linear, moments.robust_covariance(errors) if robust else moments.covariance(variance[0])

    first = fit_joined(joined, data.instruments)
    coefficients = coefficients_at(first.coefficients)
    solution = moments.solve(coefficients)
    fit = first if fgls is None else fit_joined(filtered(solution.rho), data.instruments)
    delta = fit.coefficients
    if optimal:
        variance, linear, quadratic = spread(solution.rho, delta, fit, fgls is None)
        weights = optimal_weights(quadratic if linear is None else quadratic + linear.T @ (variance * linear))
        coefficients = coefficients_at(delta)
        solution = moments.solve(coefficients, weights)

    # The covariance is taken at the final ρ.
    rho = solution.rho
    gain = solution.gain
    final = fit_joined(filtered(rho), data.instruments) if optimal or fgls is None else fit
    from_first = fgls is None or not optimal
    variance, linear, quadratic = spread(rho, delta, first if from_first else final, from_first)
    if optimal:
        weights = optimal_weights(quadratic if linear is None else quadratic + linear.T @ (variance * linear))
        gain = moments.gain(coefficients, rho, weights)
    influence = moments.onto_errors(rho, first.influence) if fgls is None else final.influence
    final = LinearFit(final.y, final.z, final.basis, delta, influence, final.is_ols)
    covariance = joint_covariance(influence, linear, quadratic, gain, lambda x: variance * x)
    return GMFit(delta, final, rho, covariance, variance.mean(), filtered(rho), bool(solution.converged))


def residual_weighted(fit: GMFit, instruments: Tensor | None) -> LinearFit:
    """Badinger and Egger's "full" FGLS: each filtered row divided by the size of its own residual."""
    weights = 1 / fit.final.residuals.abs().clamp(min=1e-8 * fit.variance.sqrt())[:, None]
    return fit_joined(
        weights * fit.filtered, None if instruments is None else torch.linalg.qr(weights * instruments)[0]
    )


def commutes(operators: Sequence[Operator], units: Units) -> bool:
    """Whether Q0 commutes with the matrices: the panel is balanced, and they are the same in every period."""

    def is_constant(operator: Operator) -> bool:
        first, *others = (block for block, _ in distinct_blocks(operator))
        probe = torch.linspace(1, 2, first.n, dtype=torch.float64, device="cpu").exp().sin()
        return all(
            block.n == first.n and torch.allclose(block @ probe, first @ probe, 1e-12, 1e-14) for block in others
        )

    balanced = all(len(units.codes) == len(operator.blocks) * units.count for operator in operators)
    return balanced and all(map(is_constant, operators))


@dataclass(frozen=True)
class Components:
    """ρ and the variances from a panel's first-step residuals, with what ρ's standard errors need."""

    moments: Moments
    solution: Solution
    errors: Tensor
    within: Tensor
    unit: Tensor  # may be negative
    robust: bool

    @property
    def rho(self) -> Tensor:
        """The spatial error's coefficients."""
        return self.solution.rho

    def omega(self, x: Tensor) -> Tensor:
        """Ω x for Ω = σ_ν² I + σ_μ² ZZ′."""
        units = self.moments.units
        assert units is not None
        return self.within * x + self.unit.clamp(min=0) * units.expand(units.sums(x))

    def quadratic(self) -> Tensor:
        """The covariance of the quadratic forms."""
        if self.robust:
            return self.moments.robust_covariance(self.errors)
        return self.moments.covariance(self.solution.variances)

    def shares(self) -> Tensor:
        """θ_i = 1 − σ_ν / √(T_i σ_μ² + σ_ν²)."""
        assert self.moments.units is not None
        return 1 - (self.within / (self.moments.units.sizes * self.unit.clamp(min=0) + self.within)).sqrt()


def components(
    u: Tensor,
    operators: Sequence[Operator],
    units: Units,
    weighting: str,
    robust: bool,
    between: bool,
    lagged: Tensor | None = None,
) -> Components:
    """GM on a panel's residuals.

    ``weighting`` is ``"identity"`` (the within moments), ``"optimal"``, or ``"diagonal"`` (each space by its
    variance). The last two add the ``between`` moments if asked. ``lagged`` is [u, M_1 u, …], if it is known.
    """
    robust = robust and bool(operators)
    moments = Moments.robust_panel(operators, units, u) if robust else Moments.panel(operators, units, ["within"], u)
    columns = moments.lagged(u) if lagged is None else lagged
    solution = moments.solve(moments.coefficients(columns))

    def variances(rho: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        errors = columns[:, :1] - columns[:, 1:] @ rho[:, None]
        return (
            errors[:, 0],
            units.within(errors).square().sum() / (len(u) - units.count),
            units.between(errors).square().sum(),
        )

    if operators and not robust and weighting != "identity":
        start = solution.variances
        if between:
            spaces: list[Space] = ["within", "between"]
            moments = Moments.panel(operators, units, spaces, u)
            start = torch.stack([start[0], variances(solution.rho)[2] / units.count])
        if weighting == "optimal":
            weights = optimal_weights(moments.covariance(start))
        else:
            counts = start.new_tensor([len(u) - units.count, units.count])[: len(start)]
            weights = torch.diag((1 / (counts * start.square())).repeat_interleave(len(moments.forms) // len(start)))
        solution = moments.solve(moments.coefficients(columns), weights)
    errors, within, between_sum = variances(solution.rho)
    within = within if robust else solution.variances[0]
    between_sum = solution.variances[1] * units.count if len(solution.variances) > 1 else between_sum
    return Components(moments, solution, errors, within, (between_sum - units.count * within) / len(u), robust)


def panel_covariance(found: Components, influence: Tensor, first: Tensor | None, filtered_z: Tensor) -> Tensor:
    """Of (δ, ρ), given δ̂'s ``influence`` on ε and, if it matters to the moments, the ``first`` step's on u."""
    if not len(found.rho):
        return influence.T @ found.omega(influence)
    linear = None
    if first is not None:
        linear = found.moments.onto_errors(found.rho, linear_terms(found.moments, first, filtered_z, found.errors))
    return joint_covariance(influence, linear, found.quadratic(), found.solution.gain, found.omega)


def fixed_effects(data: Data, units: Units, robust: bool, weighting: str) -> GMFit:
    """Within 2SLS with a spatial error. The data are already demeaned, and Q0 commutes with the matrices."""
    first = fit_joined(data.joined, data.instruments)
    found = components(first.residuals, data.errors, units, weighting, robust, between=False)
    filtered = found.moments.filtered(found.rho, data.joined)
    final = fit_joined(filtered, data.instruments)
    covariance = panel_covariance(found, final.influence, None if first.is_ols else first.influence, filtered[:, 1:])
    return GMFit(
        final.coefficients, final, found.rho, covariance, found.within, filtered, bool(found.solution.converged)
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


def random_effects(data: Data, units: Units, first: Tensor, robust: bool, weighting: str) -> GMFit:
    """FG2SLS (He, Chen and Schramm 2016, section 5.3), from a first step with this influence matrix."""
    u = data.y - data.z @ (first.T @ data.y)
    found = components(u, data.errors, units, weighting, robust, between=commutes(data.errors, units))
    filtered = found.moments.filtered(found.rho, data.joined)
    final = fit_joined(units.within(filtered, found.shares()), data.instruments)
    influence = units.within(final.influence, found.shares())
    covariance = panel_covariance(found, influence, None if final.is_ols else first, filtered[:, 1:])
    converged = bool(found.solution.converged)
    return GMFit(
        final.coefficients, final, found.rho, covariance, found.within, filtered, converged, {"unit": found.unit}
    )
