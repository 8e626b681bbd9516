"""The spatial autoregression with coefficients by unit of Aquaro, Bailey and Pesaran (2015)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from spatialpyro.arguments import checked
from spatialpyro.errors import (
    ConvergenceWarning,
    DataError,
    FormulaError,
    IdentificationError,
    OptionError,
    WeightsError,
    muted,
    some,
    warn,
)
from spatialpyro.fitted.reduced_form import ReducedForm
from spatialpyro.fitted.structure import structure_of
from spatialpyro.formulas.design.build import build_design
from spatialpyro.formulas.design.checks import require_balanced, require_repeated_units, require_zero_diagonal
from spatialpyro.formulas.design.design import Design
from spatialpyro.formulas.design.redundant import without_redundant_levels
from spatialpyro.formulas.sample.neighbours import WeightsArgument
from spatialpyro.formulas.sample.selection import Subset
from spatialpyro.formulas.syntax.parser import parse
from spatialpyro.inference.heterogeneous.factors import fitted
from spatialpyro.inference.heterogeneous.fit import CommonPart, Data, Fit, UnitCovariance
from spatialpyro.inference.heterogeneous.mean_group import can_be_halved, half_panel_jackknife
from spatialpyro.inference.mcmc.nuts import NutsJob
from spatialpyro.inference.statistics import Statistic, Verdict, chi_squared
from spatialpyro.inference.streams import resolve_seed
from spatialpyro.linalg.memory import require_memory
from spatialpyro.linalg.operators.base import DenseOperator
from spatialpyro.linalg.panel import commutes
from spatialpyro.linalg.rank import spanned_columns
from spatialpyro.linalg.tensors import CPU, host, indices, moved, resolve_device, tensor
from spatialpyro.models.checks.unit_memory import memory_test, memory_warning
from spatialpyro.models.checks.unit_shocks import common_shock_warning, most_factors, with_factors_found
from spatialpyro.models.common import common_fields, sample_facts, sorted_tests
from spatialpyro.models.draws import Draws, Source, check_run, read_draws, sample_by_nuts
from spatialpyro.models.heterogeneous.posterior import unit_posterior
from spatialpyro.models.heterogeneous.pyro_model import PyroUnits
from spatialpyro.models.warnings import dynamic_columns, unknown_outcome_notes
from spatialpyro.options import check_choice, check_count
from spatialpyro.progress import showing, uninterrupted
from spatialpyro.report.labels import crossed
from spatialpyro.results.convergence import arviz
from spatialpyro.results.heterogeneous import HeterogeneousResults
from spatialpyro.results.sampled.heterogeneous import HeterogeneousPosterior
from spatialpyro.tables.panel import Panel
from spatialpyro.weights.ids import group_codes

_BOUND = 0.995
_WARMUP = 300


@checked
class HeterogeneousSAR:
    """y_it = a_i + ψ_i (W y_t)_i + β_i′ x_it + ε_it, for panels with many periods.

    Every term gets a coefficient for every unit. Time is O(N³) and memory O(N²), whatever the weights.

    Args:
        formula: With one spatial lag of the outcome, such as ``"y ~ W(y) + x + W(x) + L(y) + W(L(y))"``.
        panel: A balanced panel.
        weights: One constant matrix, named ``W``, or a dict of them by name.
        variances: One for each ``"unit"``, or a ``"common"`` one.
        groups: A column whose groups of units share ψ.
        factors: The number of common factors in the errors, such as national shocks; or ``"auto"``.

    Example:
        >>> data = spp.simulate.heterogeneous("B", units=10, periods=200, seed=0)
        >>> fit = spp.HeterogeneousSAR(data.formula, data.panel, data.weights).fit()
        >>> list(fit.mean_group().index)
        ['Intercept', 'W(y)', 'x']
    """

    def __init__(
        self,
        formula: str,
        panel: Panel,
        weights: WeightsArgument,
        *,
        variances: Literal["unit", "common"] = "unit",
        groups: str | None = None,
        neighbours: Literal["all", "sample"] = "all",
        subset: Subset = None,
        factors: int | Literal["auto"] = 0,
    ) -> None:
        check_choice("variances", variances, ("unit", "common"))
        design = without_redundant_levels(
            build_design([parse(formula)], panel, weights, neighbours=neighbours, subset=subset)
        )
        lag = _check_design(design)
        equation = design.equation
        others = [j for j in range(len(equation.columns)) if j != lag]
        self._design = design
        self._groups = groups
        self._order = np.argsort([lag, *others])
        self._structure = structure_of(design)

        def by_unit(columns: Tensor) -> Tensor:
            return columns.unflatten(0, (design.periods, design.units.count)).transpose(0, 1).contiguous()

        links = _UnitWeights.of(design, self._structure.form)
        if (links.sums == 0).any():
            raise WeightsError(
                f"Units {some(design.unit_ids[links.sums == 0])} have no neighbours, and so no ψ. Use islands='drop'."
            )
        in_order = equation.select([*others, lag])
        _check_units(
            design, by_unit(torch.cat([in_order.x, equation.y[:, None]], 1)), [*in_order.names, equation.outcome]
        )
        codes = None
        if groups is not None:
            of_rows = design.data(groups).set_axis(design.index.get_level_values(0))
            codes = indices(group_codes(of_rows, design.unit_ids)[0])
        self._data = Data(
            y=by_unit(equation.y),
            x=by_unit(equation.x[:, others]),
            weights=links.through_boundary(0.0),
            bounds=tensor(1 / links.sums),
            groups=codes,
            pooled=variances == "common",
        )
        self._pyro_models: dict[torch.device, PyroUnits] = {}
        self._factors = factors
        if factors != "auto":
            check_count("factors", factors, least=0)
            if factors > max(most_factors(self._data), 0):
                raise OptionError(f"This panel can carry at most {most_factors(self._data)} factors. Use fewer.")
            self._data = replace(self._data, factors=factors)
        if factors:
            size = design.units.count * (len(equation.columns) + 2 + self._data.factors)
            require_memory(
                40 * size**2, f"With factors, the Hessian of {size:,} parameters", "Use fewer terms or units."
            )
        self._block = self._structure.form.spatial.matrices[0].blocks[0]
        if design.extended.has_boundary:
            self._data = _with_boundary(self._data, links, by_unit(equation.x[:, lag]))
            self._block = DenseOperator(host(self._data.weights))

    def __repr__(self) -> str:
        return f"<HeterogeneousSAR: {self._design.equation.formula.parsed.text}, {self._design.units.count:,} units>"

    def fit(
        self,
        cov: Literal["robust", "unadjusted"] = "robust",
        bound: float = _BOUND,
        *,
        bias_correction: bool = True,
        device: str = "cpu",
    ) -> HeterogeneousResults:
        """Maximise the Gaussian likelihood by projected Newton steps.

        Args:
            cov: The ``"robust"`` sandwich, or the ``"unadjusted"`` inverse Hessian.
            bound: The limit on |ψ_i| times row i's sum of weights.
            bias_correction: With a lagged outcome, correct the mean-group estimates by the half-panel jackknife.
        """
        check_choice("cov", cov, ("robust", "unadjusted"))
        check_choice("bias_correction", bias_correction, (True, False))
        if not 0 < bound < 1:
            raise OptionError(f"bound must lie between 0 and 1, not {bound!r}.")
        if self._factors and cov != "robust":
            raise OptionError("With factors there is only the sandwich. Leave out cov=.")
        return self._results(self._maximum(bound, resolve_device(device)), cov, bound, bias_correction)

    def _maximum(self, bound: float, device: torch.device) -> Fit:
        data = replace(self._data, bounds=bound * self._data.bounds)
        return (with_factors_found if self._factors == "auto" else fitted)(moved(data, device))

    def _results(self, fit: Fit, cov: str, bound: float, bias_correction: bool) -> HeterogeneousResults:
        design = self._design
        units = design.unit_ids
        data = replace(self._data, bounds=bound * self._data.bounds, factors=fit.data.factors)
        covariance = moved(fit.covariance(cov == "robust"), CPU)
        unusable = ~host(covariance.variances() > 0).all(1)
        if unusable.any():
            raise IdentificationError(
                f"The Hessian gives no positive variance for units {some(units[unusable])}, as can happen on the "
                "bound. Use cov='robust', add regressors, or let groups of units share ψ."
            )
        smallest, shares = fit.identification()
        jackknifed, dynamic_notes = self._jackknife(fit, bias_correction)
        notes = [*design.notes, *unknown_outcome_notes(design), *self._warnings(fit, float(smallest), host(shares))]
        serial = memory_test(fit, design)
        notes += self._error_warnings(fit, covariance, serial, "" if cov == "robust" else ", and leave out cov=")
        facts = {
            "Outcome": design.equation.outcome,
            **sample_facts(design),
            "Spatial coefficient": f"by {self._groups or 'unit'}, within ±{bound:g}",
            "Variances": "common" if data.pooled else "by unit",
            **({"Common factors": str(data.factors)} if self._factors else {}),
            "Covariance": "sandwich" if cov == "robust" else cov,
            "Log-likelihood": f"{float(fit.optimum.value):.4f}",
            "Identification": f"smallest eigenvalue {float(smallest):.4g}",
        }
        channels = [
            replace(channel, lags=tuple(lag.among(design.extended.used) for lag in channel.lags))
            for channel in self._structure.channels
        ]
        labels = crossed(units, design.equation.names, "term")
        return HeterogeneousResults(
            **common_fields(design),
            title="Heterogeneous spatial autoregression by QML",
            params=pd.Series(host(fit.coefficients)[:, self._order].ravel(), labels, name="estimate"),
            variances=pd.Series(host(fit.variances), units, name="variance"),
            facts=facts,
            notes=(*notes, *dynamic_notes),
            on_bound=pd.Series(host(fit.at_bound), units, name="on_bound"),
            identification=float(smallest),
            resids=pd.Series(host(fit.residuals).T.ravel(), design.index, name="residual"),
            _loglik=float(fit.optimum.value),
            _tests=sorted_tests(
                {
                    "jarque_bera": _normality(fit),
                    "serial_correlation": serial,
                }
            )[0],
            _tests_dependence=True,
            _common=None if fit.common is None else CommonPart(*(part.cpu() for part in fit.common)),
            _data=data,
            _unit_covariance=covariance,
            _order=self._order,
            _channels=tuple(channels),
            _jackknifed=jackknifed,
        )

    def _error_warnings(self, fit: Fit, covariance: UnitCovariance, serial: Verdict, also: str = "") -> list[str]:
        names = [self._design.equation.names[j] for j in np.argsort(self._order)]
        return common_shock_warning(fit, covariance, names[0], also) + memory_warning(fit, self._design, serial, names)

    def _jackknife(self, fit: Fit, is_wanted: bool) -> tuple[np.ndarray | None, list[str]]:
        """Each unit's coefficients less their short-panel bias, if there is a lagged outcome; and what to say of it."""
        dynamic = dynamic_columns(self._design)
        if not dynamic:
            return None, []
        bias = (
            f"Beside {some(column.name for column in dynamic)}, each unit's coefficients have a bias of order 1/T "
            "(Nickell 1981)"
        )
        alternative = "SpatialRegression with effects='fixed' and method='qml' has none, with common coefficients."
        if not is_wanted:
            return None, [warn(f"{bias}, and so have their means. {alternative}")]
        if not can_be_halved(fit.data):
            reason = "each half of the panel needs more periods than terms, and variation in every term"
            return None, [warn(f"{bias}, and so have their means: for the jackknife, {reason}. {alternative}")]
        corrected = host(half_panel_jackknife(fit.data, fit.coefficients))[:, self._order]
        return corrected, [
            warn(f"{bias}. Only the mean-group estimates are corrected, by the half-panel jackknife. {alternative}")
        ]

    def _warnings(self, fit: Fit, smallest: float, shares: np.ndarray) -> list[str]:
        units = self._design.unit_ids
        notes = []
        if fit.at_bound.any():
            stuck = units[host(fit.at_bound)]
            notes.append(
                f"ψ lies on its bound for {len(stuck)} units, whose standard errors are not valid: {some(stuck)}."
            )
        if not fit.optimum.converged:
            remaining = host(fit.data.by_unit(fit.optimum.remaining))
            notes.append(
                f"The search did not converge, least of all for units {some(units[np.argsort(-remaining)[:5]])}."
            )
        # Some combination of the ψ then has a 95% interval as wide as the admissible one.
        if smallest * self._design.periods * float(fit.data.bounds.min()) ** 2 < 1.96**2:
            weakest = some(units[shares > 0.25 * shares.max()])
            notes.append(
                f"ψ is barely identified for units {weakest} (eigenvalue {smallest:.2g}). Add regressors or periods."
            )
        return [warn(note, ConvergenceWarning) for note in notes]

    def model(self, observed: bool = True, *, device: str = "cpu") -> Tensor:
        """The Pyro model, in which the ψ share a normal distribution, so that short panels borrow strength.

        Its sites are ``psi_mean`` and ``psi_sd``; ``psi`` by unit or group, in sorted order; ``coef`` (units, other
        terms) and ``scale``, with weak priors that follow the data's units; ``loading`` (units, factors), if there are
        factors; and ``y`` (units, periods).

        Args:
            observed: With False it simulates ``y``, with the regressors held fixed.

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
    ) -> HeterogeneousPosterior:
        """Draw from the posterior of `model` by NUTS, which takes minutes. Ctrl-C keeps the draws so far.

        Args:
            draws: Kept draws per chain.
            warmup: Steps for tuning, which are discarded; by default 300.
        """
        check_run(draws, warmup, chains)
        arviz()  # if it cannot be imported, no draws are lost yet
        start = self._pyro_model(device).start(self._likelihood_fit)
        steps = _WARMUP if warmup is None else warmup
        job = NutsJob(partial(self.model, device=device), start, draws, steps, resolve_seed(seed))
        with showing(progress):
            found = sample_by_nuts(job, chains, executor)
        with uninterrupted():
            return self._posterior(found)

    def results(self, draws: Source, *, approximate: bool | None = None) -> HeterogeneousPosterior:
        """A fit like that of `sample`, from draws of the sites of `model` that Pyro has made."""
        return self._posterior(read_draws(draws, self.model, approximate))

    def _posterior(self, draws: Draws) -> HeterogeneousPosterior:
        design = self._design
        fit = self._likelihood_fit
        with muted():
            by_qml = self._results(fit, "robust", _BOUND, bias_correction=False)
        notes = [*design.notes, *unknown_outcome_notes(design), *self._jackknife(fit, is_wanted=False)[1]]
        notes += self._error_warnings(fit, by_qml._unit_covariance, memory_test(fit, design))
        return unit_posterior(by_qml, draws, self._pyro_model("cpu").is_free, notes)

    @cached_property
    def _likelihood_fit(self) -> Fit:
        """It finds the number of factors, starts NUTS, and checks the errors."""
        return self._maximum(_BOUND, CPU)

    def _pyro_model(self, device: str) -> PyroUnits:
        placement = resolve_device(device)
        if placement not in self._pyro_models:
            common = self._likelihood_fit.common if self._factors else None
            loadings = None if common is None else common.loadings
            factors = 0 if loadings is None else loadings.shape[1]
            data = moved(replace(self._data, bounds=_BOUND * self._data.bounds, factors=factors), placement)
            terms = [column.term for column in self._design.equation.columns if not column.term.is_endogenous]
            self._pyro_models[placement] = PyroUnits(data, self._block, [term.is_intercept for term in terms], loadings)
        return self._pyro_models[placement]

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_pyro_models": {}}  # they may be on a device, and are made again


def _normality(fit: Fit) -> Statistic:
    """Jarque and Bera's test on the standardised residuals. If it rejects, use the sandwich."""
    z = fit.residuals / fit.variances[:, None].sqrt()
    periods = z.shape[-1]
    normal = 3.0 if fit.data.pooled else 3 * (periods - 1) / (periods + 1)
    return chi_squared(z.numel() * ((z**3).mean().square() / 6 + ((z**4).mean() - normal).square() / 24), 2)


def _check_design(design: Design) -> int:
    """Raise for what cannot be estimated, and return the position of the spatial lag."""
    equation = design.equation
    endogenous = equation.formula.where(lambda term: term.is_endogenous)
    link = equation.columns[endogenous[0]].term.link if len(endogenous) == 1 else None
    if link is None or not link.lags or link.is_interacted:
        raise FormulaError(
            f"The formula needs exactly one plain spatial lag of its outcome, such as W({equation.outcome})."
        )
    require_repeated_units(design, "A coefficient for every unit", "Use SpatialRegression.")
    require_balanced(design, "HeterogeneousSAR")
    if changing := [name for name, matrix in design.operators.items() if not commutes([matrix], design.units)]:
        raise WeightsError(f"Weights {some(changing)} change by period. Build them from one period's data.")
    require_zero_diagonal(design, [str(link.lags[0].matrix)], "outcome")
    count = int(design.extended.unit_codes.max()) + 1
    require_memory(
        96 * count**2, f"The N × N matrices for {count:,} units", "Use SpatialRegression with W(y):C(group)."
    )
    return endogenous[0]


def _check_units(design: Design, columns: Tensor, names: list[str]) -> None:
    """``columns`` is (N, T, terms and outcome)."""
    units = design.unit_ids
    if design.periods <= len(names):
        raise DataError(
            f"Each unit ({some(units, 3)}) has {len(names)} parameters but only {design.periods} periods. "
            "Use fewer terms or more periods, or SpatialRegression."
        )
    spanned = host(spanned_columns(columns))
    if spanned.any():
        j = int(spanned.any(0).argmax())
        raise IdentificationError(
            f"{names[j]} is constant over time, or collinear with the other terms, for units "
            f"{some(units[spanned[:, j]])}. Each unit needs its own variation in every term: remove the term, or those "
            "units."
        )


@dataclass(frozen=True)
class _UnitWeights:
    """The lag's weights among all units, boundary units too, averaged over the sample's periods; and which are
    ``used``."""

    matrix: np.ndarray
    used: np.ndarray

    @classmethod
    def of(cls, design: Design, form: ReducedForm) -> _UnitWeights:
        extended = design.extended
        (operator,) = form.wide.matrices
        codes = extended.unit_codes
        used = codes[extended.used[: design.units.count]]
        if not extended.has_boundary:
            return cls(operator.blocks[0].to_dense(), used)
        matrix = np.zeros((codes.max() + 1, codes.max() + 1))
        periods = np.split(np.arange(len(codes)), np.cumsum(extended.period_sizes)[:-1])
        for block, rows in zip(operator.blocks, periods, strict=True):
            if np.isin(rows, extended.used).any():
                matrix[np.ix_(codes[rows], codes[rows])] += block.to_dense() / design.periods
        return cls(matrix, used)

    @cached_property
    def sums(self) -> np.ndarray:
        return np.abs(self.matrix).sum(1)[self.used]

    def through_boundary(self, strength: float) -> Tensor:
        """The weights among the used units, with what returns through boundary units whose ψ × row sum is
        ``strength``."""
        boundary = np.setdiff1d(np.arange(len(self.matrix)), self.used)
        if not len(boundary):
            return tensor(self.matrix)
        of_boundary = (
            strength * self.matrix[boundary] / np.abs(self.matrix[boundary]).sum(1, keepdims=True).clip(min=1e-300)
        )
        returned = np.linalg.solve(np.eye(len(boundary)) - of_boundary[:, boundary], of_boundary[:, self.used])
        of_used = self.matrix[self.used]
        return tensor(of_used[:, self.used] + of_used[:, boundary] @ returned)


def _with_boundary(data: Data, links: _UnitWeights, lag: Tensor) -> Data:
    """The boundary units' own ψ cannot be estimated. They get the mean of the others' from a first fit."""
    first = fitted(replace(data, bounds=_BOUND * data.bounds, outside=lag - data.weights @ data.y))
    weights = links.through_boundary(float((first.psi / data.bounds).mean()))
    return replace(data, weights=weights, outside=lag - weights @ data.y)
