"""The best instruments of Lee (2003): the expectation W S⁻¹Xβ of each spatial lag."""

from __future__ import annotations

import torch
from torch import Tensor

from spatialpyro.formulas.design.instruments import Instruments, in_sample
from spatialpyro.formulas.terms import INTERCEPT
from spatialpyro.linalg.filters.filter import Filter
from spatialpyro.models.regression.problem import Regression

_SAFE = 0.9  # a first estimate is pulled this far inside the stable region


def stable_coefficients(spatial: Filter, coefficients: Tensor) -> Tensor:
    """The coefficients, shrunk if they lie near or beyond the edge of the stable region."""
    if not spatial.links:
        return coefficients
    return coefficients / (spatial.region.size(coefficients) / _SAFE).clamp(min=1)


def best_instruments(regression: Regression, given: Instruments, coefficients: Tensor) -> Instruments:
    """One instrument for each endogenous column, in the sample's rows, from a first estimate of the ``coefficients``.

    Lags run over the rows that have every term. A term that the user called endogenous stands in by its projection on
    the ``given`` instruments and their lags. Estimated effects would carry the errors, and are left out.
    """
    design = regression.design
    equation = design.complete.equations[0]
    rows = design.complete.rows
    neighbours = design.extended.neighbours
    expected = equation.x.to(coefficients.device).clone()
    lags = equation.formula.where(lambda term: term.link)
    others = [j for j in regression.endogenous if j not in lags]
    if others:
        lagged = [given.lagged(neighbours.operator(name, rows), name) for name in design.specification.weights]
        basis = sum(lagged, given + Instruments.of(torch.ones_like(expected[:, :1]), [INTERCEPT])).basis().columns
        expected[:, others] = basis @ (basis.T @ expected[:, others])

    operators = []
    for column in (equation.columns[j] for j in lags):
        assert column.term.link is not None
        operator = neighbours.operator(str(column.term.link.lags[0].matrix), rows)
        operators.append(
            operator.scale_rows(equation.multipliers[column]) if column in equation.multipliers else operator
        )
    spatial = Filter.of(operators, len(rows))
    expected[:, lags] = 0.0
    outcome = spatial.solve(stable_coefficients(spatial, coefficients[lags]), expected @ coefficients[:, None])
    expected[:, lags] = torch.cat([operator @ outcome for operator in operators], 1)
    names = [f"E[{equation.names[j]}]" for j in regression.endogenous]
    return in_sample(design, Instruments.of(expected[:, regression.endogenous], names))
