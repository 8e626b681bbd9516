"""Productivity by the proxy method of Levinsohn and Petrin (2003), as in He, Chen and Schramm (2016), section 5.1."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch

from spatialpyro.data.checks import require_full_rank
from spatialpyro.data.design import INTERCEPT, build_design
from spatialpyro.data.instruments import as_list
from spatialpyro.data.panel import Panel
from spatialpyro.data.syntax import parse, term_name
from spatialpyro.errors import DataError, FormulaError, IdentificationError, check_count, some, suggestion
from spatialpyro.inference import production
from spatialpyro.inference.streams import resolve_seed
from spatialpyro.inference.tasks import Tasks, batches
from spatialpyro.linalg.rank import dependencies, independent
from spatialpyro.linalg.tensors import eye, host, indices, resolve_device
from spatialpyro.models.common import sample_facts
from spatialpyro.models.covariance import usable_draws
from spatialpyro.models.equation import bound_warnings, require_varying_outcome
from spatialpyro.progress import progress_bar
from spatialpyro.results.base import tests_table
from spatialpyro.results.hypotheses import wald
from spatialpyro.results.production import ProductionResults

_BATCH = 50


class LevinsohnPetrin:
    """y = β_l′l + β_k′k + ω + η, where firms choose the free inputs l knowing their productivity ω.

    Args:
        formula: Log value added on the log inputs. Terms that are not ``state`` are free. Categorical terms such as
            ``C(year)`` are controls: they stay in productivity, and do not count towards the returns to scale.
        panel: It may be unbalanced and have gaps.
        state: The inputs that are fixed a period ahead, such as capital.
        proxy: A variable that rises with ω given the state, such as log materials. It is not in the formula.
        degree: Of the first stage's polynomial in the state and the proxy.

    Example:
        >>> data = spp.simulate.production(firms=300, seed=0)
        >>> fit = spp.LevinsohnPetrin(data.formula, data.panel, **data.options).fit(draws=50)
        >>> bool(((fit.params - data.truth).abs() < 3 * fit.std_errors).all())
        True
    """

    def __init__(self, formula: str, panel: Panel, *, state: str | Sequence[str], proxy: str, degree: int = 3) -> None:
        check_count("degree", degree)
        design = self._design = build_design([parse(formula), parse(f"0 + {proxy}", has_outcome=False)], panel, None)
        equation, proxies = design.equations
        equation = self._equation = equation.select([j for j, name in enumerate(equation.names) if name != INTERCEPT])
        names = [name if name in equation.names else term_name(name) for name in as_list(state)]
        if unknown := [name for name in names if name not in equation.names] or ([] if names else [""]):
            raise FormulaError(
                f"state must name terms of the formula, not {unknown[0]!r}. {suggestion(unknown[0], equation.names)}"
            )
        if set(proxies.names) & set(equation.names) or any(c.endogenous for c in equation.columns + proxies.columns):
            raise FormulaError(
                "Neither the proxy nor the outcome can be an input. Use value added, and leave the proxy out."
            )
        require_varying_outcome(design, equation, within=False)
        self._state = [j for j, name in enumerate(equation.names) if name in names]
        self._free = [j for j in range(len(equation.names)) if j not in self._state]
        self._degree = degree
        self._variables = torch.cat([equation.x, proxies.x, equation.y[:, None]], 1)
        with_constant = torch.nn.functional.pad(self._variables[:, :-1], (1, 0), value=1.0)
        require_full_rank(with_constant, [INTERCEPT, *equation.names, *proxies.names])

        place = np.full(panel.nobs + 1, -1)
        place[design.rows] = np.arange(design.nobs)
        self._previous = place[panel._earlier(1)[design.rows]]
        if (self._previous >= 0).sum() < 10 + len(self._state):
            raise DataError(
                "Too few firms are seen in consecutive periods for the second stage. Check the time column."
            )

    def __repr__(self) -> str:
        return f"<LevinsohnPetrin: {self._equation.parsed.text}, {self._design.nobs:,} rows>"

    def _standardised(self, seed: int, device: torch.device) -> production.Production:
        values = self._variables.to(device)
        values = (values - values.mean(0)) / values.std(0)
        free = values[:, self._free]
        state = values[:, self._state]
        k = len(self._equation.columns)
        polynomial = production.monomials(torch.cat([state, values[:, k:-1]], 1), self._degree)
        polynomial = polynomial[:, independent(polynomial)]
        first = torch.cat([polynomial, free], 1)
        if spanned := [self._equation.names[self._free[j - polynomial.shape[1]]] for j in dependencies(first)]:
            raise IdentificationError(f"{some(spanned)} are functions of the state and the proxy. Remove them.")
        basis, triangle = torch.linalg.qr(first)
        to_free = torch.linalg.solve_triangular(triangle, eye(len(triangle), triangle), upper=True)[
            polynomial.shape[1] :
        ]
        current = np.flatnonzero(self._previous >= 0)
        rows = indices(current, device), indices(self._previous[current], device)
        return production.Production(
            values[:, -1], free, state, basis.contiguous(), to_free, *rows, self._design.units.to(device), seed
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
        """Estimate by a global search, with standard errors from ``draws`` bootstrap samples of firms.

        The ``seed`` moves the standard errors only. ``executor`` is a ``concurrent.futures.Executor`` or a Dask client.
        """
        check_count("draws", draws, least=10)
        design = self._design
        equation = self._equation
        data = self._standardised(resolve_seed(seed), resolve_device(device))
        (standard,), converged = production.estimate(data, torch.ones_like(data.units.sizes)[None])
        at_bound = (standard[len(self._free) :].abs() > 0.999 * production.REACH).tolist()
        notes = [*design.notes, *bound_warnings([equation.names[j] for j in self._state], at_bound, bool(converged))]
        with Tasks(executor, data) as tasks, progress_bar(progress, draws, "draw") as bar:
            found = tasks.map(production.resampled, batches(draws, _BATCH), lambda batch: bar.update(len(batch)))

        order = np.argsort(self._free + self._state)
        sds = host(self._variables.std(0))
        scale = sds[-1] / sds[: len(order)]
        estimate = host(standard)[order] * scale
        samples = host(usable_draws(torch.cat(found), notes))[:, order] * scale
        covariance = np.atleast_2d(np.cov(samples.T))
        inputs = np.array(
            [column.name == column.term or "[" not in column.name for column in equation.columns], dtype=float
        )
        returns = wald(
            "constant returns", np.array([inputs @ estimate - 1]), np.array([[inputs @ covariance @ inputs]])
        )

        paired = np.bincount(host(design.units.codes), self._previous >= 0) > 0
        if not paired.all():
            notes.append(
                f"{(~paired).sum():,} firms have no consecutive periods, and serve the "
                f"first stage only: {some(design.unit_ids[~paired])}."
            )
        y = host(equation.y)
        residuals = sds[-1] * host(data.y - data.first @ (data.first.T @ data.y))
        facts = {
            "Outcome": equation.outcome,
            **sample_facts(design),
            "Second stage": f"{len(data.current):,} pairs of periods",
        }
        facts |= {
            "State": ", ".join(equation.names[j] for j in self._state),
            "Proxy": ", ".join(design.equations[1].names),
        }
        facts |= {
            "Returns to scale": f"{inputs @ estimate:.4f}",
            "Covariance": f"bootstrap over firms, {draws} draws, seed {data.seed}",
        }
        productivity = pd.Series(y - host(equation.x) @ (inputs * estimate), design.index, name="productivity")
        return ProductionResults(
            title="Levinsohn-Petrin production function",
            params=pd.Series(estimate, equation.names, name="estimate"),
            nobs=design.nobs,
            variances=pd.Series({"error": residuals.var(), "productivity": productivity.var()}, name="variance"),
            facts=facts,
            dropped=dict(design.dropped),
            notes=tuple(notes),
            productivity=productivity,
            resids=pd.Series(residuals, design.index, name="residual"),
            without_consecutive=design.unit_ids[~paired],
            _covariance=covariance,
            _tests=tests_table({"constant_returns": returns}),
            _y=pd.Series(y, design.index),
        )
