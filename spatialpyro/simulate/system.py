"""The designs of Baltagi, Egger and Kesina (2017), section 4.1."""

from __future__ import annotations

import numpy as np
import pandas as pd

from spatialpyro.arguments import checked
from spatialpyro.errors import OptionError
from spatialpyro.inference.streams import generator, resolve_seed
from spatialpyro.linalg.filters.filter import Filter, Link
from spatialpyro.linalg.tensors import host, tensor
from spatialpyro.options import check_count
from spatialpyro.report.labels import labelled
from spatialpyro.simulate.simulated import Simulated, grid_panel, require_room
from spatialpyro.weights import ring

_DESIGNS = {  # λ1, λ2, γ1, γ2 (Table 1)
    1: (0.4, 0.4, 0.0, 0.0),
    2: (0.1, 0.3, 0.0, 0.0),
    3: (0.4, 0.4, -0.1, 0.1),
    4: (0.1, 0.3, -0.1, 0.1),
    5: (0.4, 0.4, -0.3, 0.1),
}


@checked
def censored_system(
    design: int = 1,
    units: int = 500,
    periods: int = 3,
    *,
    mean: float = 2.5,
    limit: float = 0.0,
    seed: int | None = None,
) -> Simulated:
    """Two equations on a ring with ten neighbours on each side; ``y2`` is censored below at ``limit``.

    Each equation has three regressors with sd 2 and coefficient 1. Σ = [[2, 1], [1, 2]], V = [[2, 0.8], [0.8, 2]] and
    μ = (1.5, ``mean``). The column ``y2_latent`` holds y2 before censoring.

    Args:
        design: 1 or 2 (SUR), or 3 to 5 (simultaneous).
        mean: μ₂: 2.5 in Table 2, 4 in Table 3, and 1 in Tables 4 and 5.
        limit: 4 in Table 5.

    Example:
        >>> spp.simulate.censored_system(design=3, units=100, seed=0).formula[1]
        'y2 ~ W(y2) + y1 + x21 + x22 + x23'
    """
    if design not in _DESIGNS:
        raise OptionError(f"design must be 1 to 5, not {design!r}.")
    check_count("periods", periods)
    check_count("units", units)
    require_room(units * periods)
    rng = generator(resolve_seed(seed))
    weights = ring(units, k=10)
    rows = units * periods
    x = 2 * rng.standard_normal((rows, 2, 3))
    effects = [1.5, mean] + rng.standard_normal((units, 2)) @ np.linalg.cholesky([[2, 0.8], [0.8, 2]]).T
    errors = rng.standard_normal((rows, 2)) @ np.linalg.cholesky([[2, 1], [1, 2]]).T
    operator = weights.operator(grid_panel(units, periods, {}))
    spatial = Filter([Link(0, 0, operator), Link(1, 1, operator), Link(0, 1), Link(1, 0)], rows, 2)
    spillovers = _DESIGNS[design]
    y = host(spatial.solve(tensor(spillovers), tensor(x.sum(-1) + np.tile(effects, (periods, 1)) + errors)))

    columns = {"y1": y[:, 0], "y2": y[:, 1].clip(limit), "y2_latent": y[:, 1]}
    formulas = []
    truth = dict[tuple[str, str], float]()
    for g, (own, other) in enumerate((("y1", "y2"), ("y2", "y1"))):
        regressors = {f"x{g + 1}{k + 1}": x[:, g, k] for k in range(3)}
        terms = {f"W({own})": spillovers[g], **({other: spillovers[2 + g]} if design > 2 else {})}
        terms |= dict.fromkeys(regressors, 1.0)
        formulas.append(f"{own} ~ {' + '.join(terms)}")
        truth |= {(own, term): value for term, value in {"Intercept": (1.5, mean)[g], **terms}.items()}
        columns |= regressors
    labels = labelled(list(truth), ["equation", "term"])
    options = {"censored": {"y2": (limit, None)}}
    return Simulated(
        grid_panel(units, periods, columns), weights, formulas, options, pd.Series(list(truth.values()), labels)
    )
