"""Spatial autoregressive normal distributions."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar, Literal

import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor

from spatialpyro.distributions.parameters import as_outcome, as_tensors, row_weights, warn_if_by_row
from spatialpyro.errors import SpatialError, WeightsError
from spatialpyro.explanations import explained
from spatialpyro.linalg.filters.filter import Filter, Link
from spatialpyro.linalg.logdet.determinant import LogDet
from spatialpyro.linalg.operators.base import Operator
from spatialpyro.linalg.panel import Units
from spatialpyro.options import check_choice
from spatialpyro.structure.errors.model import Errors
from spatialpyro.structure.errors.spatial import SpatialFilter

Form = Literal["lag", "error"]


@explained
class FilteredNormal(TorchDistribution):
    """L(φ) y = loc + u (the lag form), or L(φ)(y − loc) = u (the error form), for any filter and any ``errors`` u."""

    arg_constraints: ClassVar[dict[str, Any]] = {}  # type: ignore[misc]
    support = constraints.independent(constraints.real, 2)
    has_rsample = True

    def __init__(
        self,
        loc: Tensor,
        coefficients: Tensor,
        logdet: LogDet,
        errors: Errors,
        form: Form = "lag",
        validate_args: bool | None = False,
    ) -> None:
        self.loc = loc
        self.coefficients = coefficients
        self.logdet = logdet
        self.spatial = logdet.spatial
        self.errors = errors
        self.form = form
        batch = torch.broadcast_shapes(loc.shape[:-2], coefficients.shape[:-1], errors.batch_shape)
        super().__init__(batch, torch.Size((self.spatial.rows, self.spatial.equations)), validate_args=validate_args)

    def expand(self, batch_shape: Any, _instance: Any = None) -> Any:
        expanded = copy.copy(self)
        expanded._batch_shape = torch.broadcast_shapes(self.batch_shape, batch_shape)
        return expanded

    def _errors_log_prob(self, residuals: Tensor) -> Tensor:
        return self.errors.log_prob(residuals)

    def log_prob(self, value: Tensor) -> Tensor:
        value = as_outcome(value, self.loc)
        if self._validate_args:
            self._validate_sample(value)
        stable = self.spatial.region.contains(self.coefficients)
        coefficients = torch.where(stable[..., None], self.coefficients, 0.0)
        if self.form == "lag":
            errors = self.spatial.apply(coefficients, value) - self.loc
        else:
            errors = self.spatial.apply(coefficients, value - self.loc)
        density = self._errors_log_prob(errors) + self.logdet(coefficients)
        density = torch.where(stable, density, -math.inf)
        return density.expand(torch.broadcast_shapes(density.shape, self.batch_shape))

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        if not torch.as_tensor(self.errors.components.logdet()).isfinite().all():
            raise SpatialError("The errors' covariance is not positive definite. Give it a prior on such matrices.")
        shape = self._extended_shape(torch.Size(sample_shape))
        return self._reduced_form(self.errors.colour(torch.randn(shape, dtype=self.loc.dtype, device=self.loc.device)))

    @property
    def mean(self) -> Tensor:
        return self._reduced_form(self.loc.new_zeros((*self.batch_shape, self.spatial.rows, self.spatial.equations)))

    def _reduced_form(self, errors: Tensor) -> Tensor:
        if not self.spatial.region.contains(self.coefficients).all():
            raise SpatialError("The spatial coefficients are outside the stable region. Bound their prior to it.")
        if self.form == "lag":
            return self.spatial.solve(self.coefficients, self.loc + errors)
        return self.loc + self.spatial.solve(self.coefficients, errors)


@explained
class SpatialSystemNormal(FilteredNormal):
    """G outcomes with y_g = Σ_h Γ_gh y_h + ρ_g W_g y_g + loc_g + α_g + ν_g. The event shape is (n, G).

    This is eq. 7 of Baltagi, Egger and Kesina (2017), with the unit effects α integrated out. ``log_prob`` is −∞
    outside the stable region. With one matrix, that is where Γ + ω diag(ρ) has a spectral radius below 1 at each
    eigenvalue ω; with several, where |Γ| + diag(|ρ_g| r(W_g)) has.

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
        row_scale: (..., n), a factor on the standard deviations of ν in each row.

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
        row_scale: Any = None,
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
        self.units = _grouping(units, unit_covariance, operators[0].n, loc.device)
        self.covariance = covariance
        self.unit_covariance = None if unit_covariance is None else unit_covariance.to(loc)
        self._row_weights = row_weights(row_scale, (operators[0].n,), loc)
        self._no_filter = Filter([], operators[0].n, equations)
        self._warn_of_batches(loc, rho, operators[0])
        super().__init__(loc, coefficients, logdet, self._errors_of_type(loc), form, validate_args)

    def _warn_of_batches(self, loc: Tensor, rho: Tensor, weights: Operator) -> None:
        lengths = {weights.n, weights.blocks[0].n, self.units.count if self.units else 0}
        check = partial(warn_if_by_row, of_loc=loc.shape[:-2], lengths=lengths)
        check("The errors' scale", self.covariance.shape[:-2], cure="For a scale in each row, use row_scale=.")
        check("rho", rho.shape[:-1], cure="For a coefficient by unit, use HeterogeneousSpatialNormal.")
        if self.unit_covariance is not None:
            check("The unit effects' scale", self.unit_covariance.shape[:-2], cure="Give all units the same one.")

    def _errors_of_type(self, like: Tensor) -> Errors:
        of_units = None if self.unit_covariance is None else self.unit_covariance.to(like)
        spatial = SpatialFilter(self._no_filter, like.new_zeros(0))
        weights = None if self._row_weights is None else self._row_weights.to(like)
        return Errors(spatial, self.covariance.to(like), self.units, of_units, weights)

    def _errors_log_prob(self, residuals: Tensor) -> Tensor:
        errors = self.errors if residuals.dtype == self.loc.dtype else self._errors_of_type(residuals)
        return errors.log_prob(residuals)


def _grouping(units: Any, unit_covariance: Tensor | None, rows: int, device: torch.device) -> Units | None:
    if (units is None) != (unit_covariance is None):
        raise SpatialError("Unit effects need both their variance and units=, the unit of each row.")
    if units is None:
        return None
    codes = units.to(device) if isinstance(units, Tensor) else torch.tensor(units, device=device)
    if codes.shape != (rows,):
        raise SpatialError(f"units must have one entry for each of the {rows} rows, not shape {tuple(codes.shape)}.")
    return Units.from_codes(codes.unique(return_inverse=True)[1])


@explained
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
        row_scale: (..., n), a factor on ``scale`` in each row. ``scale`` itself has the batch shape.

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
        row_scale: Any = None,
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
            row_scale=row_scale,
            validate_args=validate_args,
        )
        super().__init__(self._system.batch_shape, self._system.event_shape[:1], validate_args=validate_args)

    def expand(self, batch_shape: Any, _instance: Any = None) -> SpatialNormal:
        expanded = copy.copy(self)
        expanded._system = self._system.expand(batch_shape)
        expanded._batch_shape = expanded._system.batch_shape
        return expanded

    def log_prob(self, value: Tensor) -> Tensor:
        return self._system.log_prob(as_outcome(value, self.loc)[..., None])

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        return self._system.rsample(sample_shape)[..., 0]

    @property
    def mean(self) -> Tensor:
        return self._system.mean[..., 0]
