"""What every fit offers."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import stats

from spatialpyro.arguments import checked
from spatialpyro.errors import DataError, OptionError, Unavailable, UnavailableError, some, warn
from spatialpyro.fitted.blocks import term_blocks
from spatialpyro.fitted.estimability import NullSpace
from spatialpyro.fitted.fixed_effects import Effect
from spatialpyro.fitted.uncertainty import critical_value
from spatialpyro.formulas.design.build import sample_design
from spatialpyro.formulas.design.design import Design
from spatialpyro.formulas.pooled import warn_of_pooled_terms
from spatialpyro.formulas.sample.neighbours import WeightsArgument
from spatialpyro.formulas.specification import Specification
from spatialpyro.inference.statistics import Statistic
from spatialpyro.linalg.filters.filter import Filter
from spatialpyro.options import check_choice
from spatialpyro.prediction.conditional import Given
from spatialpyro.prediction.target import Target
from spatialpyro.report.description import Description
from spatialpyro.report.display import Block, Display, Labels, Patterns
from spatialpyro.report.summary import Summary
from spatialpyro.results.description import Model, described
from spatialpyro.results.hypotheses import Restrictions, TestResult, wald
from spatialpyro.storage.archive import ArchiveReader, ArchiveWriter
from spatialpyro.storage.files import write_file
from spatialpyro.storage.group import Group
from spatialpyro.storage.labels import panel_group, read_panel, read_table_group, table_group
from spatialpyro.tables.panel import Panel

_NO_LIKELIHOOD = Unavailable("This estimator has no likelihood.")


class ShockSystem(NamedTuple):
    """A filter at its coefficients, the ``equation`` that a shock enters, and the sample's rows among the filter's."""

    spatial: Filter
    coefficients: np.ndarray
    equation: int
    outcomes: tuple[str, ...]
    index: pd.Index
    used: np.ndarray


class LikelihoodBasis(NamedTuple):
    """The outcomes (n, G), and how many of their dimensions a likelihood is the density of."""

    y: np.ndarray
    dimensions: int


@checked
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
    _loglik: float | Unavailable = _NO_LIKELIHOOD
    _tests: pd.DataFrame | None = None
    _specification: Specification
    _table: Panel | None

    _KIND: ClassVar[str]  # its name in a file
    _SHARES_COEFFICIENTS: ClassVar[bool] = False  # whether params begins with one coefficient for each column

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of ``params``."""
        return pd.DataFrame(self._covariance, index=self.params.index, columns=self.params.index, copy=True)

    @property
    def std_errors(self) -> pd.Series:
        """The standard errors."""
        return pd.Series(np.sqrt(self.cov.to_numpy().diagonal()), self.params.index, name="std_error")

    @property
    def degrees_of_freedom(self) -> float:
        """Of t and F: one fewer than the clusters, or infinite where tests take the normal distribution and χ²."""
        return math.inf

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values against zero, from the normal distribution or, in a clustered fit, from Student's t."""
        return normal_table(self.params, self.std_errors, 0.95, self.degrees_of_freedom)["pvalue"]

    @property
    def loglik(self) -> float:
        """The log-likelihood at the estimate."""
        if isinstance(self._loglik, Unavailable):
            raise self._loglik.error()
        return self._loglik

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Confidence intervals.

        Returns:
            A DataFrame by coefficient, with the columns ``lower`` and ``upper``.
        """
        return normal_table(self.params, self.std_errors, level, self.degrees_of_freedom)[["lower", "upper"]]

    def wald_test(self, restriction: str | Sequence[str]) -> TestResult:
        """Test restrictions such as ``"a + b = 1, c = 0"`` or ``"a / (1 - b) = 2"``, or that a whole term is zero.

        Non-linear ones take the delta method. Where coefficients have two labels, write ``"equation: term"``; a term
        that occurs once needs no prefix, and a whole term without one is tested wherever it occurs.
        In a clustered fit, the p-value is that of the statistic over its ``df`` in an F distribution.

        Args:
            restriction: One text, in which commas separate restrictions; or a list of texts.
        """
        restrictions = Restrictions(restriction, self.params.index, self._term_positions)
        gap, jacobian = restrictions.at(self.params.to_numpy())
        if untested := self._unidentified_test(restrictions.text, jacobian):
            return untested
        test = wald(restrictions.text, gap, self._restricted_covariance(jacobian), self.degrees_of_freedom)
        self._check_test(restrictions.text, jacobian)
        return test

    def _unidentified_test(self, null: str, jacobian: np.ndarray) -> TestResult | None:
        """NaN, with a warning, if restrictions depend on left-out columns. Only a model with categories has any."""
        specification = self._specification
        has_categories = specification.coding.levels or specification.coding.lagged_levels
        if not (has_categories and self._SHARES_COEFFICIENTS) or self._table is None or specification.refusal:
            return None
        confounders = self._null_space(self._design(self._sample)).confounders(jacobian)
        if not confounders:
            return None
        warn(
            f"The data do not identify {null!r}, so its test is NaN. The answer would change with {some(confounders)}, "
            "which were left out as redundant. Test a contrast that is free of them, or take the overlapping term out "
            "of the formula."
        )
        return TestResult(null, math.nan, len(jacobian), math.nan)

    def _check_test(self, null: str, jacobian: np.ndarray) -> None:
        """Warn if the covariance cannot carry a test of these restrictions."""

    def _term_positions(self, text: str) -> list[int]:
        """The positions in ``params`` of a term's columns."""
        index = self.params.index
        is_meant = np.ones(len(index), dtype=bool)
        for label in index.unique(0) if index.nlevels > 1 else ():
            if text.startswith(f"{label}:"):
                is_meant = index.get_level_values(0) == label
                text = text.removeprefix(f"{label}:").strip()
                break
        specification = self._specification
        names = [
            equation.names[j]
            for g, equation in enumerate(specification.equations)
            for j in specification.named(text, g)
        ]
        return np.flatnonzero(is_meant & index.get_level_values(-1).isin(names)).tolist()

    def _restricted_covariance(self, matrix: np.ndarray) -> np.ndarray:
        return matrix @ self.cov.to_numpy() @ matrix.T

    def diagnostics(self) -> pd.DataFrame:
        """The tests that apply to this fit.

        Returns:
            A DataFrame by test, with the columns ``statistic``, ``df`` and ``pvalue``.
        """
        return self._model_tests.copy()

    @cached_property
    def _model_tests(self) -> pd.DataFrame:
        later = tests_table(self._later_tests() if self._table is not None else {})
        tables = [table for table in (self._tests, later) if table is not None and len(table)]
        return pd.concat(tables) if tables else later

    def _later_tests(self) -> dict[str, Statistic]:
        """Those that need nothing but the result, and so wait until they are asked for."""
        return {}

    def _require_table(self) -> Panel:
        if self._table is None:
            raise UnavailableError("This file has format 1, and lacks the table that this needs. Fit the model again.")
        return self._table

    def _design(self, rows: pd.Index, with_outcomes: bool = True) -> Design:
        """The sample once more, whose labels are ``rows``."""
        return sample_design(self._specification, self._require_table(), rows, with_outcomes)

    @property
    def _sample(self) -> pd.Index:
        """The labels of the rows used."""
        raise UnavailableError("This model makes no predictions.")

    @property
    def _absorbed_sets(self) -> tuple[Effect, ...]:
        return ()

    def _null_space(self, design: Design) -> NullSpace:
        return NullSpace(design, self._absorbed_sets)

    def _target(self, panel: Panel | None, weights: WeightsArgument, given: Given) -> Target:
        """What to predict: a user's table, or the sample."""
        check_choice("given", given, ("regressors", "outcomes"))
        if panel is None and weights is not None:
            raise OptionError("weights= goes with a table. Pass the panel too.")
        target = (
            Target(self._design(self._sample, with_outcomes=False))
            if panel is None
            else Target.on(self._specification, panel, weights)
        )
        if panel is not None and self._table is not None:
            warn_of_pooled_terms(self._specification, self._table)
            if len(self._absorbed_sets) > 1 or any(equation.left_out for equation in target.design.equations):
                free = self._null_space(self._design(self._sample))
                target.give_up(free.unidentified_rows(target.design), uses_errors=given == "outcomes")
        if given == "outcomes" and np.isnan(target.observed).all():
            raise DataError(
                "The table has no known outcome to condition on. Pass the sample's rows in it too, or use "
                "given='regressors'."
            )
        return target

    def _likelihood_basis(self) -> LikelihoodBasis | None:
        """What the log-likelihood is the density of, if there is one."""
        return None

    def _coefficient_table(self, level: float) -> pd.DataFrame:
        return normal_table(self.params, self.std_errors, level, self.degrees_of_freedom)

    def _headline(self) -> pd.DataFrame:
        """Estimates, standard errors and p-values for ``compare``."""
        return pd.concat([self.params, self.std_errors, self.pvalues], axis=1)

    def _error_positions(self) -> range:
        """The rows of `_headline` that are no terms."""
        return range(0)

    def _statistics(self) -> dict[str, float]:
        return {} if isinstance(self._loglik, Unavailable) else {"Log-likelihood": self._loglik}

    def _tables(self, level: float) -> dict[str, pd.DataFrame]:
        tables = {
            f"Coefficients, with {100 * level:g}% intervals": self._coefficient_table(level),
            "Variances": self.variances.to_frame("estimate"),
            "Diagnostics": self.diagnostics(),
        }
        return {title: table for title, table in tables.items() if len(table)}

    @cached_property
    def _blocks(self) -> dict[str, Block]:
        return term_blocks(self._specification)

    @cached_property
    def _description(self) -> Description:
        is_random = "unit" in self.variances.index[:2] and self.params.index.nlevels == 1
        is_random = is_random or self.facts.get("Unit effects", "none") != "none"
        model = Model(self.title, self.facts, self._specification, self.params.index, self._absorbed_sets, is_random)
        return described(model)

    def summary(
        self,
        level: float = 0.95,
        *,
        keep: Patterns = None,
        drop: Patterns = None,
        labels: Labels = None,
        digits: int = 4,
    ) -> Summary:
        """The estimates beside their diagnostics and every warning. A long block of dummies prints as one "yes" row."""
        display = Display(self._blocks, keep, drop, labels)
        tables = self._tables(level)
        names = self.params.index.get_level_values(-1)
        of_terms = {
            title: table for title, table in tables.items() if table.index.get_level_values(-1).isin(names).all()
        }
        display.require_matches(table.index for table in of_terms.values())
        tables |= {title: display.shown(table) for title, table in of_terms.items()}
        return Summary(self.title, dict(self.facts), tables, self.notes, display.folds(self.params.index), digits)

    def save(self, path: str | Path) -> None:
        """Write the result to a netCDF file, atomically, for ``spp.load``. The file holds the model's data too.

        Args:
            path: The file. One that exists is replaced, and keeps its permissions.
        """
        archive = ArchiveWriter(self._KIND)
        self._store(archive)
        write_file(path, "result", archive.finished(), self._from_root)

    def _store(self, archive: ArchiveWriter) -> None:
        """Write the fields under the names of docs/file-format.md. A subclass adds its own, here and in `_fields`."""
        root = archive.root
        root.attributes |= {"title": self.title, "nobs": self.nobs, "facts": self.facts, "dropped": self.dropped}
        root.attributes["notes"] = self.notes
        if isinstance(self._loglik, Unavailable):
            root.attributes["no_loglik"] = self._loglik.reason
        else:
            root.attributes["loglik"] = self._loglik
        archive.put_series("params", self.params, "coefficient")
        archive.put_series("variances", self.variances, "variance")
        archive.put_specification(self._specification)
        if self._covariance is not None and len(self.params):
            root.put("covariance", self._covariance, "coefficient", "coefficient_2")
        if self._tests is not None:
            root.groups["tests"] = table_group(self._tests)
        if self._table is not None:
            root.groups["table"] = panel_group(self._table, self._columns_to_save())

    def _columns_to_save(self) -> list[str]:
        return sorted(self._specification.vocabulary.columns)

    @classmethod
    def _fields(cls, archive: ArchiveReader) -> dict[str, Any]:
        """The inverse of `_store`."""
        root = archive.root
        params = archive.series("params", "coefficient", "estimate")
        return {
            "title": root["title"],
            "params": params,
            "nobs": root["nobs"],
            "variances": archive.series("variances", "variance", "variance"),
            "facts": dict(root["facts"]),
            "dropped": dict(root["dropped"]),
            "notes": tuple(root["notes"]),
            "_covariance": root.numbers("covariance", len(params), len(params))
            if "covariance" in root.variables
            else None,
            "_loglik": root["loglik"] if "loglik" in root.attributes else Unavailable(root["no_loglik"]),
            "_tests": read_table_group(root.group("tests")) if "tests" in root.groups else None,
            "_specification": archive.specification(),
            "_table": read_panel(root.group("table")) if "table" in root.groups else None,
        }

    @classmethod
    def _from_root(cls, root: Group) -> Self:
        return cls(**cls._fields(ArchiveReader(root)))

    def _shock_system(self) -> ShockSystem:
        raise UnavailableError("This model is not spatial, so a shock stays where it is.")

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.title}, {self.nobs:,} rows. Use .summary()>"

    def _repr_html_(self) -> str:
        return self.summary().to_html()


def tests_table(tests: Mapping[str, Statistic | TestResult]) -> pd.DataFrame:
    """Tests by name, as ``diagnostics()`` returns them."""
    rows = [(test.statistic, test.df, test.pvalue) for test in tests.values()]
    table = pd.DataFrame(rows, index=pd.Index(list(tests), dtype=object), columns=["statistic", "df", "pvalue"])
    return table.astype({"statistic": float, "df": int, "pvalue": float})


def normal_table(estimates: pd.Series, errors: pd.Series, level: float, df: float = math.inf) -> pd.DataFrame:
    """Estimates with their z statistics, p-values and intervals; the last two from Student's t with finite ``df``."""
    z = estimates / errors
    margin = critical_value(level, df) * errors
    columns = {"estimate": estimates, "std_error": errors, "z": z, "pvalue": 2 * stats.t.sf(z.abs(), df)}
    return pd.DataFrame({**columns, "lower": estimates - margin, "upper": estimates + margin})
