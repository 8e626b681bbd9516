"""Spatial autoregressive normal distributions."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from typing import Any, ClassVar, Literal

import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor

from spatialpyro.distributions.parameters import as_tensors
from spatialpyro.distributions.priors import half_logdet, safe_cholesky
from spatialpyro.errors import SpatialError, WeightsError
from spatialpyro.linalg.filters.filter import Filter, Link
from spatialpyro.linalg.logdet.determinant import LogDet
from spatialpyro.linalg.operators.base import Operator
from spatialpyro.linalg.panel import Units
from spatialpyro.options import check_choice

Form = Literal["lag", "error"]


def component_log_prob(
    errors: Tensor, covariance: Tensor, unit_covariance: Tensor | None, units: Units | None
) -> Tensor:
    """The log density of errors α_i + ν_it of shape (..., n, G), with α ~ N(0, V) and ν ~ N(0, Σ)."""
    rows, equations = errors.shape[-2:]
    root, valid = safe_cholesky(covariance)
    within = errors if units is None else units.within(errors)
    value = -0.5 * torch.linalg.solve_triangular(root, within.mT, upper=False).square().sum((-2, -1))
    value = value - (rows - (0 if units is None else units.count)) * half_logdet(root)
    if units is not None and unit_covariance is not None:
        sizes, group, counts = units.sizes.to(errors.dtype).unique(return_inverse=True, return_counts=True)
        roots, each = safe_cholesky(
            covariance[..., None, :, :] + sizes[:, None, None] * unit_covariance[..., None, :, :]
        )
        means = units.means(errors) * sizes[group, None].sqrt()
        scatter = errors.new_zeros((*errors.shape[:-2], len(sizes), equations, equations))
        scatter = scatter.index_add(-3, group, means[..., :, None] * means[..., None, :])
        value = value - 0.5 * torch.cholesky_solve(scatter, roots).diagonal(dim1=-2, dim2=-1).sum((-2, -1))
        value = value - half_logdet(roots) @ counts.to(errors.dtype)
        valid = valid & each.all(-1)
    return torch.where(valid, value - 0.5 * rows * equations * math.log(2 * math.pi), -math.inf)


def weighted_log_prob(
    errors: Tensor, covariance: Tensor, unit_covariance: Tensor | None, units: Units | None, weights: Tensor
) -> Tensor:
    """The same if each row's ν has the covariance Σ/w, for (..., n) ``weights``."""
    equations = errors.shape[-1]
    weights = weights[..., None]
    constant = equations / 2 * weights.log().sum((-2, -1))
    if units is None or unit_covariance is None:
        return component_log_prob(errors * weights.sqrt(), covariance, None, None) + constant
    totals = units.sums(weights)
    means = units.sums(errors * weights) / totals
    within = component_log_prob((errors - units.expand(means)) * weights.sqrt(), covariance, None, None)
    # The unit means have the covariance Σ + τV over their total weight τ, in the place of Σ.
    roots, valid = safe_cholesky(covariance[..., None, :, :] + totals[..., None] * unit_covariance[..., None, :, :])
    whitened = torch.linalg.solve_triangular(roots, (means * totals.sqrt())[..., None], upper=False)
    between = -0.5 * whitened.square().sum((-3, -2, -1)) - half_logdet(roots).sum(-1)
    return torch.where(
        valid.all(-1), within + between + units.count * half_logdet(safe_cholesky(covariance)[0]) + constant, -math.inf
    )


class FilteredNormal(TorchDistribution):
    """L(φ) y = loc + errors (the lag form), or L(φ)(y − loc) = errors (the error form), for any filter."""

    arg_constraints: ClassVar[dict[str, Any]] = {}  # type: ignore[misc]
    support = constraints.independent(constraints.real, 2)
    has_rsample = True

    def __init__(
        self,
        loc: Tensor,
        coefficients: Tensor,
        covariance: Tensor,
        logdet: LogDet,
        form: Form = "lag",
        unit_covariance: Tensor | None = None,
        units: Units | None = None,
        validate_args: bool | None = None,
        row_weights: Tensor | None = None,
    ) -> None:
        self.row_weights = row_weights
        self.loc = loc
        self.coefficients = coefficients
        self.covariance = covariance
        self.unit_covariance = unit_covariance
        self.logdet = logdet
        self.spatial = logdet.spatial
        self.form = form
        self.units = units
        shapes = [
            loc.shape[:-2],
            coefficients.shape[:-1],
            covariance.shape[:-2],
            () if row_weights is None else row_weights.shape[:-1],
        ]
        batch = torch.broadcast_shapes(*shapes, () if unit_covariance is None else unit_covariance.shape[:-2])
        super().__init__(batch, torch.Size((self.spatial.rows, self.spatial.equations)), validate_args=validate_args)

    def expand(self, batch_shape: Any, _instance: Any = None) -> Any:
        expanded = copy.copy(self)
        expanded._batch_shape = torch.broadcast_shapes(self.batch_shape, batch_shape)
        return expanded

    def log_prob(self, value: Tensor) -> Tensor:
        if self._validate_args:
            self._validate_sample(value)
        stable = self.spatial.region.contains(self.coefficients)
        coefficients = torch.where(stable[..., None], self.coefficients, 0.0)
        if self.form == "lag":
            errors = self.spatial.apply(coefficients, value) - self.loc
        else:
            errors = self.spatial.apply(coefficients, value - self.loc)
        covariance = self.covariance.to(errors)
        of_units = None if self.unit_covariance is None else self.unit_covariance.to(errors)
        if self.row_weights is None:
            density = component_log_prob(errors, covariance, of_units, self.units)
        else:
            density = weighted_log_prob(errors, covariance, of_units, self.units, self.row_weights)
        density = torch.where(stable, density + self.logdet(coefficients), -math.inf)
        return density.expand(torch.broadcast_shapes(density.shape, self.batch_shape))

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        shape = torch.Size(sample_shape) + self.batch_shape

        def normal(rows: int, covariance: Tensor) -> Tensor:
            noise = torch.randn((*shape, rows, self.spatial.equations), dtype=self.loc.dtype, device=self.loc.device)
            return noise @ torch.linalg.cholesky(covariance).mT

        errors = normal(self.spatial.rows, self.covariance)
        if self.row_weights is not None:
            errors = errors / self.row_weights[..., None].sqrt()
        if self.units is not None and self.unit_covariance is not None:
            errors = errors + self.units.expand(normal(self.units.count, self.unit_covariance))
        return self._reduced_form(errors)

    @property
    def mean(self) -> Tensor:
        return self._reduced_form(self.loc.new_zeros((*self.batch_shape, self.spatial.rows, self.spatial.equations)))

    def _reduced_form(self, errors: Tensor) -> Tensor:
        if not self.spatial.region.contains(self.coefficients).all():
            raise SpatialError("The spatial coefficients are outside the stable region. Bound their prior to it.")
        if self.form == "lag":
            return self.spatial.solve(self.coefficients, self.loc + errors)
        return self.loc + self.spatial.solve(self.coefficients, errors)


class ErrorFiltered(TorchDistribution):
    """L(φ) y = loc + u, where u follows ``errors``: a lag and a spatial error together."""

    arg_constraints: ClassVar[dict[str, Any]] = {}  # type: ignore[misc]
    support = constraints.independent(constraints.real, 2)
    has_rsample = True

    def __init__(self, loc: Tensor, coefficients: Tensor, logdet: LogDet, errors: FilteredNormal) -> None:
        self.loc = loc
        self.coefficients = coefficients
        self.logdet = logdet
        self.errors = errors.expand(torch.broadcast_shapes(loc.shape[:-2], coefficients.shape[:-1], errors.batch_shape))
        super().__init__(self.errors.batch_shape, errors.event_shape, validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> ErrorFiltered:
        return ErrorFiltered(self.loc, self.coefficients, self.logdet, self.errors.expand(batch_shape))

    def log_prob(self, value: Tensor) -> Tensor:
        residuals = self.logdet.spatial.apply(self.coefficients, value) - self.loc
        return self.errors.log_prob(residuals) + self.logdet(self.coefficients)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        return self.logdet.spatial.solve(self.coefficients, self.loc + self.errors.rsample(sample_shape))


class SpatialSystemNormal(FilteredNormal):
    """G outcomes with y_g = Σ_h Γ_gh y_h + ρ_g W_g y_g + loc_g + α_g + ν_g. The event shape is (n, G).

    This is eq. 7 of Baltagi, Egger and Kesina (2017), with the unit effects α integrated out. ``log_prob`` is −∞
    outside the stable region, where the spectral radius of |Γ| + diag(|ρ_g| r(W_g)) is 1 or more.

    Args:
        loc: (..., n, G), usually Xβ.
        rho: (..., G), the spatial coefficients.
        covariance: (..., G, G), the covariance Σ of ν across equations.
        weights: ``Weights.operator(panel)``, or one for each equation. Make it once, outside the model: it keeps
            the work that log-determinants share.
        feedback: (..., G, G), the matrix Γ. Its diagonal must be zero.
        form: With ``"error"`` the system holds for y − loc, with no other mean.
        unit_covariance: (..., G, G), the covariance V of the unit effects.
        units: (n,), each row's unit as an integer; required with ``unit_covariance``.

    Example:
        >>> W = spp.weights.ring(6).operator()
        >>> spp.distributions.SpatialSystemNormal(torch.zeros(6, 2), 0.4, torch.eye(2), W).event_shape
        torch.Size([6, 2])
    """

    def __init__(
        self,
        loc: Tensor,
        rho: Any,
        covariance: Tensor,
        weights: Operator | Sequence[Operator],
        *,
        feedback: Tensor | None = None,
        form: Form = "lag",
        unit_covariance: Tensor | None = None,
        units: Any = None,
        validate_args: bool | None = None,
    ) -> None:
        check_choice("form", form, ("lag", "error"))
        loc, rho, covariance, *_ = as_tensors(loc, rho, covariance, feedback if feedback is not None else 0.0)
        equations = covariance.shape[-1]
        operators = tuple(weights) if isinstance(weights, Sequence) else (weights,) * equations
        if len(operators) != equations or not all(isinstance(operator, Operator) for operator in operators):
            raise WeightsError(f"weights must be W.operator(panel), or a list of {equations} such operators.")
        if loc.ndim < 2 or loc.shape[-2] not in (1, operators[0].n) or loc.shape[-1] not in (1, equations):
            raise SpatialError(f"loc must have {operators[0].n} rows, as the weights do, for {equations} equations.")
        coefficients = rho.expand(*rho.shape[:-1], equations)
        pairs = [] if feedback is None else [(g, h) for g in range(equations) for h in range(equations) if g != h]
        if feedback is not None:
            if feedback.diagonal(dim1=-2, dim2=-1).any():
                raise SpatialError("feedback must have a zero diagonal: an outcome cannot explain itself.")
            parts = [*coefficients.unbind(-1), *(feedback[..., g, h].to(loc) for g, h in pairs)]
            coefficients = torch.stack(torch.broadcast_tensors(*parts), -1)

        def prepare() -> LogDet:
            links = [*(Link(g, g, operator) for g, operator in enumerate(operators)), *(Link(g, h) for g, h in pairs)]
            return LogDet(Filter(links, operators[0].n, equations), loc.device)

        logdet = operators[0].cached((operators, len(pairs), loc.device), prepare)
        grouping = _grouping(units, unit_covariance, operators[0].n, loc.device)
        unit_covariance = None if unit_covariance is None else unit_covariance.to(loc)
        super().__init__(loc, coefficients, covariance, logdet, form, unit_covariance, grouping, validate_args)


def _grouping(units: Any, unit_covariance: Tensor | None, rows: int, device: torch.device) -> Units | None:
    if (units is None) != (unit_covariance is None):
        raise SpatialError("Unit effects need both their spread and units=, the unit of each row.")
    if units is None:
        return None
    codes = units.to(device) if isinstance(units, Tensor) else torch.tensor(units, device=device)
    if codes.shape != (rows,):
        raise SpatialError(f"units must have one entry for each of the {rows} rows, not shape {tuple(codes.shape)}.")
    return Units.from_codes(codes.unique(return_inverse=True)[1])


class SpatialNormal(TorchDistribution):
    """y = ρWy + loc + ε (the lag form), or y = loc + u with u = ρWu + ε (the error form). The event shape is (n,).

    ``log_prob`` is −∞ unless |ρ| r(W) < 1, where the spectral radius r(W) is 1 for row-normalised weights.

    Args:
        loc: (..., n), usually Xβ.
        rho: (...), the spatial coefficient.
        scale: (...), the standard deviation of ε.
        weights: ``Weights.operator(panel)``. Make it once, outside the model.
        form: ``"lag"`` or ``"error"``.
        unit_scale: (...), the standard deviation of a unit effect that is added to ε and integrated out.
        units: (n,), each row's unit as an integer; required with ``unit_scale``.

    Example:
        >>> W = spp.weights.ring(6).operator()
        >>> spp.distributions.SpatialNormal(torch.ones(6), 0.5, 1.0, W).mean
        tensor([2., 2., 2., 2., 2., 2.])
    """

    arg_constraints: ClassVar[dict[str, Any]] = {"scale": constraints.positive}  # type: ignore[misc]
    support = constraints.real_vector
    has_rsample = True

    def __init__(
        self,
        loc: Any,
        rho: Any,
        scale: Any,
        weights: Operator,
        *,
        form: Form = "lag",
        unit_scale: Any = None,
        units: Any = None,
        validate_args: bool | None = None,
    ) -> None:
        self.loc, self.rho, self.scale, spread = as_tensors(loc, rho, scale, 0.0 if unit_scale is None else unit_scale)
        self._system = SpatialSystemNormal(
            torch.atleast_1d(self.loc)[..., None],
            self.rho[..., None],
            self.scale.square()[..., None, None],
            weights,
            form=form,
            unit_covariance=None if unit_scale is None else spread.square()[..., None, None],
            units=units,
            validate_args=validate_args,
        )
        super().__init__(self._system.batch_shape, self._system.event_shape[:1], validate_args=validate_args)

    def expand(self, batch_shape: Any, _instance: Any = None) -> SpatialNormal:
        expanded = copy.copy(self)
        expanded._system = self._system.expand(batch_shape)
        expanded._batch_shape = expanded._system.batch_shape
        return expanded

    def log_prob(self, value: Tensor) -> Tensor:
        return self._system.log_prob(value[..., None])

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        return self._system.rsample(sample_shape)[..., 0]

    @property
    def mean(self) -> Tensor:
        return self._system.mean[..., 0]
