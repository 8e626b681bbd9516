"""A regression's Gaussian likelihood as a Pyro model."""

from __future__ import annotations

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from spatialpyro.distributions.priors import CoefficientPrior
from spatialpyro.distributions.spatial import FilteredNormal
from spatialpyro.errors import DataError, OptionError
from spatialpyro.fitted.reduced_form import ReducedForm
from spatialpyro.inference.likelihood.closed_form import Likelihood
from spatialpyro.linalg.filters.filter import Filter
from spatialpyro.linalg.logdet.determinant import LogDet
from spatialpyro.linalg.operators.base import PeriodOperator
from spatialpyro.linalg.panel import commutes
from spatialpyro.linalg.tensors import indices, moved, tensor
from spatialpyro.models.priors import Priors
from spatialpyro.models.regression.problem import Regression
from spatialpyro.models.regression.qml_model import likelihood_form
from spatialpyro.models.warnings import unknown_error_warning
from spatialpyro.structure.errors.model import Errors
from spatialpyro.structure.errors.spatial import SpatialFilter


class PyroRegression:
    """See `SpatialRegression.model`."""

    def __init__(self, regression: Regression, device: torch.device) -> None:
        if regression.row_weights is not None and (
            regression.is_random or (regression.is_fixed and not regression.has_steady_weights)
        ):
            raise OptionError(
                "The Pyro model takes row weights without unit effects, or with fixed ones if they are constant within "
                "units. Use fit('qml')."
            )
        if regression.other_groupings:
            raise OptionError(
                "The Pyro model absorbs the units' effects only. Write the others as terms, such as C(year) or "
                "C(unit):t."
            )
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
        self.lag = (
            _within_logdet(regression, form, device) if regression.is_fixed else LogDet(form.wide, device, form.used)
        )
        self.likelihood = likelihood.without_fixed_effects(design.periods) if regression.is_fixed else likelihood
        self.error = LogDet(self.likelihood.error, device)
        unknown_error_warning(design, regression.errors, uses_boundary=False)

        sds = tensor(Priors()._sds(design.equation, has_effects=False), device)
        self.priors = {
            "coef": CoefficientPrior(torch.zeros_like(sds), sds, self.spillovers, moved(form.wide.region, device))
        }
        if regression.errors:
            flat = tensor(np.full(len(regression.errors), np.inf), device)
            positions = indices(range(len(flat)), device)
            self.priors["rho"] = CoefficientPrior(torch.zeros_like(flat), flat, positions, moved(error.region, device))

    def __call__(self, observed: bool) -> Tensor:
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
        outcome = FilteredNormal(linear, coef[..., self.spillovers], self.lag, errors)
        return pyro.sample("y", outcome, obs=y if observed else None)


def _within_logdet(regression: Regression, form: ReducedForm, device: torch.device) -> LogDet:
    """log|A| for the T − 1 orthonormal deviations, which takes the first period's rows and boundary units T − 1
    times."""
    design = regression.design
    if not design.is_balanced or not commutes(form.spatial.matrices + regression.error_operators, design.units):
        raise DataError(
            "The Pyro model with fixed effects needs a balanced panel, and weights among its rows that do not change "
            "by period. Use neighbours='sample', effects='random', or panel.balanced()."
        )
    repeats = design.periods - 1
    size = form.wide.period_sizes[0] if form.spillovers else design.units.count
    first = form.used[: design.units.count] if form.spillovers else np.arange(size)
    shorter = Filter.of([PeriodOperator([matrix.blocks[0]] * repeats) for matrix in form.wide.matrices], size * repeats)
    return LogDet(shorter, device, used=(size * np.arange(repeats)[:, None] + first).ravel())
