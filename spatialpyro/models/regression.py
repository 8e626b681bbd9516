"""One equation with any number of spatial lags and spatial errors."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, Literal

from torch import Tensor

from spatialpyro.data.checks import require_full_rank, require_repeated_units, require_zero_diagonal
from spatialpyro.data.design import build_design
from spatialpyro.data.instruments import as_list, built_from
from spatialpyro.data.panel import Panel
from spatialpyro.data.sample import WeightsArgument, named_weights
from spatialpyro.data.syntax import parse
from spatialpyro.errors import DataError, FormulaError, OptionError, check_choice, some
from spatialpyro.inference.gm import commutes
from spatialpyro.inference.streams import resolve_seed
from spatialpyro.linalg.tensors import resolve_device
from spatialpyro.models.covariance import Covariance
from spatialpyro.models.equation import absorb_intercept, dynamics_warning, error_matrices, require_varying_outcome
from spatialpyro.models.regression_gm import GMEstimation, Options
from spatialpyro.models.regression_qml import fit_qml, pyro_model
from spatialpyro.results.regression import RegressionResults
from spatialpyro.results.structure import Structure, structure_of


class SpatialRegression:
    """y = Σ_r λ_r W_r y + Xβ + u, with u = Σ_m ρ_m M_m u + ε, for cross-sections and unbalanced panels.

    Fixed effects add an intercept per unit to the equation. Random effects make ε = μ_i + ν_it. It covers Badinger and
    Egger (2008), He, Chen and Schramm (2016), and the classic lag, error and Durbin models.

    Args:
        formula: Such as ``"y ~ W(y) + W(y):urban + x + W(x) + C(year)"``.
        panel: The data.
        weights: One matrix, named ``W``; a dict of them by name; or None.
        error: The name of the spatial error's matrix, or a list of names.
        effects: ``"none"``, ``"fixed"`` or ``"random"``.
        endogenous: Other endogenous terms. Their spatial lags, functions and interactions are endogenous too.
        instruments: Terms that instrument them. Spatial instruments are built from these and the regressors.

    Example:
        >>> data = spp.datasets.columbus()
        >>> fit = spp.SpatialRegression("CRIME ~ W(CRIME) + INC + HOVAL", data.panel, data.weights).fit()
        >>> fit.params.round(2).to_dict()
        {'Intercept': 43.53, 'W(CRIME)': 0.46, 'INC': -1.0, 'HOVAL': -0.27}
    """

    def __init__(
        self,
        formula: str,
        panel: Panel,
        weights: WeightsArgument = None,
        *,
        error: str | Sequence[str] | None = None,
        effects: Literal["none", "fixed", "random"] = "none",
        endogenous: str | Sequence[str] | None = None,
        instruments: str | Sequence[str] | None = None,
    ) -> None:
        check_choice("effects", effects, ("none", "fixed", "random"))
        self._effects = effects
        self._errors = error_matrices(error)
        self._weights = weights
        self._formulas = [parse(formula)]
        if as_list(instruments):
            self._formulas.append(parse(" + ".join(as_list(instruments)), has_outcome=False))
        # Without a spatial error, every matrix serves to test for one.
        self._also_used = self._errors or list(named_weights(weights, ()))
        design = self._design = build_design(self._formulas, panel, weights, also_used=self._also_used)

        equation = design.equations[0]
        require_varying_outcome(design, equation, within=False)
        self._notes: list[str] = []
        if effects != "none":
            require_repeated_units(design, f"effects={effects!r}", "Use effects='none'.")
            require_varying_outcome(design, equation, within=True)
            self._notes += dynamics_warning(equation.names, [equation.outcome])
        if effects == "fixed":
            equation = absorb_intercept(design, equation)
        elif not equation.columns:
            raise FormulaError("The formula has no terms. Give it at least an intercept.")
        else:
            require_full_rank(equation.x, equation.names)
        self._equation = equation
        self._named_endogenous = built_from(equation, as_list(endogenous), "endogenous", through_time=False)
        self._endogenous = [
            column.endogenous or named for column, named in zip(equation.columns, self._named_endogenous, strict=True)
        ]
        self._check_spatial_terms()

    def _check_spatial_terms(self) -> None:
        design = self._design
        columns = self._equation.columns
        if own := [column.name for column in columns if column.source is not None and not column.lags]:
            raise FormulaError(f"The outcome cannot explain itself, as in {some(own)}. Lag it with W(...) or L(...).")
        require_zero_diagonal(design, {c.lags[0] for c in columns if c.endogenous and len(c.lags) == 1}, "outcome")
        require_zero_diagonal(design, self._errors, "error")
        endogenous = {column.name for column, flag in zip(columns, self._endogenous, strict=True) if flag}
        for extra in design.equations[1:]:
            if not endogenous:
                raise OptionError("There are instruments, but nothing to instrument. Name the terms in endogenous=.")
            if invalid := [column.name for column in extra.columns if column.endogenous or column.name in endogenous]:
                raise FormulaError(f"The instruments {some(invalid)} are endogenous themselves. Remove them.")
        if self._effects == "fixed" and not commutes([design.operators[name] for name in self._errors], design.units):
            cause = "the weights change by period" if design.is_balanced else "the panel is unbalanced"
            raise DataError(
                "Fixed effects with a spatial error need the within transform "
                f"to commute with the weights, but {cause}. "
                "Leave out error= and use cov='conley' or 'cluster', use effects='random', or use panel.balanced()."
            )

    def __repr__(self) -> str:
        return f"<SpatialRegression: {self._formulas[0].text}, {self._design.nobs:,} rows>"

    def _structure_on(self, panel: Panel) -> Structure:
        design = build_design(
            self._formulas[:1], panel, self._weights, also_used=self._also_used, state=self._design.state
        )
        equation = design.equations[0]
        wanted = self._equation.names
        if set(equation.names) != set(self._design.equations[0].names):
            differing = set(equation.names) ^ set(self._design.equations[0].names)
            raise DataError(
                f"The new data must have the same categories as the sample, but differ in {some(sorted(differing))}."
            )
        return structure_of(design, [equation.select([equation.names.index(name) for name in wanted])])

    def fit(
        self,
        method: Literal["gm", "qml"] = "gm",
        *,
        heteroskedastic: bool = False,
        weighting: Literal["optimal", "identity"] = "optimal",
        iv: Literal["2sls", "gmm"] | None = "2sls",
        cov: Literal["unadjusted", "robust", "cluster", "bootstrap", "conley"] | None = None,
        fgls: Literal["cochrane-orcutt", "residual"] | None = "cochrane-orcutt",
        cluster: str | None = None,
        conley: Mapping[str, Any] | None = None,
        draws: int = 500,
        seed: int | None = 0,
        executor: Any = None,
        device: str = "cpu",
    ) -> RegressionResults:
        """Estimate by instruments and generalised moments (``"gm"``), or by quasi maximum likelihood (``"qml"``).

        Args:
            method: ``"qml"`` takes only ``cov`` and ``device``.
            heteroskedastic: Use moments for ρ that hold under heteroskedasticity.
            weighting: Of those moments. ``"identity"`` is the estimator of the papers.
            iv: ``"gmm"`` is two-step GMM, with weights clustered by unit. None ignores endogeneity, for comparison.
            cov: By default ``"robust"`` if heteroskedastic or with ``iv="gmm"``, and otherwise ``"unadjusted"``.
            fgls: With a spatial error and no unit effects: None keeps the first step's coefficients, and
                ``"residual"`` replicates the flawed "full" FGLS of Badinger and Egger.
            cluster: The column of groups for ``"cluster"`` and ``"bootstrap"``; by default the unit.
            conley: The ``cutoff`` and the coordinates' columns, as for ``spp.weights.band``.
            draws: Of the bootstrap, which also serves the Hausman test of random effects.
            seed: Of the bootstrap.
            executor: A ``concurrent.futures.Executor`` or a Dask client for the bootstrap.
            device: ``"cpu"`` or ``"cuda"``.
        """
        check_choice("method", method, ("gm", "qml"))
        check_choice("heteroskedastic", heteroskedastic, (False, True))
        check_choice("weighting", weighting, ("optimal", "identity"))
        check_choice("iv", iv, ("2sls", "gmm", None))
        check_choice("fgls", fgls, ("cochrane-orcutt", "residual", None))
        kind = cov or ("robust" if heteroskedastic or iv == "gmm" else "unadjusted")
        covariance = Covariance(kind, cluster, conley, draws, resolve_seed(seed), executor)
        options = Options(heteroskedastic, weighting, iv, fgls, covariance, resolve_device(device))
        if method == "gm":
            return GMEstimation(self, options).results()
        return fit_qml(self, options)

    def model(self, observed: bool = True) -> Tensor:
        """The Gaussian model behind ``method="qml"``, for Pyro's NUTS, SVI and ``Predictive``.

        Its sites are ``coef`` (the terms, in order), ``rho``, ``error_sd``, ``unit_sd`` and ``y``, with
        weak priors that follow the data's units. Under fixed effects, ``y`` holds the T − 1 orthonormal
        deviations of each unit. With ``observed=False`` it simulates ``y``.
        """
        return self._pyro_model(observed)

    @cached_property
    def _pyro_model(self) -> Callable[[bool], Tensor]:
        return pyro_model(self)
