"""A warning about rows that a panel lacks although their units went on affecting their neighbours."""

from __future__ import annotations

import numpy as np
import pandas as pd

from spatialpyro.errors import warn
from spatialpyro.fitted.structure import Coefficient
from spatialpyro.formulas.design.design import Design
from spatialpyro.inference.streams import generator
from spatialpyro.linalg.tensors import host, tensor
from spatialpyro.models.system.departures import FEWEST_DRAWS
from spatialpyro.report.labels import flat_names
from spatialpyro.results.posterior.assumptions.departures import Departure
from spatialpyro.results.posterior.assumptions.findings import Finding, refined, screened
from spatialpyro.results.posterior.assumptions.residuals import CheckedEquation, Residuals
from spatialpyro.results.posterior.results import SystemResults

_REPLICAS = 100
_LEAST_Z = 1.5
_CREDIT_FOR_GAPS = 0.5  # in z: a unit that returns did exist in between, so less evidence is needed
_UNSHARED = 0.7  # about how much of an absent neighbour's outcome the present ones do not stand in for


class AbsentRows(Departure):
    """If absent rows act on their neighbours, the lag's coefficient is smaller where more of them are absent. If their
    units did not exist then, as with firms that enter and exit, it is the same everywhere."""

    NAME = "absent rows"

    def __init__(self, equation: CheckedEquation) -> None:
        super().__init__(equation)
        design = self.design
        lags = [entry for entry in equation.coefficients if _is_own_lag(entry)]
        if not lags or design.specification.first_rows:
            return
        self.lag = lags[0]
        name = self.lag.column.term.form.matrices[0]
        neighbours = design.extended.neighbours
        if neighbours.weights[name].periods is not None:  # they say themselves who is there
            return
        present = neighbours.known_share(name, neighbours.in_periods_of(design.rows))[design.rows]
        self.absent = 1 - float(present.mean())
        self._contrast = present - present.mean()
        draws = equation.posterior.flat("coef")[:, self.lag.position]
        self.bias = float(draws.mean()) * self.absent / (1 - self.absent)
        if abs(self.bias) > draws.std() and self._contrast.any():
            self._operator = design.operators[name]
            simulated = self._raw(self._replicas())
            self._centre = simulated.mean()
            self.sd = float(simulated.std())
            self.dimension = 1

    def _replicas(self) -> Residuals:
        posterior = self.equation.posterior
        standard = tensor(generator(0).standard_normal((_REPLICAS, *posterior.observed.y.shape)))
        errors = posterior.typical_errors.colour(standard)
        latent = posterior.structure.form.solve(tensor(posterior.flat("coef").mean(0)), errors)
        g = self.equation.number
        whitened = self.equation.errors.whiten(errors[..., g, None])
        return Residuals(host(whitened)[..., 0], self.equation.errors, host(latent)[..., g])

    def _raw(self, residuals: Residuals) -> np.ndarray:
        centred = residuals.latent - self.equation.posterior.latent_mean[:, self.equation.number].mean()
        term = self._operator.apply_host(centred.T).T * self._contrast
        return np.einsum("dn,dn->d", residuals.whitened, host(residuals.errors.whiten(tensor(term)[..., None]))[..., 0])

    def scores(self, residuals: Residuals) -> np.ndarray:
        return (self._raw(residuals) - self._centre)[:, None] / self.sd

    def describe(self, estimate: np.ndarray) -> str:
        return f"{self.absent:.0%} of the weight in {self.lag.column.name} falls on rows that the table lacks"

    def cure(self, estimate: np.ndarray) -> str:
        specification = self.design.specification
        outcomes = [formula.parsed.outcome for formula in specification.equations if formula.parsed.outcome]
        columns = {use.column for outcome in outcomes for use in specification.vocabulary.uses(outcome.tree)}
        columns |= {name for bounds in specification.intervals.values() for name in bounds}
        regressors = {
            name for column in specification.columns if column.is_regressor for name in column.term.data_columns
        }
        named = sorted(columns - regressors or columns)
        return f"To draw their outcomes, fit panel.completed({named!r}) with variance='added'."


def _is_own_lag(entry: Coefficient) -> bool:
    link = entry.column.term.link
    return link is not None and bool(link.lags) and link.source == entry.equation and not link.is_interacted


def absent_rows_notes(design: Design, results: SystemResults) -> list[str]:
    """A warning if the data look more like a panel with holes than like one of entry and exit, and else a note."""
    if design.panel.is_balanced or results._posterior.spaced_numbers.size < FEWEST_DRAWS:
        return []
    return [_note(finding, results) for finding in refined(screened(results._posterior, design, [AbsentRows]))]


def _has_gaps(design: Design) -> bool:
    """Whether a tenth of the absent rows lie between two rows of their unit."""
    panel = design.panel
    periods = pd.Series(panel._period_codes).groupby(panel._unit_codes)
    between = (periods.max() - periods.min() + 1).sum() - panel.nobs
    return bool(between > 0.1 * (len(panel.units) * len(panel._steps) - panel.nobs))


def _note(finding: Finding, results: SystemResults) -> str:
    departure = finding.departure
    assert isinstance(departure, AbsentRows)
    position = departure.lag.position
    estimate = results.params.iloc[position]
    name = flat_names(results.params.index)[position]
    z = np.sign(estimate) * finding.scores.mean() / np.sqrt(finding.information)
    expected = _UNSHARED * abs(estimate + departure.bias) * departure.sd * np.sqrt(finding.information)
    seen = departure.describe(finding.estimate)
    size = f"towards zero: it is {estimate:.2f}, and may be about {estimate + departure.bias:.2f}"
    cure = departure.cure(finding.estimate)
    if z + _CREDIT_FOR_GAPS * _has_gaps(departure.design) > max(_LEAST_Z, expected / 2):
        return warn(f"{seen}, and the lag is weaker where more are absent. That biases {name} {size}. {cure}")
    return f"{seen}. If their units existed in those periods, that pulls {name} {size}. {cure}"
