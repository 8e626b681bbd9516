"""Warnings about errors that depart from the model, where allowing for them would change the answer."""

from __future__ import annotations

import numpy as np

from spatialpyro.errors import warn
from spatialpyro.formulas.design.design import Design
from spatialpyro.models.warnings import LARGEST_BIAS
from spatialpyro.report.labels import flat_names
from spatialpyro.results.posterior.assumptions.findings import Finding, refined, screened
from spatialpyro.results.posterior.results import SystemResults

FEWEST_DRAWS = 50
_LEVEL = 0.01  # of each test, over all equations
_LARGEST_RATIO = 1.15  # of a standard error; beyond it a 95% interval covers about 91%


def departure_warnings(design: Design, results: SystemResults) -> list[str]:
    """One for each kind in each equation, but only one for the shocks that units share."""
    posterior = results._posterior
    if posterior.spaced_numbers.size < FEWEST_DRAWS:
        return []
    level = _LEVEL / len(design.equations)
    suspected = [
        finding for finding in screened(posterior, design) if finding.departure.is_suspected(finding.statistic)
    ]
    rejected = sorted((finding for finding in refined(suspected) if finding.pvalue < level), key=_clarity, reverse=True)
    messages = []
    for g in range(len(design.equations)):
        own = [finding for finding in rejected if finding.departure.equation.number == g]
        said = [(finding, text) for finding in own if (text := _message(finding, results))]
        shared = [text for finding, text in said if finding.departure.IS_SHARED_SHOCK]
        messages += [text for _, text in said if text not in shared[1:]]
    return [warn(message) for message in messages]


def _clarity(finding: Finding) -> float:
    return finding.statistic - 2 * finding.departure.dimension


def _message(finding: Finding, results: SystemResults) -> str | None:
    departure = finding.departure
    consequence = _consequence(finding, results)
    if consequence is None:
        return None
    seen = f"The errors of {departure.equation.outcome} {departure.describe(finding.estimate)}."
    return f"{seen} {consequence} {departure.cure(finding.estimate)}"


def _consequence(finding: Finding, results: SystemResults) -> str | None:
    """The largest bias, or else the most understated sd, or else what happens to predictions."""
    departure = finding.departure
    equation = departure.equation
    names = flat_names(results.params.index)
    sds = results.std_errors.to_numpy()
    shifts, noise = finding.shifts()
    clear = (np.abs(shifts) - 2 * noise) / sds
    of_interest = [entry.position for entry in equation.coefficients if equation.is_of_interest(entry)]
    moved = max(of_interest, key=clear.__getitem__, default=None)
    if moved is not None and clear[moved] > LARGEST_BIAS:
        return (
            f"That biases {names[moved]}: allowing for it would move the estimate of {results.params.iloc[moved]:.3g} "
            f"by roughly {shifts[moved]:+.2g}, or {abs(shifts[moved]) / sds[moved]:.1f} posterior sds."
        )
    ratios = departure.se_ratios()
    widened = max(ratios, key=ratios.__getitem__, default=None)
    if widened is not None and ratios[widened] > _LARGEST_RATIO:
        sd = sds[widened]
        return f"The sd of {names[widened]} should be about {sd * ratios[widened]:.2g}, not {sd:.2g}."
    if departure.is_large(finding.estimate):
        return "That is enough to mislead the coefficients' intervals, and those of predictions."
    return None
