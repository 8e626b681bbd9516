"""The ways in which an equation's errors can depart from the model, each with its scores and its cure."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np
from scipy import optimize, special, stats

from spatialpyro.fitted.structure import coefficients_of, variance_coefficients
from spatialpyro.formulas.design.groupings import period_columns
from spatialpyro.formulas.shorthand import in_code
from spatialpyro.linalg.tensors import host, tensor
from spatialpyro.results.posterior.assumptions.residuals import CheckedEquation, Residuals, orthonormal

_SCREEN = 0.1
_MOST_COLUMNS = 24
_MOST_NAMED = 3
_MOST_PERIODS = 300  # for the matrix of their covariances


class Departure(ABC):
    """One way, in one ``equation``. The larger model has parameters ψ that are zero in the fitted one.

    Attributes:
        NAME: Of its row among the predictive checks.
        IS_SHARED_SHOCK: Such departures pass for one another, so only the clearest is reported.
        IS_ORTHOGONAL: Allowing for it adds nothing to a coefficient's sd, so the test's z bounds that one's move.
        dimension: Of ψ; zero if the departure cannot be tested, or the model allows for it.
        inflation: The scores' variance, if the errors are independent but not normal.
    """

    NAME: ClassVar[str]
    IS_SHARED_SHOCK: ClassVar[bool] = False
    IS_ORTHOGONAL: ClassVar[bool] = False
    dimension = 0
    inflation = 1.0

    def __init__(self, equation: CheckedEquation) -> None:
        self.equation = equation
        self.design = equation.design

    @abstractmethod
    def scores(self, residuals: Residuals) -> np.ndarray:
        """(draws, dimension): independent standard normals under the model."""

    def pvalue(self, statistic: float) -> float:
        """Of the scores' sum of squares."""
        return float(stats.chi2.sf(statistic, self.dimension))

    def is_suspected(self, statistic: float) -> bool:
        """Whether more draws are worth their time. A few understate the statistic, to be safe."""
        return self.pvalue(statistic) < _SCREEN

    def damping(self, estimate: np.ndarray, lost: np.ndarray) -> float:
        """The share of Newton's step that the data bear out. ``lost`` is the posterior covariance of the scores."""
        return 1.0

    def known_shifts(self, estimate: np.ndarray) -> dict[int, float]:
        """What ψ does to the coefficients at some positions, beyond what their covariance with the scores tells."""
        return {}

    def se_ratios(self) -> dict[int, float]:
        """By how much the uncertainty of the coefficients at some positions is understated."""
        return {}

    def is_large(self, estimate: np.ndarray) -> bool:
        """Whether ψ changes the outcomes' predictive distribution, whatever it does to the coefficients."""
        return False

    @abstractmethod
    def describe(self, estimate: np.ndarray) -> str:
        """What the data show, as a clause."""

    @abstractmethod
    def cure(self, estimate: np.ndarray) -> str:
        """A sentence with the option that allows for it."""


class UnequalVariances(Departure):
    """The test of Breusch and Pagan (1979), studentised as by Koenker (1981)."""

    NAME = "variance by the regressors"
    IS_ORTHOGONAL = True

    def __init__(self, equation: CheckedEquation) -> None:
        super().__init__(equation)
        modelled = [entry for entry in variance_coefficients(self.design) if entry.equation == equation.number]
        self._entries = [
            entry
            for entry in equation.exogenous
            if equation.is_of_interest(entry) and not any(use.is_spatial for use in entry.column.term.uses)
        ][:_MOST_COLUMNS]
        known = np.column_stack([np.ones(self.design.nobs), equation.values(modelled)])
        known = known @ orthonormal(known)
        columns = equation.values(self._entries)
        columns = columns - columns.mean(0)
        self._columns = columns - known @ (known.T @ columns)
        self._squares = np.square(columns).sum(0)
        self._basis = self._columns @ orthonormal(self._columns, self._squares)
        self.dimension = self._basis.shape[1]
        self.inflation = float(np.square(equation.few).var(1).mean() / 2)

    def scores(self, residuals: Residuals) -> np.ndarray:
        return np.square(residuals.whitened) @ self._basis / np.sqrt(2)

    def se_ratios(self) -> dict[int, float]:
        return self.equation.sandwich_ratios(by_unit=False)

    def _log_variances(self, estimate: np.ndarray) -> np.ndarray:
        return np.sqrt(2) * self._basis @ estimate

    def damping(self, estimate: np.ndarray, lost: np.ndarray) -> float:
        """The step treats exp(z′δ) as linear, and a few wild rows can hold more information than the model expects."""
        logs = self._log_variances(estimate)
        squares = np.square(self.equation.few).mean(0)
        linear = logs @ squares / (logs @ logs) / squares.mean()
        if not linear > 0:
            return 1.0
        best = optimize.minimize_scalar(lambda share: special.logsumexp(-share * logs, b=squares), bounds=(0, linear))
        of_curvature = best.x / linear
        observed_information = estimate @ lost @ estimate / (estimate @ estimate)  # the model expects one
        return float(of_curvature / max(1.0, observed_information))

    def is_large(self, estimate: np.ndarray) -> bool:
        return bool(self._log_variances(estimate).std() > 0.5)

    def _terms(self, estimate: np.ndarray) -> list[str]:
        """The fewest that explain most of the log variance."""
        wanted = self._log_variances(estimate)
        terms = [in_code(entry.column.term) for entry in self._entries]

        def unexplained(names: list[str]) -> float:
            is_named = np.isin(terms, names)
            columns = self._columns[:, is_named]
            explained = wanted @ columns @ orthonormal(columns, self._squares[is_named])
            return float(wanted @ wanted - explained @ explained)

        chosen: list[str] = []
        while not chosen or (len(chosen) < _MOST_NAMED and unexplained(chosen) > 0.2 * (wanted @ wanted)):
            chosen.append(min(terms, key=lambda term: unexplained([*chosen, term])))
        return chosen

    def describe(self, estimate: np.ndarray) -> str:
        return f"have a variance that depends on {' and '.join(self._terms(estimate))}"

    def cure(self, estimate: np.ndarray) -> str:
        specification = self.design.specification
        texts = {name: formula.parsed.text for name, formula in specification.variances.items()}
        texts = {name: text for name, text in texts.items() if text}
        own = [texts[self.equation.outcome]] if self.equation.outcome in texts else []
        texts[self.equation.outcome] = " + ".join([*own, *self._terms(estimate)])
        option = texts if len(specification.outcomes) > 1 else texts[self.equation.outcome]
        return f"Use variance={option!r}."


class Persistence(Departure):
    """The correlation of a unit's residuals in adjacent periods."""

    NAME = "serial correlation"

    def __init__(self, equation: CheckedEquation) -> None:
        super().__init__(equation)
        needed = 2 if equation.errors.units is None else 3
        if self.design.units.sizes.max() < needed or equation.outcome in self.design.specification.serial:
            return
        previous = self.design.previous_rows()
        self._later = np.flatnonzero(previous >= 0)
        self._earlier = previous[self._later]
        if len(self._later):
            self.dimension = 1
            self.inflation = float(np.square(equation.few[:, self._later] * equation.few[:, self._earlier]).mean())

    def scores(self, residuals: Residuals) -> np.ndarray:
        x = residuals.whitened
        return np.einsum("dn,dn->d", x[:, self._later], x[:, self._earlier])[:, None] / np.sqrt(len(self._later))

    def se_ratios(self) -> dict[int, float]:
        return self.equation.sandwich_ratios(by_unit=True)

    def is_large(self, estimate: np.ndarray) -> bool:
        return bool(abs(estimate[0]) > 0.25 * np.sqrt(len(self._later)))

    def describe(self, estimate: np.ndarray) -> str:
        return "are serially correlated"

    def cure(self, estimate: np.ndarray) -> str:
        if self.design.specification.first_rows:
            return "serial= cannot stand beside L(latent(…)). Compare with a fit that has it in the lag's place."
        has_effects = self.equation.errors.units is not None
        return "Use serial=True." if has_effects else "Use serial=True, or unit effects if they are what persists."


class CorrelatedEffects(Departure):
    """The test of Mundlak (1978): the unit means of the regressors, and of their spatial lags, as further terms."""

    NAME = "effects by the unit means"

    def __init__(self, equation: CheckedEquation) -> None:
        super().__init__(equation)
        design = self.design
        if equation.errors.units is None or design.specification.effect_controls:
            return
        entries = {
            entry.column: entry
            for entry in coefficients_of(design)
            if entry.column.is_regressor and equation.is_of_interest(entry)
        }
        x = tensor(equation.values(list(entries.values())[:_MOST_COLUMNS]))
        x = x[:, design.units.within(x).norm(dim=0) > 1e-9 * x.norm(dim=0)]
        if not x.shape[1]:
            return
        lags = [host(operator @ x) for operator in design.operators.values()]
        means = equation.whiten(host(design.units.between(tensor(np.column_stack([host(x), *lags])))))
        slopes = equation.influence.T @ means
        rest = means - equation.x @ slopes
        root = orthonormal(rest, np.square(means).sum(0))
        self._basis = rest @ root
        self._slopes = slopes @ root
        self.dimension = root.shape[1]
        if self.dimension:
            by_unit = host(design.units.sums(tensor(self._basis * equation.few[0, :, None])))
            self.inflation = float(np.square(by_unit).sum() / self.dimension)

    def scores(self, residuals: Residuals) -> np.ndarray:
        return residuals.whitened @ self._basis

    def known_shifts(self, estimate: np.ndarray) -> dict[int, float]:
        return dict(zip((entry.position for entry in self.equation.exogenous), -self._slopes @ estimate, strict=True))

    def describe(self, estimate: np.ndarray) -> str:
        return "have unit effects that go with the regressors' unit means"

    def cure(self, estimate: np.ndarray) -> str:
        return "Use effects='correlated'."


class PeriodShocks(Departure):
    """The residuals' means by period."""

    NAME = "shocks by period"
    IS_SHARED_SHOCK = True

    def __init__(self, equation: CheckedEquation) -> None:
        super().__init__(equation)
        if self.design.periods > 1 and not period_columns(self.design, equation.number):
            self._roots = np.sqrt(np.bincount(self.design.period_codes))
            self._contrasts = np.linalg.svd(self._roots[None])[2][1:].T
            self.dimension = self.design.periods - 1

    def scores(self, residuals: Residuals) -> np.ndarray:
        starts = np.searchsorted(self.design.period_codes, range(self.design.periods))
        return np.add.reduceat(residuals.whitened, starts, 1) / self._roots @ self._contrasts

    def describe(self, estimate: np.ndarray) -> str:
        return "share a shock in each period"

    def cure(self, estimate: np.ndarray) -> str:
        time = str(self.design.panel.time)
        column = time if time.isidentifier() else f"`{time}`"
        return f"Add C({column}) to the equation of {self.equation.outcome}."


class SpatialErrors(Departure):
    """Moran's statistic, by the matrix that shows it best."""

    NAME = "spatial correlation of the errors"
    IS_SHARED_SHOCK = True

    def __init__(self, equation: CheckedEquation) -> None:
        super().__init__(equation)
        operators = {name: W for name, W in self.design.operators.items() if not W.diagonal().any()}
        if equation.outcome in self.design.specification.errors or not operators:
            return
        probes = np.random.default_rng(0).choice([-1.0, 1.0], (self.design.nobs, 1 + 4000 // self.design.nobs))
        sds = {
            name: np.sqrt(np.square(W.apply_host(probes) + W.apply_host(probes, transpose=True)).sum(0).mean() / 2)
            for name, W in operators.items()
        }
        few = equation.few.T
        strengths = {
            name: abs(np.vdot(few, W.apply_host(few))) / sds[name] for name, W in operators.items() if sds[name]
        }
        if strengths:
            self._name = max(strengths, key=strengths.__getitem__)
            self._sd = sds[self._name]
            self.dimension = 1

    def scores(self, residuals: Residuals) -> np.ndarray:
        x = residuals.whitened.T
        return np.einsum("nd,nd->d", x, self.design.operators[self._name].apply_host(x))[:, None] / self._sd

    def is_large(self, estimate: np.ndarray) -> bool:
        return bool(abs(estimate[0]) / self._sd * self.design.operators[self._name].absolute_sums().mean() > 0.25)

    def describe(self, estimate: np.ndarray) -> str:
        return f"are correlated among neighbours by {self._name}"

    def cure(self, estimate: np.ndarray) -> str:
        specification = self.design.specification
        matrices = {**specification.errors, self.equation.outcome: self._name}
        return f"Use error={matrices if len(specification.outcomes) > 1 else self._name!r}."


class CommonFactor(Departure):
    """The leading eigenvalue of the residuals' covariances between periods. Adjacent ones are left to `Persistence`."""

    NAME = "a common factor"
    IS_SHARED_SHOCK = True

    def __init__(self, equation: CheckedEquation) -> None:
        super().__init__(equation)
        periods = self.design.periods
        if not 5 <= periods <= _MOST_PERIODS or self.design.nobs < 0.2 * periods * self.design.units.count:
            return
        counts = self._products(np.ones((1, self.design.nobs)))[0]
        is_apart = np.abs(np.subtract.outer(range(periods), range(periods))) > 1
        self._weights = is_apart / np.sqrt(np.maximum(counts, 1))
        leading = np.linalg.eigh(self._products(equation.few).mean(0) * self._weights)[1][:, -1]
        self._weights = self._weights * np.outer(leading, leading) / np.sqrt(2)
        of_squares = self._products(np.square(equation.few)).mean(0)
        self.inflation = float(of_squares[is_apart].sum() / max(counts[is_apart].sum(), 1))
        self.dimension = 1

    def _products(self, values: np.ndarray) -> np.ndarray:
        """(draws, T, T): their sums over units."""
        table = np.zeros((len(values), self.design.periods, self.design.units.count))
        table[:, self.design.period_codes, host(self.design.units.codes)] = values
        return table @ table.swapaxes(1, 2)

    def scores(self, residuals: Residuals) -> np.ndarray:
        return np.tensordot(self._products(residuals.whitened), self._weights, 2)[:, None]

    def pvalue(self, statistic: float) -> float:
        """Conservative: beyond the edge of a random matrix's eigenvalues, with a normal tail."""
        periods = self.design.periods
        edge = 2 * np.sqrt(periods) + periods / np.sqrt(self.design.units.count)
        return float(stats.norm.sf(np.sqrt(2 * statistic) - edge + 1))

    def is_suspected(self, statistic: float) -> bool:
        """A spatial lag takes two thirds of a regional factor's information, and this p-value is steep."""
        return super().is_suspected(3 * statistic)

    def is_large(self, estimate: np.ndarray) -> bool:
        return bool(np.sqrt(2 / self.design.units.count) * estimate[0] > 0.1 * self.design.periods)

    def describe(self, estimate: np.ndarray) -> str:
        return "share a common factor that strikes the units unequally"

    def cure(self, estimate: np.ndarray) -> str:
        return (
            "A system has no factors. To see what is at stake, compare SpatialRegression(…, effects='twoway') with "
            "and without factors='auto'."
        )


KINDS = (UnequalVariances, Persistence, CorrelatedEffects, PeriodShocks, SpatialErrors, CommonFactor)
