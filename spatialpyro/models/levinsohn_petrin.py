"""Productivity by the proxy method of Levinsohn and Petrin (2003), as in He, Chen and Schramm (2016), section 5.1."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from spatialpyro.arguments import checked
from spatialpyro.errors import DataError, FormulaError, IdentificationError, Unavailable, some, suggestion
from spatialpyro.formulas.design.build import build_design
from spatialpyro.formulas.design.checks import require_full_rank, require_varying_outcome
from spatialpyro.formulas.design.design import Design
from spatialpyro.formulas.design.redundant import without_redundant_levels
from spatialpyro.formulas.sample.selection import Subset
from spatialpyro.formulas.syntax.parser import parse
from spatialpyro.formulas.terms import INTERCEPT
from spatialpyro.inference import production
from spatialpyro.inference.statistics import Statistic, Verdict, chi_squared
from spatialpyro.inference.streams import resolve_seed
from spatialpyro.inference.tasks import Tasks, batches
from spatialpyro.linalg.rank import dependencies, independent
from spatialpyro.linalg.tensors import eye, host, indices, resolve_device
from spatialpyro.models.common import common_fields, sample_facts, sorted_tests, usable_draws
from spatialpyro.models.warnings import bound_warnings
from spatialpyro.options import as_list, check_count
from spatialpyro.progress import progress_bar
from spatialpyro.results.production import ProductionResults
from spatialpyro.tables.panel import Panel

_BATCH = 50


@checked
class LevinsohnPetrin:
    """y = β_l′l + β_k′k + ω + η, where firms choose the free inputs l knowing their productivity ω.

    Args:
        formula: Log value added on the log inputs, and on any controls. Inputs that are not ``state`` are free.
        panel: It may be unbalanced and have gaps.
        state: The inputs that are fixed a period ahead, such as capital.
        proxy: A variable that rises with ω given the state, such as log materials. It is not in the formula.
        degree: Of the first stage's polynomial in the state and the proxy.
        controls: Terms that are no inputs. Controls stay in productivity, and do not count towards the returns to
            scale. Categories, columns with only two values and functions of the period are controls without being
            named.
        subset: The rows to estimate on, as a query such as ``"sector == 3"`` or as a mask.

    Example:
        >>> data = spp.simulate.production(firms=300, seed=0)
        >>> fit = spp.LevinsohnPetrin(data.formula, data.panel, **data.options).fit(draws=50)
        >>> bool(((fit.params - data.truth).abs() < 3 * fit.std_errors).all())
        True
    """

    def __init__(
        self,
        formula: str,
        panel: Panel,
        *,
        state: str | Sequence[str],
        proxy: str,
        degree: int = 3,
        controls: str | Sequence[str] | None = None,
        subset: Subset = None,
    ) -> None:
        check_count("degree", degree, most=12)
        formulas = [parse(formula), parse(f"0 + {proxy}", has_outcome=False)]
        design = without_redundant_levels(build_design(formulas, panel, None, subset=subset)).without_intercept()
        equation, proxies = design.equations
        specification = design.specification
        self._design = design
        self._degree = degree
        self._state = sorted({j for name in as_list(state) for j in self._state_columns(name)})
        if not self._state:
            raise FormulaError("state must name terms of the formula, such as the log of capital.")
        self._free = [j for j in range(len(equation.columns)) if j not in self._state]

        forms = {column.term.form for column in equation.columns}
        is_endogenous = any(column.term.is_endogenous for column in equation.columns + proxies.columns)
        if is_endogenous or any(column.term.form in forms for column in proxies.columns):
            raise FormulaError(
                "Neither the proxy nor the outcome can be an input. Use value added, and leave the proxy out."
            )
        require_varying_outcome(design, within=False)
        with_constant = torch.cat([torch.ones_like(equation.y)[:, None], equation.x, proxies.x], 1)
        require_full_rank(with_constant, [INTERCEPT, *equation.names, *proxies.names])
        is_named = np.array(specification.built_from(as_list(controls), "controls", through_time=True))
        self._is_input = ~is_named & ~_evident_controls(design)

        self._previous = design.previous_rows()
        if (self._previous >= 0).sum() < 10 + len(self._state):
            raise DataError(
                "Too few firms are seen in consecutive periods for the second stage. Check the time column."
            )

    def _state_columns(self, name: str) -> list[int]:
        if found := self._design.specification.named(name):
            return found
        known = self._design.equation.names
        raise FormulaError(f"state must name terms of the formula, not {name!r}. {suggestion(name, known)}")

    def __repr__(self) -> str:
        return f"<LevinsohnPetrin: {self._design.equation.formula.parsed.text}, {self._design.nobs:,} rows>"

    def _standardised(self, seed: int, device: torch.device) -> production.Production:
        def standard(values: Tensor) -> Tensor:
            return ((values - values.mean(0)) / values.std(0)).to(device)

        equation, proxies = self._design.equations
        free = standard(equation.x[:, self._free])
        state = standard(equation.x[:, self._state])
        polynomial = production.monomials(torch.cat([state, standard(proxies.x)], 1), self._degree)
        polynomial = polynomial[:, independent(polynomial)]
        first_stage = torch.cat([polynomial, free], 1)
        if spanned := [equation.names[self._free[j - polynomial.shape[1]]] for j in dependencies(first_stage)]:
            raise IdentificationError(f"{some(spanned)} are functions of the state and the proxy. Remove them.")
        basis, triangle = torch.linalg.qr(first_stage)
        to_coefficients = torch.linalg.solve_triangular(triangle, eye(len(triangle), triangle), upper=True)
        current = np.flatnonzero(self._previous >= 0)
        return production.Production(
            y=standard(equation.y),
            free=free,
            state=state,
            first=basis.contiguous(),
            to_free=to_coefficients[polynomial.shape[1] :],
            current=indices(current, device),
            previous=indices(self._previous[current], device),
            units=self._design.units.to(device),
            seed=seed,
        )

    def fit(
        self,
        seed: int | None = 0,
        draws: int = 200,
        *,
        executor: Any = None,
        progress: bool | None = None,
        device: str = "cpu",
    ) -> ProductionResults:
        """Estimate by a global search, with standard errors from a bootstrap of firms.

        Args:
            seed: Of the bootstrap. It moves the standard errors only.
            draws: The number of bootstrap samples.
        """
        check_count("draws", draws, least=10)
        design = self._design
        equation, proxies = design.equations
        data = self._standardised(resolve_seed(seed), resolve_device(device))
        (standard,), converged = production.estimate(data, torch.ones_like(data.units.sizes)[None])
        state_names = [equation.names[j] for j in self._state]
        at_bound = (standard[len(self._free) :].abs() > 0.999 * production.LIMIT).tolist()
        notes = [*design.notes, *bound_warnings(state_names, at_bound, bool(converged))]
        with Tasks(executor, data) as tasks, progress_bar(progress, draws, "draw") as bar:
            found = tasks.map(production.resampled, batches(draws, _BATCH), lambda batch: bar.update(len(batch)))

        order = np.argsort(self._free + self._state)
        scale = host(equation.y.std() / equation.x.std(0))
        estimate = host(standard)[order] * scale
        samples = host(usable_draws(torch.cat(found), notes))[:, order] * scale
        covariance = np.atleast_2d(np.cov(samples.T))

        is_paired = np.bincount(host(design.units.codes), self._previous >= 0) > 0
        unpaired = design.unit_ids[~is_paired]
        if len(unpaired):
            notes.append(
                f"{len(unpaired):,} firms have no consecutive periods, and serve the first stage only: "
                f"{some(unpaired)}."
            )
        facts = {
            "Outcome": equation.outcome,
            **sample_facts(design),
            "Second stage": f"{len(data.current):,} pairs of periods",
            "State": ", ".join(state_names),
            "Proxy": ", ".join(proxies.names),
        }
        if controls := dict.fromkeys(equation.columns[j].term.name for j in np.flatnonzero(~self._is_input)):
            facts["Controls"] = ", ".join(controls)
        returns = self._returns_to_scale(estimate, covariance)
        if isinstance(returns, Statistic):
            facts["Returns to scale"] = f"{estimate[self._is_input].sum():.4f}"
        facts["Covariance"] = f"bootstrap over firms, {draws} draws, seed {data.seed}"
        tests, reasons = sorted_tests({"constant_returns": returns})

        y = host(equation.y)
        residuals = float(equation.y.std()) * host(data.y - data.first @ (data.first.T @ data.y))
        productivity = pd.Series(y - host(equation.x) @ (self._is_input * estimate), design.index, name="productivity")
        return ProductionResults(
            **common_fields(design),
            title="Levinsohn-Petrin production function",
            params=pd.Series(estimate, equation.names, name="estimate"),
            variances=pd.Series({"error": residuals.var(), "productivity": productivity.var()}, name="variance"),
            facts=facts,
            notes=(*notes, *reasons),
            productivity=productivity,
            resids=pd.Series(residuals, design.index, name="residual"),
            without_consecutive=unpaired,
            _covariance=covariance,
            _tests=tests,
            _y=pd.Series(y, design.index),
        )

    def _returns_to_scale(self, estimate: np.ndarray, covariance: np.ndarray) -> Verdict:
        """The test that the inputs' coefficients sum to one. That sum is the returns only if each input has one."""
        inputs = [self._design.equation.columns[j].term for j in np.flatnonzero(self._is_input)]
        pairs = combinations(inputs, 2)
        if not inputs or any(
            first.data_columns <= second.data_columns or second.data_columns <= first.data_columns
            for first, second in pairs
        ):
            return Unavailable("an input enters several terms, so the returns to scale differ by firm")
        total = self._is_input.astype(float)
        return chi_squared((total @ estimate - 1) ** 2 / (total @ covariance @ total), 1)


def _evident_controls(design: Design) -> np.ndarray:
    """A mask of the columns that cannot be log inputs: dummies, columns with two values, and functions of the
    period."""
    found = []
    for column, values in zip(design.equation.columns, host(design.equation.x).T, strict=True):
        is_dummy = all(map(design.specification.is_categorical, column.term.factors))
        has_two_values = np.isin(values, [values.min(), values.max()]).all()
        found.append(is_dummy or has_two_values or column.term.data_columns == {design.panel.time})
    return np.array(found, dtype=bool)
