"""Priors of a spatial system."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from spatialpyro.arguments import checked
from spatialpyro.distributions.priors import PeriodScaling
from spatialpyro.errors import DataError, OptionError, suggestion
from spatialpyro.formulas.design.design import Design, Equation
from spatialpyro.formulas.design.groupings import period_columns
from spatialpyro.formulas.specification import FIRST_ROW, Specification
from spatialpyro.formulas.syntax.names import spelled_as
from spatialpyro.inference.latent_scale import Shrinkage, censoring_shrinkage
from spatialpyro.inference.mcmc.problem.definition import Prior
from spatialpyro.linalg.filters.filter import Filter
from spatialpyro.linalg.filters.region import Region
from spatialpyro.linalg.panel import Units
from spatialpyro.linalg.tensors import host, tensor
from spatialpyro.options import check_choice

_WEAK_SCALE = 0.1  # the default inverse-Wishart scale, as a share of the least-squares residual variance


@checked
@dataclass(frozen=True, kw_only=True)
class Priors:
    """The priors of a `SpatialSystem`. The defaults are weak and proper, and follow the units of the data.

    Coefficients are independent normals, with (λ, γ) cut to a region in which the system is stable; λ is otherwise
    flat. Σ and V are inverse Wishart. Rescaling a column rescales the results and changes nothing else. The y* of a
    class or a count is taken to have an sd of one, and a class's row of Σ is divided by its sd. The errors' ρ are flat.

    Args:
        coefficients: (mean, sd) in the data's own units, by term or by (equation, term). It overrides the sds below.
        slope_sd: The sd of a regressor's coefficient.
        intercept_sd: The sd of the intercept, which with unit effects is their mean μ.
        cross_sd: The sd of γ, another outcome's coefficient.
        variance_sd: The sd of a coefficient of the log variance.
        standardize: Whether those four sds refer to variables divided by their standard deviations. The intercept's
            is then widened to cover the variables' means.
        region: ``"stable"``: with one matrix, Γ + ωΛ has a spectral radius below 1 at each of its eigenvalues ω, and
            each |λ_g| r(W) is below 1. With several it is ``"unsigned"``: the spectral radius of
            |Γ| + diag(|λ_g| r(W_g)) is below 1. ``"paper"``: λ_g is uniform on (−1, 1), and the γ_gh are uniform on
            Σ_h |γ_gh| < 1 − |λ_g|.
        period_effects: ``"reduced"`` puts the prior of period dummies, and of the intercept beside them, on their
            reduced form: their sds are multiplied by 1 − λ. ``"structural"`` leaves the sds as they are, which among
            few units pulls λ down.
        outcome_scale: Whether a censored outcome's sd and residual variance are those of the ``"latent"`` outcome, from
            a pooled tobit, or of the ``"recorded"`` one.
        error_df: Σ's degrees of freedom; by default G + 1, which makes each correlation uniform.
        error_scale: Σ's scale in the data's own units: a G × G matrix, or a number times the identity. By default a
            tenth of each equation's residual variance, from least squares on all its terms.
        unit_df: As ``error_df``, for V.
        unit_scale: As ``error_scale``, for V.
        threshold_gap: The mean of the exponential prior on each gap between an ordered outcome's thresholds.
        student_df: The shape and rate of the gamma prior on estimated degrees of freedom, less two.

    Example:
        >>> spp.Priors(coefficients={("exports", "L(tariff)"): (-1.0, 0.5)}, unit_df=5).region
        'stable'
    """

    coefficients: Mapping[Any, tuple[float, float]] = field(default_factory=dict)
    slope_sd: float = 100.0
    intercept_sd: float = 100.0
    cross_sd: float = 5.0
    variance_sd: float = 2.0
    standardize: bool = True
    region: Literal["stable", "unsigned", "paper"] = "stable"
    period_effects: Literal["reduced", "structural"] = "reduced"
    outcome_scale: Literal["latent", "recorded"] = "latent"
    error_df: float | None = None
    error_scale: Any = None
    unit_df: float | None = None
    unit_scale: Any = None
    threshold_gap: float = 5.0
    student_df: tuple[float, float] = (2.0, 0.1)
    _is_paper: bool = field(default=False, repr=False)

    def __post_init__(self) -> None:
        check_choice("region", self.region, ("stable", "unsigned", "paper"))
        check_choice("period_effects", self.period_effects, ("reduced", "structural"))
        check_choice("outcome_scale", self.outcome_scale, ("latent", "recorded"))
        for name in ("slope_sd", "intercept_sd", "cross_sd", "variance_sd", "threshold_gap"):
            if not 0 < getattr(self, name) < np.inf:
                raise OptionError(f"{name} must be positive and finite, not {getattr(self, name)!r}.")
        if np.shape(self.student_df) != (2,) or not all(0 < value < np.inf for value in self.student_df):
            raise OptionError(f"student_df must be a positive shape and rate, not {self.student_df!r}.")
        if self.region == "paper" and self.cross_sd != Priors.cross_sd:
            raise OptionError("With region='paper', γ is uniform. Leave out cross_sd, or use region='stable'.")
        for label, prior in self.coefficients.items():
            if np.shape(prior) != (2,) or not np.isfinite(prior).all() or prior[1] <= 0:
                raise OptionError(f"The prior of {label!r} must be (mean, sd) with a positive sd, not {prior!r}.")

    @classmethod
    def paper(cls) -> Priors:
        """Eqs. 9 to 14 of Baltagi, Egger and Kesina (2017). They depend on the units of the data.

        β ~ N(0, 10¹²), μ ~ N(0, 1), and Σ⁻¹ and V⁻¹ are Wishart(I, 2), with G degrees of freedom if G > 2. Without unit
        effects there is no μ, and the intercept is one of the β.

        Example:
            >>> spp.Priors.paper().slope_sd
            1000000.0
        """
        return cls(
            slope_sd=1e6,
            intercept_sd=1.0,
            standardize=False,
            region="paper",
            period_effects="structural",
            error_scale=1.0,
            unit_scale=1.0,
            _is_paper=True,
        )

    def _former(self) -> Priors:
        """These priors as they were meant in files of formats 1 and 2."""
        region = "unsigned" if self.region == "stable" else self.region
        return replace(self, region=region, period_effects="structural", outcome_scale="recorded")

    def _resolve(self, design: Design, spatial: Filter, has_effects: bool, order: np.ndarray) -> Prior:
        """The prior as tensors, for the filter ``spatial``. ``order`` gives each coefficient its place in the
        sampler."""
        size = len(design.equations)
        if not has_effects and not self._is_paper and (self.unit_df is not None or self.unit_scale is not None):
            raise OptionError("unit_df and unit_scale need unit effects. Leave them out, or use effects='random'.")
        specification = design.specification
        discrete = [not is_own for is_own in specification.on_own_scale]
        shrinkages = _shrinkages(design) if self.outcome_scale == "latent" else [Shrinkage()] * size
        widths = np.sqrt([shrinkage.total for shrinkage in shrinkages])
        of_terms = [
            self._sds(equation, has_effects, g, discrete, widths) for g, equation in enumerate(design.equations)
        ]
        for model in design.variances:
            of_terms.append(
                self.variance_sd / (host(model.x).std(0) if self.standardize else np.ones(len(model.names)))
            )
        of_terms.append(np.ones(len(specification.first_loadings)))
        sd = np.concatenate([*of_terms, np.full(len(specification.serial) + len(specification.errors), np.inf)])
        for label, narrow in _first_row_sds(design).items():
            sd[_positions(label, specification)] = narrow
        first_spatial = len(sd) - len(specification.errors)
        mean = np.zeros(len(sd))
        is_given = np.zeros(len(sd), dtype=bool)
        for label, prior in sorted(self.coefficients.items(), key=lambda item: isinstance(item[0], tuple)):
            chosen = _positions(label, design.specification)
            if self.region == "paper" and np.isinf(sd[chosen]).any():
                raise OptionError(f"With region='paper', {label!r} is uniform. Use region='stable' to set its prior.")
            mean[chosen], sd[chosen] = prior
            is_given[chosen] = True
        region = spatial.region if self.region == "stable" else spatial.bound
        if self.region == "paper":  # |λ| < 1, and less if the weights' spectral radius exceeds 1
            region = Region(region.loadings.where(region.loadings == 0, region.loadings.clamp(min=1)), by_rows=True)

        weak = np.diag(default_scales(design, has_effects)) * [shrinkage.residual for shrinkage in shrinkages]
        default_df = max(2, size) if self._is_paper else size + 1
        components = {"error": (self.error_df, self.error_scale)}
        if has_effects:
            components["unit"] = (self.unit_df, self.unit_scale)
        dfs = []
        scales = []
        for name, (df, scale) in components.items():
            if df is not None and not df > size - 1:
                raise OptionError(f"{name}_df must exceed {size - 1} for {size} equations, not {df!r}.")
            dfs.append(float(default_df if df is None else df))
            scales.append(weak if scale is None else _scale_matrix(f"{name}_scale", scale, size))
        if (scales[0] - np.diag(scales[0].diagonal()))[discrete].any():
            raise OptionError(
                "error_scale must be diagonal in the rows of binary and ordered outcomes, whose scale is fixed."
            )
        inside = np.argsort(order)
        return Prior(
            mean=tensor(mean[inside]),
            sd=tensor(sd[inside]),
            region=region,
            df=tuple(dfs),
            scale=tensor(np.stack(scales)),
            error_mean=tensor(mean[first_spatial:]),
            error_sd=tensor(sd[first_spatial:]),
            row_mean=tensor(mean[len(order) : first_spatial]),
            row_sd=tensor(sd[len(order) : first_spatial]),
            threshold_gap=self.threshold_gap,
            student_df=self.student_df,
            scaling=_period_scaling(design, spatial, is_given, inside) if self.period_effects == "reduced" else None,
        )

    def _sds(
        self,
        equation: Equation,
        has_effects: bool,
        number: int = 0,
        discrete: Sequence[bool] = (False,),
        widths: Sequence[float] | np.ndarray = (1.0,),
    ) -> np.ndarray:
        """``widths`` has each latent outcome's sd over the recorded one's."""
        x = host(equation.x)
        y = np.array([0.0, 2.0]) if discrete[number] else host(equation.y)  # a mean and an sd of one
        x_sd = np.where(np.ptp(x, axis=0) > 0, x.std(0), np.abs(x).max(0, initial=0))
        means = x.mean(0)
        for j in equation.formula.where(lambda term: term.latent_source is not None and discrete[term.latent_source]):
            means[j] = 0.0  # the term holds y*, and not the classes' values
            x_sd[j] = 1.0
        sds = []
        for j, column in enumerate(equation.columns):
            link = column.term.link
            width = widths[number] / (1.0 if link is None else widths[link.source])
            unit = width * y.std() / x_sd[j] if self.standardize else 1.0
            if column.term.is_endogenous:
                feedback = column.term.feedback
                is_own_lag = column.term.form.matrices and (feedback is None or feedback.source == number)
                sds.append(np.inf if is_own_lag or self.region == "paper" else self.cross_sd * unit)
            elif not column.term.is_intercept or (self._is_paper and not has_effects):
                sds.append(self.slope_sd * unit)
            else:
                offset = np.sqrt((y.mean() / y.std()) ** 2 + np.square(means / x_sd).sum())
                sds.append(self.intercept_sd * unit * (offset if self.standardize else 1.0))
        return np.array(sds)

    def _describe(self) -> str:
        plain = replace(self, error_scale=repr(self.error_scale), unit_scale=repr(self.unit_scale))
        known = {"default": Priors(), "the paper's": Priors.paper()}
        for name, priors in known.items():
            if plain == replace(priors, error_scale=repr(priors.error_scale), unit_scale=repr(priors.unit_scale)):
                return name
        return "set by the user"


def _shrinkages(design: Design) -> list[Shrinkage]:
    """What its limits do to each outcome."""
    observed = design.observations.take(design.extended.used)
    sides = np.isinf(observed.upper).astype(float) - np.isinf(observed.lower)
    shrinkages = []
    for g, equation in enumerate(design.equations):
        known = equation.take(np.flatnonzero(~observed.is_missing[:, g]))
        if not design.specification.on_own_scale[g]:
            shrinkages.append(Shrinkage())
        else:
            shrinkages.append(censoring_shrinkage(host(known.y), host(known.x), sides[~observed.is_missing[:, g], g]))
    return shrinkages


def _first_row_sds(design: Design) -> dict[tuple[str, str], float]:
    """By (outcome, term), for the first rows of a binary or ordered outcome with a latent lag.

    Classes hardly tell those rows' scale. Wide priors would have most of their mass where it is large, and so pull the
    lag's coefficient towards zero.
    """
    specification = design.specification
    is_first = design.previous_rows() < 0 if specification.first_rows else None
    sds: dict[tuple[str, str], float] = {}
    for outcome, equation in zip(specification.outcomes, design.equations, strict=True):
        if outcome not in specification.first_rows or outcome not in specification.classes:
            continue
        x = host(equation.x)[is_first]
        slopes = [j for j in equation.formula.where(lambda term: FIRST_ROW in term.data_columns) if np.ptp(x[:, j])]
        sds |= {(outcome, equation.names[j]): 1 / x[:, j].std() for j in slopes}
        offsets = x[:, slopes].mean(0) / x[:, slopes].std(0)
        if FIRST_ROW in equation.names:  # period dummies may have taken its place
            sds[outcome, FIRST_ROW] = float(np.sqrt(1 + offsets @ offsets))
        sds[outcome, f"log_variance[{FIRST_ROW}]"] = 1.0
    return sds


def _period_scaling(design: Design, spatial: Filter, is_given: np.ndarray, inside: np.ndarray) -> PeriodScaling | None:
    """For the period effects whose prior is not given. ``inside`` lists the coefficients in the sampler's order."""
    members = np.zeros((len(inside), spatial.equations))
    start = 0
    for g, equation in enumerate(design.equations):
        members[[start + j for j in period_columns(design, g) if not is_given[start + j]], g] = 1.0
        start += len(equation.columns)
    row_sums = host(spatial.bound.loadings).copy()
    for j, link in enumerate(spatial.links):
        if link.operator is not None:
            row_sums[j] = np.clip(link.operator.apply_host(np.ones(spatial.rows)).mean(), -row_sums[j], row_sums[j])
    row_sums *= np.outer(members.any(0), members.any(0))
    return PeriodScaling(tensor(members[inside]), tensor(row_sums)) if row_sums.any() else None


def _positions(label: Any, specification: Specification) -> list[int]:
    """The coefficients that a term, or an (equation, term), names."""
    outcome, term = label if isinstance(label, tuple) and len(label) == 2 else (None, label)
    outcome = spelled_as(outcome, specification.outcomes) or outcome
    chosen = []
    start = 0
    for g, equation in enumerate(specification.equations):
        if outcome in (None, equation.outcome):
            chosen += [start + j for j in specification.named(term, g)]
        start += len(equation.columns)
    for position, (erring, name) in enumerate(specification.error_labels, start):
        if name == term and outcome in (None, erring):
            chosen.append(position)
    if not chosen:
        known = [f"{equation.outcome}: {name}" for equation in specification.equations for name in equation.names]
        raise OptionError(f"The priors name {label!r}, which is no coefficient. {suggestion(label, known)}")
    return chosen


def _scale_matrix(name: str, scale: Any, size: int) -> np.ndarray:
    matrix = np.asarray(scale, dtype=float)
    matrix = matrix * np.eye(size) if matrix.ndim == 0 else matrix
    if matrix.shape != (size, size) or not np.allclose(matrix, matrix.T) or np.linalg.eigvalsh(matrix)[0] <= 0:
        raise OptionError(f"{name} must be a positive number, or a symmetric positive definite {size} × {size} matrix.")
    return matrix


def default_scales(design: Design, has_effects: bool, exogenous_only: bool = False) -> list[float]:
    """The diagonal of the default scale of Σ and V. Checkpoints of format 1 had it from the ``exogenous_only``."""
    scales = []
    for equation, is_missing in zip(
        design.equations, design.observations.is_missing[design.extended.used].T, strict=True
    ):
        if exogenous_only:
            equation = equation.select(equation.formula.where(lambda term: not term.is_endogenous))
        known = np.flatnonzero(~is_missing)
        # Errors that persist vary little within a unit, and a scale from there would press V towards zero.
        is_within = has_effects and equation.outcome not in design.specification.serial
        units = Units.from_codes(design.units.codes[known].unique(return_inverse=True)[1]) if is_within else None
        is_discrete = equation.outcome in (*design.specification.classes, *design.specification.counts)
        scales.append(_WEAK_SCALE * (1.0 if is_discrete else _residual_variance(equation.take(known), units)))
    return scales


def _residual_variance(equation: Equation, units: Units | None) -> float:
    """Of least squares; within units if enough of them are seen twice."""
    y = equation.y[:, None]
    x = equation.x / equation.x.norm(dim=0)
    rows = len(y)
    if units is not None and rows - units.count >= 2 * x.shape[1] + 5 and units.within(y).std() > 1e-9 * y.std():
        y = units.within(y)
        x = units.within(x)
        rows -= units.count
    fitted = host(x) @ np.linalg.lstsq(host(x), host(y), rcond=1e-10)[0] if x.shape[1] else 0.0
    variance = float(np.square(host(y) - fitted).sum() / rows)
    if variance <= 1e-14 * float(equation.y.var()):
        raise DataError(f"{equation.outcome} is an exact function of its regressors. Remove the term that repeats it.")
    return variance
