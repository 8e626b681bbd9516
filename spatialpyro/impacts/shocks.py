"""How a shock to the innovation spreads through a spatial error and a spatial lag."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce

import numpy as np

from spatialpyro.fitted.reduced_form import ReducedForm
from spatialpyro.fitted.structure import Channel, Structure
from spatialpyro.linalg.filters.filter import Filter, Link
from spatialpyro.linalg.operators.base import Operator
from spatialpyro.linalg.tensors import host, tensor


def shock_structure(own: Structure, errors: Sequence[Operator], coefficients: int) -> Structure:
    """The structure in which the shock is a regressor. Its parameters are the fit's, which end with ρ, and then a one.

    Beside a spatial lag, the error is an equation of its own, which enters the outcome's with that coefficient of one.
    """
    form = own.form
    one = coefficients
    has_both = bool(errors and form.spillovers)
    shocked = int(has_both)
    links = [*form.wide.links, *(Link(shocked, shocked, operator) for operator in errors)]
    spillovers = [*form.spillovers, *range(coefficients - len(errors), coefficients)]
    outcomes = own.outcomes
    if has_both:
        links.append(Link(0, shocked))
        spillovers.append(one)
        outcomes = (*outcomes, "error")
    wide = Filter(links, form.wide.rows, len(outcomes))
    nothing_lent = tensor(np.zeros((wide.rows, wide.equations)))
    reduced = ReducedForm.of(wide, spillovers, form.x, (), form.used, nothing_lent)
    return Structure(reduced, outcomes, own.index, (Channel("shock", one, shocked, (), None),))


def common_shock_parts(
    structure: Structure, errors: Sequence[Operator], channels: Sequence[Channel], points: np.ndarray
) -> dict[str, np.ndarray]:
    """At each of these parameter values, the mean effect if the error and the ``channels``' regressors all rise by
    one."""
    form = structure.form
    ones = tensor(np.ones((form.wide.rows, 1)))
    own = np.ones(len(points))
    local = np.zeros(len(points))
    for channel in channels:
        reached = reduce(lambda x, lag: lag @ x, reversed(channel.lags), ones)
        part = local if channel.lags else own
        part += points[:, channel.position] * float(reached[form.used].mean())
    distinct, which = np.unique(points[:, points.shape[1] - len(errors) :], axis=0, return_inverse=True)
    spread = Filter.of(errors, form.wide.rows).solve(tensor(distinct), ones)
    through_error = host(spread[:, form.used].mean((1, 2)))[which.ravel()] - 1
    return {"own": own, "local": local, "global": through_error, "total": own + local + through_error}
