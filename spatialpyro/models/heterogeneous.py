"""The spatial autoregression with coefficients by unit of Aquaro, Bailey and Pesaran (2015)."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from spatialpyro.data.checks import require_balanced, require_repeated_units, require_zero_diagonal
from spatialpyro.data.design import INTERCEPT, build_design
from spatialpyro.data.panel import Panel
from spatialpyro.data.sample import WeightsArgument
from spatialpyro.data.syntax import parse
from spatialpyro.distributions import HeterogeneousSpatialNormal, TruncatedNormal
from spatialpyro.errors import (
    ConvergenceWarning,
    DataError,
    FormulaError,
    IdentificationError,
    OptionError,
    WeightsError,
    check_choice,
    some,
    warn,
)
from spatialpyro.inference.diagnostics import Statistic, chi_squared
from spatialpyro.inference.gm import commutes
from spatialpyro.inference.heterogeneous import Data, Fit
from spatialpyro.linalg.memory import require_memory
from spatialpyro.linalg.tensors import CPU, host, indices, moved, resolve_device, tensor
from spatialpyro.models.common import sample_facts
from spatialpyro.models.equation import sorted_tests
from spatialpyro.results.heterogeneous import HeterogeneousResults
from spatialpyro.results.impacts import labelled
from spatialpyro.results.structure import structure_of
from spatialpyro.weights.ids import group_codes

_BOUND = 0.995


class HeterogeneousSAR:
    """y_it = a_i + ψ_i (W y_t)_i + β_i′ x_it + ε_it, for panels with many periods.

    Every term gets a coefficient for every unit. Time is O(N³) and memory O(N²), whatever the weights.

    Args:
        formula: With one spatial lag of the outcome, such as ``"y ~ W(y) + x + W(x) + L(y) + W(L(y))"``.
        panel: A balanced panel.
        weights: One constant matrix, named ``W``, or a dict of them by name.
        variances: One for each ``"unit"``, or a ``"common"`` one.
        groups: A column whose groups of units share ψ.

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
    ) -> None:
        check_choice("variances", variances, ("unit", "common"))
        design = self._design = build_design([parse(formula)], panel, weights)
        equation = design.equations[0]
        count = design.units.count
        lags = [j for j, column in enumerate(equation.columns) if column.endogenous]
        lag = equation.columns[lags[0]] if len(lags) == 1 else None
        if lag is None or lag.source is None or len(lag.lags) != 1 or lag.multiplier is not None:
            raise FormulaError(
                f"The formula needs exactly one plain spatial lag of its outcome, such as W({equation.outcome})."
            )
        require_repeated_units(design, "A coefficient for every unit", "Use SpatialRegression.")
        require_balanced(design, "HeterogeneousSAR")
        if changing := [name for name, W in design.operators.items() if not commutes([W], design.units)]:
            raise WeightsError(f"Weights {some(changing)} change by period. Build them from one period's data.")
        require_zero_diagonal(design, lag.lags, "outcome")
        require_memory(
            96 * count**2, f"The N × N matrices for {count:,} units", "Use SpatialRegression with W(y):C(group)."
        )
        self._block = design.operators[lag.lags[0]].blocks[0]
        sums = self._block.absolute_sums()
        if (sums == 0).any():
            raise WeightsError(
                f"Units {some(design.unit_ids[sums == 0])} have no neighbours, and so no ψ. Use islands='drop'."
            )

        others = [j for j in range(len(equation.columns)) if j != lags[0]]
        self._order = np.argsort(lags + others)
        self._groups = groups
        by_unit = (
            torch.cat([equation.x[:, others + lags], equation.y[:, None]], 1)
            .view(design.periods, count, -1)
            .transpose(0, 1)
        )
        self._check_units(by_unit, [*(equation.names[j] for j in others + lags), equation.outcome])
        codes = None if groups is None else indices(group_codes(self._unit_column(groups), design.unit_ids)[0])
        y = by_unit[..., -1].contiguous()
        x = by_unit[..., :-2].contiguous()
        self._data = Data(y, x, tensor(self._block.to_dense()), tensor(1 / sums), codes, variances == "common")

    def _unit_column(self, name: str) -> pd.Series:
        return self._design.data(name).set_axis(self._design.index.get_level_values(0))

    def _check_units(self, columns: Tensor, names: list[str]) -> None:
        units = self._design.unit_ids
        periods = self._design.periods
        if periods <= len(names):
            raise DataError(
                f"Each unit ({some(units, 3)}) has {len(names)} parameters but only {periods} periods. "
                "Use fewer terms or more periods, or SpatialRegression."
            )
        left = torch.linalg.qr(columns, mode="r")[1].diagonal(dim1=1, dim2=2).abs()
        spanned = host(left <= 1e-7 * columns.norm(dim=1))
        if spanned.any():
            j = int(spanned.any(0).argmax())
            raise IdentificationError(
                f"{names[j]} is constant over time, or collinear with the other "
                f"terms, for units {some(units[spanned[:, j]])}. "
                "Each unit needs its own variation in every term: remove the term, or those units."
            )

    def __repr__(self) -> str:
        return f"<HeterogeneousSAR: {self._design.equations[0].parsed.text}, {self._design.units.count:,} units>"

    def fit(
        self, cov: Literal["robust", "unadjusted"] = "robust", bound: float = _BOUND, *, device: str = "cpu"
    ) -> HeterogeneousResults:
        """Maximise the Gaussian likelihood by projected Newton steps.

        Args:
            cov: The ``"robust"`` sandwich, or the ``"unadjusted"`` inverse Hessian.
            bound: The limit on |ψ_i| times row i's sum of weights.
            device: ``"cpu"`` or ``"cuda"``.
        """
        check_choice("cov", cov, ("robust", "unadjusted"))
        if not 0 < bound < 1:
            raise OptionError(f"bound must lie between 0 and 1, not {bound!r}.")
        design = self._design
        equation = self._design.equations[0]
        units = self._design.unit_ids
        place = resolve_device(device)
        data = replace(self._data, bounds=bound * self._data.bounds)
        fit = Fit(moved(data, place))
        spread = moved(fit.spread(cov == "robust"), CPU)
        unusable = ~host(spread.variances() > 0).all(1)
        if unusable.any():
            raise IdentificationError(
                "The Hessian gives no positive variance for units "
                f"{some(units[unusable])}, as can happen on the bound. "
                "Use cov='robust', add regressors, or let groups of units share ψ."
            )
        smallest, shares = fit.identification()
        values = host(torch.cat([fit.psi[:, None], fit.slopes], 1))[:, self._order]
        facts = {"Outcome": equation.outcome, **sample_facts(design)}
        facts["Spatial coefficient"] = f"by {self._groups or 'unit'}, within ±{bound:g}"
        facts["Variances"], facts["Covariance"] = (
            "common" if data.pooled else "by unit",
            "sandwich" if cov == "robust" else cov,
        )
        facts["Log-likelihood"], facts["Identification"] = (
            f"{float(fit.optimum.value):.4f}",
            f"smallest eigenvalue {float(smallest):.4g}",
        )
        return HeterogeneousResults(
            title="Heterogeneous spatial autoregression by QML",
            params=pd.Series(
                values.ravel(),
                labelled([(u, term) for u in units for term in equation.names], [units.name, "term"]),
                name="estimate",
            ),
            nobs=design.nobs,
            variances=pd.Series(host(fit.variances), units, name="variance"),
            facts=facts,
            dropped=dict(design.dropped),
            notes=(*design.notes, *self._warnings(fit, float(smallest), host(shares))),
            on_bound=pd.Series(host(fit.at_bound), units, name="on_bound"),
            identification=float(smallest),
            resids=pd.Series(host(fit.residuals).T.ravel(), design.index, name="residual"),
            _loglik=float(fit.optimum.value),
            _tests=sorted_tests({"jarque_bera": _normality(fit)})[0],
            _data=data,
            _spread=spread,
            _order=self._order,
            _channels=structure_of(design, [equation]).channels,
            _column=self._unit_column,
        )

    def _warnings(self, fit: Fit, smallest: float, shares: np.ndarray) -> list[str]:
        units = self._design.unit_ids
        notes = []
        if fit.at_bound.any():
            stuck = units[host(fit.at_bound)]
            notes.append(
                f"ψ lies on its bound for {len(stuck)} units, whose standard errors are not valid: {some(stuck)}."
            )
        if not fit.optimum.converged:
            remaining = host(fit.data.spread(fit.optimum.remaining))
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

    def model(self, observed: bool = True) -> Tensor:
        """The Pyro model, in which the ψ share a normal distribution, so that short panels borrow strength.

        Its sites are ``psi_mean`` and ``psi_sd``; ``psi`` by unit or group, in sorted order; ``coef`` (units, other
        terms) and ``scale``, with weak priors that follow the data's units; and ``y`` (units, periods). With
        ``observed=False`` it simulates ``y``, with the regressors held fixed.
        """
        data = self._data
        bounds = _BOUND * data.group_bounds
        spread = data.y.std(-1)
        mean = pyro.sample("psi_mean", dist.Uniform(-bounds.mean(), bounds.mean()))
        sd = pyro.sample("psi_sd", dist.HalfNormal(bounds.mean() / 2))
        psi = pyro.sample("psi", TruncatedNormal(mean[..., None], sd[..., None], -bounds, bounds).to_event(1))

        names = [column.name for column in self._design.equations[0].columns if not column.endogenous]
        sizes = torch.where(data.x.std(1) > 0, data.x.std(1), data.x.abs().amax(1))
        sds = 10 * spread[:, None] / sizes
        if INTERCEPT in names:  # wide enough for the means of all variables
            reach = (data.y.mean(-1) / spread).square() + (data.x.mean(1) / sizes).square().sum(-1)
            sds[:, names.index(INTERCEPT)] *= reach.sqrt()
        coef = pyro.sample("coef", dist.Normal(torch.zeros_like(sds), sds).to_event(2)) if names else sds
        scale = pyro.sample(
            "scale", dist.HalfCauchy(spread.mean(0, keepdim=True) if data.pooled else spread).to_event(1)
        )
        outcome = HeterogeneousSpatialNormal((data.x @ coef[..., None])[..., 0], data.spread(psi), scale, self._block)
        return pyro.sample("y", outcome, obs=data.y if observed else None)


def _normality(fit: Fit) -> Statistic:
    """Jarque and Bera's test on the standardised residuals. If it rejects, use the sandwich."""
    z = fit.residuals / fit.variances[:, None].sqrt()
    periods = z.shape[-1]
    normal = 3.0 if fit.data.pooled else 3 * (periods - 1) / (periods + 1)
    return chi_squared(z.numel() * ((z**3).mean().square() / 6 + ((z**4).mean() - normal).square() / 24), 2)
