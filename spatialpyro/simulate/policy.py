"""A policy that states adopt in different years, and that spills over their borders."""

from __future__ import annotations

import numpy as np
import pandas as pd

from spatialpyro.arguments import checked
from spatialpyro.inference.streams import generator, resolve_seed
from spatialpyro.simulate.simulated import Simulated, spread
from spatialpyro.tables.panel import Panel
from spatialpyro.weights import Weights, from_edges

_YEARS = np.arange(2000, 2020)


@checked
def state_policy(weights: Weights | None = None, *, seed: int | None = None) -> Simulated:
    """y = 0.3 W y + 0.5 law + 0.4 W law + 0.5 x + state and year effects + errors, from 2000 to 2019.

    Three fifths of the states adopt the ``law`` between 2006 and 2014. ``since`` counts the years from then, cut to −4
    and 4, and is −1 in a state that never adopts. The errors persist, with an autocorrelation of 0.5, and their
    variance differs by state.

    Args:
        weights: Whose units are the states; by default 48 squares that border on each other in a 6 × 8 grid.

    Example:
        >>> spp.simulate.state_policy(spp.datasets.munnell().weights, seed=0).panel
        <Panel: 48 units, 20 periods, 960 rows, balanced>
    """
    rng = generator(resolve_seed(seed))
    weights = _grid() if weights is None else weights
    shape = (len(_YEARS), len(weights.ids))
    adopts = rng.random(shape[1]) < 0.6
    since = np.where(adopts, np.clip(_YEARS[:, None] - rng.integers(2006, 2015, shape[1]), -4, 4), -1)
    errors = rng.standard_normal(shape)
    for year in range(1, len(_YEARS)):
        errors[year] = 0.5 * errors[year - 1] + 0.75**0.5 * errors[year]
    errors = 0.4 * errors * np.exp(0.3 * rng.standard_normal(shape[1]))
    effects = rng.standard_normal(shape[1]) + 0.3 * rng.standard_normal((shape[0], 1))

    columns = {"since": since, "law": (since >= 0).astype(int), "x": rng.standard_normal(shape), "u": effects + errors}
    frame = pd.DataFrame({"state": np.tile(weights.ids, shape[0]), "year": _YEARS.repeat(shape[1])})
    panel = Panel(frame.assign(**{name: values.ravel() for name, values in columns.items()}), "state", "year")
    frame = panel.frame
    law = frame["law"].to_numpy(float)
    sides = 0.5 * law + 0.4 * weights.operator(panel).apply_host(law) + (0.5 * frame["x"] + frame["u"]).to_numpy()
    frame = frame.drop(columns="u").assign(y=spread(panel, [weights], [0.3], sides))
    truth = pd.Series({"W(y)": 0.3, "law": 0.5, "W(law)": 0.4, "x": 0.5})
    return Simulated(
        panel=Panel(frame, "state", "year"),
        weights=weights,
        formula="y ~ W(y) + law + W(law) + x",
        truth=truth,
        options={"effects": "twoway"},
    )


def _grid() -> Weights:
    row, column = np.divmod(np.arange(48), 8)
    source, target = np.nonzero(np.abs(row[:, None] - row) + np.abs(column[:, None] - column) == 1)
    return from_edges(pd.DataFrame({"source": source, "target": target}))
