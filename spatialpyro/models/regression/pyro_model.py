"""A regression's Gaussian likelihood as a Pyro model."""

from __future__ import annotations

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from spatialpyro.distributions.absorbed import AbsorbedNormal, FilteredEffects, SteadyEffects
from spatialpyro.distributions.priors import CoefficientPrior
from spatialpyro.fitted.reduced_form import ReducedForm
from spatialpyro.inference.likelihood.closed_form import Likelihood
from spatialpyro.linalg.filters.filter import Filter
from spatialpyro.linalg.logdet.determinant import LogDet
from spatialpyro.linalg.logdet.projected import ProjectedLogDet
from spatialpyro.linalg.operators.base import PeriodOperator
from spatialpyro.linalg.panel import commutes
from spatialpyro.linalg.tensors import host, indices, moved, tensor
from spatialpyro.models.priors import Priors
from spatialpyro.models.regression.problem import Regression
from spatialpyro.models.regression.qml_model import likelihood_form
from spatialpyro.models.warnings import unknown_error_warning
from spatialpyro.structure.errors.model import Errors
from spatialpyro.structure.errors.spatial import SpatialFilter

_EXACT_CELLS = 4_000_000  # up to this many rows times effects, every effect has a probe of its own
_PROBES = 64


class PyroRegression:
    """See `SpatialRegression.model`.

    Attributes:
        of_effects: tr(P log S), over the effects that the determinant ``lag`` has not allowed for.
        notes: Its warnings and approximations.
    """

    def __init__(self, regression: Regression, device: torch.device) -> None:
        design = regression.design
        form = likelihood_form(regression)
        self.slopes = indices(form.slope_positions, device)
        self.spillovers = indices(form.spillovers, device)

        # What the boundary units add to each lag is a regressor whose coefficient is that lag's.
        outside = form.x.new_zeros((design.nobs, len(form.spillovers)))
        if form.boundary is not None and form.spillovers:
            outside = form.boundary.lags[..., 0].T
        error = Filter.of(regression.error_operators, design.nobs)
        units = design.units.to(device) if regression.is_random else None
        x = torch.cat([form.x, outside], 1).to(device)
        weights = None if regression.row_weights is None else tensor(regression.row_weights.relative, device)
        likelihood = Likelihood(design.equation.y.to(device), x, form.spatial, error, units, weights=weights)
        has_deviations = _has_deviations(regression, form)
        self.lag = _within_logdet(regression, form, device) if has_deviations else LogDet(form.wide, device, form.used)
        self.likelihood = likelihood.without_fixed_effects(design.periods) if has_deviations else likelihood
        self.error = LogDet(self.likelihood.error, device)
        self.notes = unknown_error_warning(design, regression.errors, uses_boundary=False)

        self.effects: SteadyEffects | FilteredEffects | None = None
        if regression.groupings and not has_deviations:
            scale = regression.row_scale()
            self.effects = (
                FilteredEffects(regression.absorber, scale, error, regression.is_random, device)
                if regression.errors or regression.is_random
                else SteadyEffects(regression.absorber, scale)
            )
        self.of_effects = None
        if form.spillovers and (self.effects is not None or regression.dummy_columns):
            self.of_effects = self._projected_logdet(regression, form, device)

        sds = tensor(Priors()._sds(design.equation, has_effects=False), device)
        self.priors = {
            "coef": CoefficientPrior(torch.zeros_like(sds), sds, self.spillovers, moved(form.wide.region, device))
        }
        if regression.errors:
            flat = tensor(np.full(len(regression.errors), np.inf), device)
            positions = indices(range(len(flat)), device)
            self.priors["rho"] = CoefficientPrior(torch.zeros_like(flat), flat, positions, moved(error.region, device))

    def _projected_logdet(self, regression: Regression, form: ReducedForm, device: torch.device) -> ProjectedLogDet:
        """P projects, with the rows' weights, on the effects that are integrated out and on those written as terms."""
        scale = regression.row_scale()
        absorber = regression.absorber.under(scale)
        dummies = absorber.residualise(scale.whiten(regression.equation.x[:, list(regression.dummy_columns)]))
        probes = [torch.linalg.qr(dummies).Q]
        rows = len(dummies)
        if self.effects is not None and rows * absorber.rank <= _EXACT_CELLS:
            probes.append(torch.linalg.qr(scale.whiten(tensor(absorber.basis.matrix.toarray()))).Q)
        elif self.effects is not None:
            noise = tensor(np.random.default_rng(0).choice([-1.0, 1.0], (rows, _PROBES))) / _PROBES**0.5
            probes.append(noise - absorber.residualise(noise))
            self.notes.append(
                f"The fixed effects' prior uses {_PROBES} random probe vectors, a stochastic approximation. It moves a "
                f"spatial coefficient by about {(absorber.rank / rows / _PROBES) ** 0.5:.0e} posterior sds."
            )
        basis = torch.cat(probes, 1)
        left, right = (
            tensor(form.widened(host(side).T).T, device) for side in (scale.whiten(basis), scale.colour(basis))
        )
        return ProjectedLogDet(form.wide, left, right)

    def __call__(self, observed: bool = True) -> Tensor:
        y = self.likelihood.y[:, None]
        units = self.likelihood.units

        def variance(site: str) -> Tensor:
            return pyro.sample(site, dist.HalfCauchy(y.std())).square()[..., None, None]

        coef = pyro.sample("coef", self.priors["coef"])
        rho = pyro.sample("rho", self.priors["rho"]) if "rho" in self.priors else coef[..., :0]
        of_errors = variance("error_sd")
        of_units = None if units is None else variance("unit_sd")
        errors = Errors(
            SpatialFilter(self.error.spatial, rho, self.error), of_errors, units, of_units, self.likelihood.weights
        )
        linear = self.likelihood.x @ coef[..., torch.cat([self.slopes, self.spillovers]), None]
        outcome = AbsorbedNormal(linear, coef[..., self.spillovers], self.lag, errors, self.effects, self.of_effects)
        return pyro.sample("y", outcome, obs=y if observed else None)


def _has_deviations(regression: Regression, form: ReducedForm) -> bool:
    """Whether each unit's T − 1 orthonormal deviations remove all the fixed effects, and keep the model's form."""
    design = regression.design
    is_plain = regression.is_fixed and not regression.other_groupings and regression.has_steady_weights
    return (
        is_plain and design.is_balanced and commutes(form.spatial.matrices + regression.error_operators, design.units)
    )


def _within_logdet(regression: Regression, form: ReducedForm, device: torch.device) -> LogDet:
    """log|A| for the T − 1 orthonormal deviations, which takes the first period's rows and boundary units T − 1
    times."""
    design = regression.design
    repeats = design.periods - 1
    size = form.wide.period_sizes[0] if form.spillovers else design.units.count
    first = form.used[: design.units.count] if form.spillovers else np.arange(size)
    shorter = Filter.of([PeriodOperator([matrix.blocks[0]] * repeats) for matrix in form.wide.matrices], size * repeats)
    return LogDet(shorter, device, used=(size * np.arange(repeats)[:, None] + first).ravel())
