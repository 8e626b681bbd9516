"""Generalised-moments fits of y = Zδ + u with u = Σ ρ_m M_m u + ε: what all share, and those without unit effects."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from spatialpyro.errors import warn
from spatialpyro.inference.covariance.estimators import Clustered, Robust
from spatialpyro.inference.linear import LinearFit, orthonormal, regress
from spatialpyro.inference.moments.covariance import MomentCovariance
from spatialpyro.inference.moments.quadratic import Moments
from spatialpyro.inference.moments.solver import moment_gain, optimal_weights, solve_moments
from spatialpyro.linalg.operators.base import Operator
from spatialpyro.linalg.panel import Units


@dataclass(frozen=True)
class GMData:
    """The data of one fit.

    Attributes:
        y: (n,), the outcome.
        z: (n, k), the terms.
        errors: The matrices of the spatial error.
        instruments: An orthonormal basis, or None for OLS.
        effects: Those columns of z that are period or absorbed effects, for which the moments are recentred.
        are_optimal: Whether the instruments stand for E[z], and so are transformed along with z.
    """

    y: Tensor
    z: Tensor
    errors: Sequence[Operator]
    instruments: Tensor | None
    effects: Tensor | None = None
    are_optimal: bool = False

    @cached_property
    def joined(self) -> Tensor:
        """[y, Z]."""
        return torch.cat([self.y[:, None], self.z], 1)

    def instruments_after(self, transform: Callable[[Tensor], Tensor]) -> Tensor | None:
        """The instruments of the transformed data."""
        if self.instruments is None or not self.are_optimal:
            return self.instruments
        return orthonormal(transform(self.instruments))


@dataclass(frozen=True)
class RhoSampling:
    """ρ̂ − ρ = gain × (quadratic forms + linear′ε), at the estimated ``errors`` ε."""

    moment_covariance: MomentCovariance
    gain: Tensor
    linear: Tensor | None
    errors: Tensor

    def clustered(self, groups: Units) -> Tensor:
        """The covariance of ρ̂, if errors are dependent in any way inside these groups."""
        of_moments = self.moment_covariance.clustered(self.errors, groups)
        if self.linear is not None:
            of_moments = of_moments + Clustered(groups).meat(self.linear * self.errors[:, None])
        return self.gain @ of_moments @ self.gain.T

    def under(self, estimator: Robust, notes: list[str]) -> Tensor:
        """The same for all the groupings of a covariance estimator. Warnings are added to ``notes``."""
        parts = [sign * self.clustered(groups) for sign, groups in estimator.parts]
        covariance = torch.stack(parts).sum(0)
        if len(parts) > 1 and torch.linalg.eigvalsh(covariance)[0] <= 0:
            notes.append(warn("The two-way covariance of rho is not positive, so it is clustered by one column alone."))
            return max(parts, key=lambda part: float(part.trace()))
        return covariance

    def joint_covariance(self, influence: Tensor, quadratic: Tensor, omega: Callable[[Tensor], Tensor]) -> Tensor:
        """Of δ̂ − δ = influence′ε and ρ̂, given the ``quadratic`` forms' covariance and the product with Ω."""
        of_rho = (
            influence.new_zeros((len(influence), len(self.gain))) if self.linear is None else self.linear @ self.gain.T
        )
        both = torch.cat([influence, of_rho], 1)
        terms = influence.shape[1]
        return both.T @ omega(both) + pad(self.gain @ quadratic @ self.gain.T, (terms, 0, terms, 0))


@dataclass(frozen=True)
class GMFit:
    """The estimates.

    Attributes:
        final: The regression on the transformed data, whose errors have this ``variance``.
        covariance: Of (δ, ρ).
        filtered: (I − ΣρM)[y, Z], before any panel transform.
        unit_variance: σ_μ² under random effects. It may be negative.
    """

    coefficients: Tensor
    final: LinearFit
    rho: Tensor
    covariance: Tensor
    variance: Tensor
    filtered: Tensor
    converged: bool = True
    unit_variance: Tensor | None = None
    rho_sampling: RhoSampling | None = None


def fit_joined(joined: Tensor, instruments: Tensor | None) -> LinearFit:
    """Regress the first column on the others."""
    return regress(joined[:, 0], joined[:, 1:], instruments)


def residual_weights(coefficients: Tensor) -> Tensor:
    """(1, −δ), which makes the residual out of [y, Z]."""
    return pad(-coefficients, (1, 0), value=1.0)


def linear_terms(moments: Moments, influence: Tensor, filtered_z: Tensor, errors: Tensor) -> Tensor:
    """The a_r of Kelejian and Prucha (2010): how the error in δ̂ = ``influence``′(·) moves each moment."""
    return -influence @ (filtered_z.T @ moments.slopes(errors))


class _Noise(NamedTuple):
    """At one estimate: ε, the diagonal of Ω as a column, and the linear and quadratic parts of the moments' noise."""

    errors: Tensor
    variances: Tensor
    linear: Tensor | None
    quadratic: Tensor

    def optimal_weights(self) -> Tensor:
        if self.linear is None:
            return optimal_weights(self.quadratic)
        return optimal_weights(self.quadratic + self.linear.T @ (self.variances * self.linear))


class _CrossSection:
    """The steps of `cross_section`, which share one lag of the data."""

    def __init__(self, data: GMData, robust: bool) -> None:
        self.data = data
        self.robust = robust
        self.moments = Moments.cross_section(data.errors, robust, data.y, data.effects)
        self.moment_covariance = MomentCovariance(self.moments)
        self.lags = torch.stack([operator @ data.joined for operator in data.errors], -1)

    def filtered(self, rho: Tensor) -> Tensor:
        return self.data.joined - self.lags @ rho

    def filtered_fit(self, rho: Tensor) -> LinearFit:
        instruments = self.data.instruments_after(partial(self.moments.filter.apply_to_columns, rho))
        return fit_joined(self.filtered(rho), instruments)

    def coefficients(self, delta: Tensor) -> Tensor:
        """The moments' coefficients at the residuals of δ."""
        weights = residual_weights(delta)
        return self.moments.coefficients(torch.cat([self.data.joined @ weights[:, None], weights @ self.lags], 1))

    def noise(self, rho: Tensor, delta: Tensor, fit: LinearFit, is_unfiltered: bool) -> _Noise:
        """When the residuals in the moments come from ``fit``."""
        filtered = self.filtered(rho)
        errors = filtered @ residual_weights(delta)
        linear = None
        if self.data.instruments is not None:
            linear = linear_terms(self.moments, fit.influence, filtered[:, 1:], errors)
            linear = self.moments.onto_errors(rho, linear) if is_unfiltered else linear
        if self.robust:
            return _Noise(errors, errors.square()[:, None], linear, self.moment_covariance.robust(errors))
        (space,) = self.moments.spaces
        variance = space.project(errors[:, None]).square().sum(0) / space.dimension
        return _Noise(errors, variance[None], linear, self.moment_covariance.normal(variance))


def cross_section(data: GMData, robust: bool, optimal: bool, refit: bool) -> GMFit:
    """Badinger and Egger (2008), or with ``optimal`` the steps of Arraiz, Drukker, Kelejian and Prucha (2010).

    Without ``refit``, δ stays that of the unfiltered first step.
    """
    steps = _CrossSection(data, robust)
    moments = steps.moments
    first = fit_joined(data.joined, data.instruments)
    coefficients = steps.coefficients(first.coefficients)
    solution = solve_moments(moments, coefficients)
    second = steps.filtered_fit(solution.rho) if refit else first
    delta = second.coefficients
    if optimal:
        weights = steps.noise(solution.rho, delta, second, is_unfiltered=not refit).optimal_weights()
        coefficients = steps.coefficients(delta)
        solution = solve_moments(moments, coefficients, weights)

    # The covariance is taken at the final ρ.
    rho = solution.rho
    final = second if refit and not optimal else steps.filtered_fit(rho)
    from_first = not (refit and optimal)
    noise = steps.noise(rho, delta, first if from_first else final, is_unfiltered=from_first)
    gain = moment_gain(moments, coefficients, rho, noise.optimal_weights()) if optimal else solution.gain
    sampling = RhoSampling(steps.moment_covariance, gain, noise.linear, noise.errors)
    influence = final.influence if refit else moments.onto_errors(rho, first.influence)
    return GMFit(
        coefficients=delta,
        final=replace(final, coefficients=delta, influence=influence),
        rho=rho,
        covariance=sampling.joint_covariance(influence, noise.quadratic, lambda x: noise.variances * x),
        variance=noise.variances.mean(),
        filtered=steps.filtered(rho),
        converged=bool(solution.converged),
        rho_sampling=sampling,
    )


def residual_weighted(fit: GMFit, instruments: Tensor | None) -> LinearFit:
    """Badinger and Egger's "full" FGLS: each filtered row divided by the size of its own residual."""
    weights = 1 / fit.final.residuals.abs().clamp(min=1e-8 * fit.variance.sqrt())[:, None]
    basis = None if instruments is None else torch.linalg.qr(weights * instruments)[0]
    return fit_joined(weights * fit.filtered, basis)
