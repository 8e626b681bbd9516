"""One equation with any number of spatial lags and spatial errors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Literal

import pandas as pd
import torch
from torch import Tensor

from spatialpyro.arguments import checked
from spatialpyro.errors import SpatialError, muted
from spatialpyro.formulas.sample.neighbours import WeightsArgument
from spatialpyro.formulas.sample.selection import Subset
from spatialpyro.inference.mcmc.nuts import NutsJob
from spatialpyro.inference.streams import resolve_seed
from spatialpyro.linalg.tensors import CPU, host, resolve_device
from spatialpyro.models.draws import Draws, Source, check_run, read_draws, sample_by_nuts
from spatialpyro.models.equation import EquationFit, dependence_follow_up, equation_results, error_matrices
from spatialpyro.models.regression.checks import with_checks
from spatialpyro.models.regression.covariance import Covariance
from spatialpyro.models.regression.factors.choice import check_factors, with_factors
from spatialpyro.models.regression.factors.mirror import with_mirror
from spatialpyro.models.regression.gm import check_gm, fit_gm
from spatialpyro.models.regression.posterior import (
    LikelihoodFit,
    as_system,
    regression_posterior,
    sample_as_system,
    start_of,
)
from spatialpyro.models.regression.problem import Effects, Options, Regression, Request, prepare
from spatialpyro.models.regression.pyro_model import PyroRegression
from spatialpyro.models.regression.qml import check_qml, fit_qml
from spatialpyro.models.warnings import dynamic_columns, island_rows, island_warning
from spatialpyro.options import as_list, check_choice
from spatialpyro.progress import showing, uninterrupted
from spatialpyro.results.convergence import arviz
from spatialpyro.results.regression.results import RegressionResults
from spatialpyro.results.sampled.regression import RegressionPosterior
from spatialpyro.tables.panel import Panel

_NUTS_WARMUP = 100
_OF_POSTERIORS = ("durbin", "dependence")  # the later tests that need no maximum of the likelihood
_PLAIN_QML = Options(
    is_likelihood=True,
    heteroskedastic=False,
    weighting="optimal",
    iv="2sls",
    fgls="cochrane-orcutt",
    bias_correction=True,
    covariance=Covariance("unadjusted"),
    device=CPU,
)


@checked
class SpatialRegression:
    """y = Σ_r λ_r W_r y + Xβ + u, with u = Σ_m ρ_m M_m u + ε, for cross-sections and unbalanced panels.

    Fixed effects add an intercept per unit, period or group to the equation. Random effects make ε = μ_i + ν_it. It
    covers Badinger and Egger (2008), He, Chen and Schramm (2016), and the classic lag, error and Durbin models.

    Args:
        formula: Such as ``"y ~ W(y) + W(y):urban + x + W(x) + C(year)"``.
        weights: One matrix, named ``W``; a dict of them by name; or None.
        error: The name of the spatial error's matrix, or a list of names.
        effects: ``"none"``; ``"fixed"`` or ``"random"`` for the units; ``"time"``; or ``"twoway"`` for fixed effects of
            both.
        endogenous: Other endogenous terms. Their spatial lags, functions and interactions are endogenous too.
        instruments: Terms that instrument them. Spatial instruments are built from these and the regressors.
        absorb: Other fixed effects, as columns or their interactions, such as ``["region:year"]``.
        row_weights: A column or an expression w, such as a population. A row's innovation has the variance σ²/w.
        trends: Absorb a linear trend for each unit, beside its fixed effect.
        factors: The number of common factors, which are shocks that strike the units unequally; or ``"auto"``.
        whiten_factors: Find the factors in residuals that are freed of their memory and of unequal variances.

    Example:
        >>> data = spp.datasets.columbus()
        >>> fit = spp.SpatialRegression("CRIME ~ W(CRIME) + INC", data.panel, data.weights).fit("qml")
        >>> fit.params.round(2).to_dict()
        {'Intercept': 41.93, 'W(CRIME)': 0.42, 'INC': -1.49}
    """

    def __init__(
        self,
        formula: str,
        panel: Panel,
        weights: WeightsArgument = None,
        *,
        error: str | Sequence[str] | None = None,
        effects: Effects = "none",
        endogenous: str | Sequence[str] | None = None,
        instruments: str | Sequence[str] | None = None,
        absorb: str | Sequence[str] | None = None,
        neighbours: Literal["all", "sample"] = "all",
        subset: Subset = None,
        row_weights: str | None = None,
        trends: bool = False,
        factors: int | Literal["auto"] = 0,
        whiten_factors: bool = False,
    ) -> None:
        check_choice("effects", effects, ("none", "fixed", "random", "time", "twoway"))
        check_choice("trends", trends, (False, True))
        self._request = Request(
            formula=formula,
            panel=panel,
            weights=weights,
            errors=error_matrices(error),
            effects=effects,
            absorb=as_list(absorb),
            endogenous=as_list(endogenous),
            instruments=as_list(instruments),
            neighbours=neighbours,
            row_weights=row_weights,
            trends=trends,
        )
        self._regression = prepare(self._request, subset)
        self._subset = subset
        self._factors = factors
        self._whitens_factors = whiten_factors
        check_factors(self._regression, factors, whiten_factors)

    def __repr__(self) -> str:
        return f"<SpatialRegression: {self._request.formula}, {self._regression.design.nobs:,} rows>"

    def fit(
        self,
        method: Literal["gm", "qml"] = "gm",
        *,
        heteroskedastic: bool = False,
        weighting: Literal["optimal", "identity"] = "optimal",
        iv: Literal["2sls", "gmm", "optimal"] | None = "2sls",
        cov: Literal["unadjusted", "robust", "cluster", "bootstrap", "conley", "driscoll-kraay"] | None = None,
        fgls: Literal["cochrane-orcutt", "residual"] | None = "cochrane-orcutt",
        cluster: str | Sequence[str] | None = None,
        conley: Mapping[str, Any] | None = None,
        lags: int | None = None,
        draws: int = 500,
        seed: int | None = 0,
        executor: Any = None,
        bias_correction: bool = True,
        device: str = "cpu",
        progress: bool | None = None,
    ) -> RegressionResults:
        """Estimate by instruments and generalised moments (``"gm"``), or by quasi maximum likelihood (``"qml"``).

        Args:
            method: ``"qml"`` takes none of ``weighting``, ``iv``, ``fgls``, the bootstrap and Conley's covariance.
            heteroskedastic: Use moments for ρ that hold under heteroskedasticity. For QML it is ``cov="cluster"``:
                scores that are recentred by unit, with their sandwich.
            weighting: Of those moments. ``"identity"`` is the estimator of the papers.
            iv: ``"gmm"`` is two-step GMM, with weights clustered by unit. ``"optimal"`` uses the best instruments of
                Lee (2003), one for each lag. None ignores endogeneity, for comparison.
            cov: By default ``"cluster"`` given ``cluster``; ``"robust"`` if heteroskedastic or with ``iv="gmm"``; and
                otherwise ``"unadjusted"``. For QML, ``"robust"`` alone allows only for errors that are not normal.
            fgls: With a spatial error and no unit effects: None keeps the first step's coefficients, and
                ``"residual"`` replicates the flawed "full" FGLS of Badinger and Egger.
            cluster: The column of groups for ``"cluster"`` and ``"bootstrap"``; by default the unit. Two columns
                give two-way clusters.
            conley: The ``cutoff`` and the coordinates' columns, as for ``spp.weights.band``.
            lags: Over how many periods ``"driscoll-kraay"`` lets errors be correlated; by default 4 (T/100)^(2/9).
            draws: Of the bootstrap, which also serves the Hausman test of random effects.
            seed: Of the bootstrap.
            executor: A ``concurrent.futures.Executor`` or a Dask client for the bootstrap.
            bias_correction: Recentre the scores or moments for the estimated effects. False gives other software's
                numbers.
        """
        check_choice("method", method, ("gm", "qml"))
        check_choice("heteroskedastic", heteroskedastic, (False, True))
        check_choice("weighting", weighting, ("optimal", "identity"))
        check_choice("iv", iv, ("2sls", "gmm", "optimal", None))
        check_choice("fgls", fgls, ("cochrane-orcutt", "residual", None))
        check_choice("bias_correction", bias_correction, (True, False))
        default = "cluster" if cluster is not None else "robust" if heteroskedastic or iv == "gmm" else "unadjusted"
        options = Options(
            is_likelihood=method == "qml",
            heteroskedastic=heteroskedastic,
            weighting=weighting,
            iv=iv,
            fgls=fgls,
            bias_correction=bias_correction,
            covariance=Covariance(cov or default, cluster, conley, lags, draws, resolve_seed(seed), executor),
            device=resolve_device(device),
        )
        (check_qml if options.is_likelihood else check_gm)(self._regression, options)

        with showing(progress):
            regression, found = self._estimate(self._regression, options)
        found = with_checks(regression, options, found)
        found = replace(found, follow_ups=_follow_ups(regression, options), row_weights=regression.row_weights)
        results = equation_results(
            regression.design, regression.errors, regression.groupings, found, regression.absorber
        )
        return replace(results, notes=(*results.notes, *self._island_notes(results, options)))

    def _estimate(self, regression: Regression, options: Options) -> tuple[Regression, EquationFit]:
        """The regression with any factors that it absorbs, and its fit."""
        estimator = fit_qml if options.is_likelihood else fit_gm
        if not self._factors:
            return regression, estimator(regression, options)
        search = with_factors(regression, self._factors, self._whitens_factors, options)
        found = estimator(search.regression, options)
        if options.is_likelihood:
            found = with_mirror(found, search, options)
        doubts = search.rival_warning(host(found.estimate), host(found.covariance.diagonal().sqrt()))
        return search.regression, replace(found, notes=[*search.notes, *found.notes, *doubts])

    def _island_notes(self, results: RegressionResults, options: Options) -> list[str]:
        """Fit again without the rows whose lag is zero for want of neighbours, and warn if that moves a lag."""
        design = self._regression.design
        islands = island_rows(design)
        if not islands.any():
            return []
        rest = pd.Series(design.extended.in_sample & ~islands, design.panel.index)
        keeps_estimate = options.is_likelihood and options.is_clustered
        quick = options if keeps_estimate else replace(options, covariance=Covariance("unadjusted", draws=10))
        try:
            with muted():
                smaller = prepare(self._request, rest)
                estimate = host(self._estimate(smaller, quick)[1].estimate)
        except SpatialError:  # the model cannot be fitted without them, so there is nothing to compare with
            return []
        without = pd.Series(estimate[: len(smaller.equation.columns)], smaller.equation.names)
        lags = design.equation.formula.where(lambda term: term.link)
        estimates = results.params.iloc[lags]
        return island_warning(estimates, results.std_errors.iloc[lags], without.reindex(estimates.index))

    def model(self, observed: bool = True, *, device: str = "cpu") -> Tensor:
        """The Gaussian model behind ``method="qml"``, for Pyro's NUTS, SVI and ``Predictive``.

        Its sites are ``coef`` (the terms, in order), ``rho``, ``error_sd``, ``unit_sd`` and ``y``, with weak priors
        that follow the data's units. ``error_sd`` is that of a row with the mean row weight. Fixed effects are
        integrated out, and so are common factors, to first order around their QML estimates. With unit effects alone
        in a balanced panel, ``y`` holds the T − 1 orthonormal deviations of each unit.

        Args:
            observed: With False it simulates ``y``, with any fixed effects and factors at zero.

        Returns:
            The site ``y``.
        """
        return self._pyro_model(device)(observed)

    def sample(
        self,
        draws: int = 1000,
        warmup: int | None = None,
        chains: int = 4,
        seed: int | None = None,
        *,
        executor: Any = None,
        progress: bool | None = None,
        device: str = "cpu",
    ) -> RegressionPosterior:
        """Draw from the posterior of the Gaussian model. Ctrl-C keeps the draws so far.

        Where `SpatialSystem` covers the model, its fast sampler and its priors serve. Fixed effects, row weights,
        factors and several spatial errors take NUTS on `model`, which needs minutes and not seconds.

        Args:
            draws: Kept draws per chain.
            warmup: Steps for tuning, which are discarded; by default 100 to 400, as the sampler needs.
        """
        check_run(draws, warmup, chains)
        seed = resolve_seed(seed)
        resolve_device(device)
        arviz()  # if it cannot be imported, no draws are lost yet
        with showing(progress):
            fit = self._likelihood_fit
            model = None
            if system := as_system(self._request, self._subset, fit.regression):
                run = {"draws": draws, "warmup": warmup, "chains": chains, "seed": seed}
                found = sample_as_system(system, fit.regression, **run, executor=executor, device=device)
            else:
                model = self._pyro_model(device)
                steps = _NUTS_WARMUP if warmup is None else warmup
                job = NutsJob(partial(self.model, device=device), start_of(fit, model), draws, steps, seed)
                found = sample_by_nuts(job, chains, executor)
            with uninterrupted():
                return self._posterior(model, found)

    def results(self, draws: Source, *, approximate: bool | None = None) -> RegressionPosterior:
        """A fit like that of `sample`, from draws of the sites of `model` that Pyro has made."""
        return self._posterior(self._pyro_model("cpu"), read_draws(draws, self.model, approximate))

    def _posterior(self, model: PyroRegression | None, draws: Draws) -> RegressionPosterior:
        fit = self._likelihood_fit
        follow_ups = tuple(name for name in _follow_ups(fit.regression, _PLAIN_QML) if name.endswith(_OF_POSTERIORS))
        return regression_posterior(fit, model, draws, follow_ups)

    @cached_property
    def _likelihood_fit(self) -> LikelihoodFit:
        """It finds any factors, starts NUTS, and checks the errors."""
        with muted():
            regression, found = self._estimate(self._regression, _PLAIN_QML)
            checked_fit = with_checks(regression, _PLAIN_QML, found)
        return LikelihoodFit(regression, checked_fit, checked_fit.notes[len(found.notes) :])

    def _pyro_model(self, device: str) -> PyroRegression:
        placement = resolve_device(device)
        if placement not in self._pyro_models:
            regression = self._likelihood_fit.regression if self._factors else self._regression
            self._pyro_models[placement] = PyroRegression(regression, placement)
        return self._pyro_models[placement]

    @cached_property
    def _pyro_models(self) -> dict[torch.device, PyroRegression]:
        return {}

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_pyro_models": {}}  # they may be on a device, and are made again


def _follow_ups(regression: Regression, options: Options) -> tuple[str, ...]:
    """The tests of results/follow_ups.py whose assumptions this fit meets."""
    design = regression.design
    formula = design.equation.formula
    is_likelihood = options.is_likelihood
    is_clustered = is_likelihood and options.is_clustered
    has_instrumented_regressors = set(regression.endogenous) - set(formula.where(lambda term: term.link))
    is_inconsistent = (options.iv is None and regression.endogenous) or options.fgls == "residual"
    has_nickell_bias = regression.has_unit_effects and dynamic_columns(design)
    has_unknown_errors = regression.errors and design.extended.has_boundary
    wanted = ["durbin", *dependence_follow_up(design, regression.has_period_effects)]
    if (
        has_instrumented_regressors
        or is_inconsistent
        or has_nickell_bias
        or has_unknown_errors
        or regression.factor_count
    ):
        return tuple(wanted)

    if (is_likelihood or regression.errors) and not design.extended.has_boundary:
        wanted.append("robust spatial" if options.heteroskedastic or is_clustered else "spatial")
    if is_clustered:
        return tuple(wanted)
    if regression.groupings and (is_likelihood or options.covariance.kind == "unadjusted"):
        wanted.append("effects")
    if is_likelihood and regression.is_random:
        wanted.append("hausman")
    return tuple(wanted)
