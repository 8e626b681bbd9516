"""What every fit offers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

from spatialpyro.errors import UnavailableError, check_level
from spatialpyro.linalg.filter import Filter
from spatialpyro.results import storage
from spatialpyro.results.hypotheses import TestResult, restrictions, wald
from spatialpyro.results.tables import Summary

# A filter with its coefficients, the equation that a shock enters, the outcomes, and the rows' labels.
ShockSystem = tuple[Filter, np.ndarray, int, tuple[str, ...], pd.Index]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Results:
    """The base of all results.

    Attributes:
        params: The estimates.
        nobs: The number of rows used.
        variances: The errors' estimated variances.
        dropped: The rows left out, by cause.
        notes: Warnings and approximations, which the summary repeats.
    """

    title: str
    params: pd.Series
    nobs: int
    variances: pd.Series
    facts: dict[str, str]
    dropped: dict[str, int] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    _covariance: np.ndarray | None = None
    _loglik: float | str = "This estimator has no likelihood."
    _tests: pd.DataFrame | None = None

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of ``params``."""
        return pd.DataFrame(self._covariance, index=self.params.index, columns=self.params.index, copy=True)

    @property
    def std_errors(self) -> pd.Series:
        """The standard errors."""
        return pd.Series(np.sqrt(self.cov.to_numpy().diagonal()), self.params.index, name="std_error")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values against zero, from the normal distribution."""
        return normal_table(self.params, self.std_errors, 0.95)["pvalue"]

    @property
    def loglik(self) -> float:
        """The log-likelihood at the estimate."""
        if isinstance(self._loglik, str):
            raise UnavailableError(self._loglik)
        return self._loglik

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Intervals, with columns ``lower`` and ``upper``."""
        return normal_table(self.params, self.std_errors, level)[["lower", "upper"]]

    def wald_test(self, restriction: str | Sequence[str]) -> TestResult:
        """Test linear restrictions, such as ``"W1(y) = W2(y)"`` or ``"a + b = 1, c = 0"``.

        Where coefficients have two labels, write ``"equation: term"``; a term that occurs once needs no prefix.
        """
        matrix, target = restrictions(restriction, self.params.index)
        null = restriction if isinstance(restriction, str) else ", ".join(restriction)
        return wald(null, matrix @ self.params.to_numpy() - target, self._restricted_covariance(matrix))

    def _restricted_covariance(self, matrix: np.ndarray) -> np.ndarray:
        return matrix @ self.cov.to_numpy() @ matrix.T

    def diagnostics(self) -> pd.DataFrame:
        """The tests that apply to this fit, with columns ``statistic``, ``df`` and ``pvalue``."""
        return tests_table({}) if self._tests is None else self._tests.copy()

    def _coefficient_table(self, level: float) -> pd.DataFrame:
        return normal_table(self.params, self.std_errors, level)

    def _headline(self) -> pd.DataFrame:
        """Estimates, standard errors and p-values for ``compare``."""
        return pd.concat([self.params, self.std_errors, self.pvalues], axis=1)

    def _statistics(self) -> dict[str, float]:
        return {} if isinstance(self._loglik, str) else {"Log-likelihood": self._loglik}

    def _tables(self, level: float) -> dict[str, pd.DataFrame]:
        tables = {
            f"Coefficients, with {100 * level:g}% intervals": self._coefficient_table(level),
            "Variances": self.variances.to_frame("estimate"),
            "Diagnostics": self.diagnostics(),
        }
        return {title: table for title, table in tables.items() if len(table)}

    def summary(self, level: float = 0.95) -> Summary:
        """The estimates beside their diagnostics and every warning."""
        return Summary(self.title, dict(self.facts), self._tables(level), self.notes)

    def save(self, path: str | Path) -> None:
        """Write the result to a netCDF file, atomically, for ``spp.load``. The file holds the sample's data too."""
        storage.write(path, "result", self)

    def _shock_system(self) -> ShockSystem:
        raise UnavailableError("This model is not spatial, so a shock stays where it is.")

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.title}, {self.nobs:,} rows. Use .summary()>"

    def _repr_html_(self) -> str:
        return self.summary().to_html()


def tests_table(tests: dict[str, TestResult]) -> pd.DataFrame:
    """Tests by name, as ``diagnostics()`` returns them."""
    rows = [(test.statistic, test.df, test.pvalue) for test in tests.values()]
    table = pd.DataFrame(rows, index=pd.Index(list(tests), dtype=object), columns=["statistic", "df", "pvalue"])
    return table.astype({"statistic": float, "df": int, "pvalue": float})


def normal_table(estimates: pd.Series, errors: pd.Series, level: float) -> pd.DataFrame:
    """Estimates with their z statistics, p-values and intervals."""
    check_level(level)
    z = estimates / errors
    margin = stats.norm.ppf((1 + level) / 2) * errors
    columns = {"estimate": estimates, "std_error": errors, "z": z, "pvalue": 2 * stats.norm.sf(z.abs())}
    return pd.DataFrame({**columns, "lower": estimates - margin, "upper": estimates + margin})
