"""Whether the errors have memory, unequal variances or a common factor, and whether that matters."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import stats

from spatialpyro.errors import Unavailable, warn
from spatialpyro.formulas.design.design import Design
from spatialpyro.inference.covariance.linearised import Linearised
from spatialpyro.inference.factors import Cells
from spatialpyro.inference.statistics import Verdict
from spatialpyro.inference.tests.factors import FactorSigns, further_factor
from spatialpyro.inference.tests.panel import Omission, PanelRows, serial_correlation
from spatialpyro.linalg.operators.base import Operator
from spatialpyro.linalg.tensors import host, tensor
from spatialpyro.linalg.traces.products import return_diagonal
from spatialpyro.models.warnings import LARGEST_BIAS, dynamic_columns, further_lag

LEVEL = 0.01  # of the test of serial correlation
NOTICEABLE = 1.1  # a standard error that grows by this factor matters, if there is a known cause
_LARGE = 1.25  # and by this one in any case, unless it is noise


@dataclass(frozen=True)
class ErrorChecks:
    """Of one fit. Each warning's cure is given by the caller, who knows what the model can take.

    Attributes:
        linearised: For the design's columns, which have these ``estimates`` and ``std_errors``.
        terms: The positions of the columns that matter, which are those other than the intercept and effects.
        rows: How the rows follow each other.
        has_one_effect: Whether each unit has an unweighted effect, and nothing more of its own.
    """

    design: Design
    linearised: Linearised
    estimates: np.ndarray
    std_errors: np.ndarray
    terms: Sequence[int]
    rows: PanelRows
    has_one_effect: bool

    @cached_property
    def _dynamic(self) -> list[int]:
        columns = dynamic_columns(self.design)
        return [j for j, column in enumerate(self.design.equation.columns) if column in columns]

    @cached_property
    def _memory(self) -> Omission | Unavailable:
        design = self.design
        is_complete = design.is_balanced and (self.rows.previous < 0).sum() == design.units.count
        is_plain = is_complete and self.has_one_effect and self.rows.residualise is None and not self._dynamic
        return serial_correlation(self.linearised, self.rows, is_plain)

    @property
    def is_panel(self) -> bool:
        """Whether any unit has several rows."""
        return self.design.nobs > self.design.units.count

    @property
    def is_serial(self) -> bool:
        """Whether the errors clearly have memory."""
        return self.is_panel and isinstance(self._memory, Omission) and self._memory.test.pvalue < LEVEL

    def tests(self) -> dict[str, Verdict]:
        """For the diagnostics."""
        if not self.is_panel:
            return {}
        return {"serial_correlation": self._memory.test if isinstance(self._memory, Omission) else self._memory}

    def _worst(self, sizes: np.ndarray, limits: np.ndarray | float, among: Sequence[int]) -> int | None:
        """The column whose size is largest, of those that exceed their limit."""
        exceeds = sizes > limits
        return max((j for j in among if exceeds[j]), key=lambda j: sizes[j], default=None)

    def _would_move(self, j: int, shifts: np.ndarray) -> str:
        estimate = self.estimates[j]
        return (
            f"{self.design.equation.names[j]} would be about {estimate + shifts[j]:.3g}, not {estimate:.3g}, a move of "
            f"{abs(shifts[j]) / self.std_errors[j]:.1f} standard errors"
        )

    def standard_errors(self, cure: str) -> list[str]:
        """Warn if clustering by unit would raise a standard error."""
        units = self.design.units
        ratios = host(self.linearised.inflation(units))
        noise = (2 * host(self.linearised.effective_clusters(units))) ** -0.5  # of a ratio, if the model is right
        critical = max(3.0, stats.norm.isf(0.004 / max(len(self.terms), 1)))
        limits = NOTICEABLE if self.is_serial else np.maximum(_LARGE, 1 + critical * noise)
        j = self._worst(ratios, limits, self.terms)
        if j is None:
            return []

        method = f"Clustered by {self.design.panel.unit}" if self.is_panel else "Allowing for heteroskedasticity"
        cause = "the errors' variance differs between units"
        if self.is_panel:
            cause = "the errors are serially correlated" if self.is_serial else f"{cause}, or they persist over time"
        own = self.std_errors[j]
        name = self.design.equation.names[j]
        return [
            warn(
                f"{method}, the standard error of {name} is about {ratios[j] * own:.2g}, not {own:.2g}: {cause}. {cure}"
            )
        ]

    def spatial_bias(self, lags: dict[int, Operator], cure: str) -> list[str]:
        """Warn if the units through which most returns have other variances, which biases QML (Lin and Lee 2010).

        A lag's score then has the expectation Σ (G_ii − mean) σ_i², and G_ii is about λ (W²)_ii.
        """
        squares = self.linearised.residuals.square()
        surprises = (squares / squares.mean() - 1)[:, None]
        shifts = np.zeros(len(self.estimates))
        for j, matrix in lags.items():
            returns = tensor(return_diagonal(matrix))[:, None]
            gaps = self.design.units.sums((returns - returns.mean()) * surprises)
            if returns.std() > 1e-8 * returns.mean().abs() and gaps.sum().abs() > 3 * gaps.norm():
                strength = min(abs(self.estimates[j]) * float(matrix.absolute_sums().mean()), 0.9)
                feedback = self.estimates[j] / (1 - strength) ** 0.5
                shifts[j] = -feedback * float(gaps.sum()) * self.std_errors[j] ** 2
        j_worst = self._worst(np.abs(shifts) / self.std_errors, LARGEST_BIAS, list(lags))
        if j_worst is None:
            return []
        finding = "The errors' variance goes with the units' neighbourhoods, which biases QML. Allowing for that,"
        return [warn(f"{finding} {self._would_move(j_worst, shifts)}. {cure}")]

    def dynamic_bias(self) -> list[str]:
        """Warn if memory in the errors biases the coefficient of an earlier outcome."""
        if not self._dynamic or not self.is_serial:
            return []
        assert isinstance(self._memory, Omission)
        shifts = host(self._memory.shifts)
        j = self._worst(np.abs(shifts) / self.std_errors, LARGEST_BIAS, self._dynamic)
        if j is None:
            return []
        return [
            warn(
                f"The errors are serially correlated (p = {self._memory.test.pvalue:.2g}), which biases the lagged "
                f"outcome whatever the covariance. Allowing for that, {self._would_move(j, shifts)}. Add the further "
                f"lag {further_lag(self.design)}."
            )
        ]

    def common_factor(
        self, known: np.ndarray | None, exogenous: Sequence[int], matrix: Operator | None, cure: str
    ) -> list[str]:
        """Warn if a factor beyond the (T, r) ``known`` ones would move a coefficient by a standard error.

        For the other arguments, see `FactorSigns`.
        """
        if not self.is_panel:
            return []
        cells = Cells(self.design.period_codes, host(self.design.units.codes))
        regressors = [j for j in self.terms if j in exogenous and j not in self._dynamic]
        signs = FactorSigns(cells, self.rows.previous, known, regressors, matrix, self.estimates, self.has_one_effect)
        shifts = further_factor(self.linearised, signs)
        if shifts is None or (j := self._worst(np.abs(shifts) / self.std_errors, 1.0, self.terms)) is None:
            return []
        finding = f"The errors have {'a' if known is None else 'another'} common factor"
        return [warn(f"{finding}: shocks that strike units unequally. With it, {self._would_move(j, shifts)}. {cure}")]
