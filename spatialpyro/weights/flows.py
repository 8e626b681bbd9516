"""Weights from input-output flows between country-industry pairs (Badinger and Egger 2008, eq. 5 and appendix A)."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Literal

import numpy as np
import pandas as pd

from spatialpyro.arguments import checked
from spatialpyro.errors import WeightsError, some, warn
from spatialpyro.linalg.memory import require_memory
from spatialpyro.options import check_choice
from spatialpyro.tables.ids import id_positions
from spatialpyro.tables.panel import Panel
from spatialpyro.weights.builders import matrix_layer, numeric_column, require_complete
from spatialpyro.weights.core import Islands, Layer, Normalize, Weights
from spatialpyro.weights.gravity_fit import predicted
from spatialpyro.weights.ids import mismatch_cause, plain_index

Kind = Literal["use", "delivery", "both"]
Part = Literal["intra", "inter"] | None
_ENDS = ["from_country", "from_industry", "to_country", "to_industry"]


def _amounts(table: pd.DataFrame, keys: list[str], what: str) -> np.ndarray:
    """The checked ``value`` column of a table with one row for each combination of ``keys``."""
    for key in keys:
        require_complete(table, key)
    values = numeric_column(table, "value")
    for rows, fault in (
        (values < 0, "are negative. Correct them"),
        (table.duplicated(keys), "are listed twice. Sum them"),
    ):
        if rows.any():
            raise WeightsError(
                f"The {what} {some(table.loc[rows, keys].itertuples(index=False, name=None), 3)} {fault}."
            )
    return values


@checked
def input_output(
    flows: pd.DataFrame,
    panel: Panel,
    country: str = "country",
    industry: str = "industry",
    output: str = "output",
    *,
    kind: Kind = "use",
    part: Part = None,
    diagonal: bool = False,
    normalize: Normalize = "row",
    islands: Islands = "keep",
) -> Weights:
    """Each unit's flows of intermediate goods with every other, over its own output.

    Args:
        flows: Columns ``from_country``, ``from_industry``, ``to_country``, ``to_industry`` and ``value``;
            and the panel's time column if they change. Pairs that are not listed have no flow.
        panel: One unit for each country and industry.
        country: The panel's column of countries.
        industry: Its column of industries.
        output: Its column of gross output.
        kind: What the unit buys (``"use"``), what it sells (``"delivery"``), or their sum (``"both"``).
        part: Keep only links within one industry (``"intra"``) or across industries (``"inter"``), before normalising.
        diagonal: Keep a unit's flows to itself. Such weights can lag regressors only.
        normalize: See `Weights`.
        islands: See `Weights`.

    Example:
        >>> tables = spp.simulate.input_output(countries=3, industries=2, seed=0)
        >>> spp.weights.input_output(tables.flows, tables.panel, kind="both", part="intra")
        <Weights: 6 units, normalize='row', islands='keep'>
    """
    return _weights(
        flows, panel, (country, industry, output), kind, part, diagonal, lambda w, *_: w, normalize, islands
    )


@checked
def gravity(
    flows: pd.DataFrame,
    panel: Panel,
    distances: pd.DataFrame,
    country: str = "country",
    industry: str = "industry",
    output: str = "output",
    *,
    method: Literal["ols", "poisson"] = "ols",
    kind: Kind = "use",
    part: Part = None,
    diagonal: bool = False,
    normalize: Normalize = "row",
    islands: Islands = "keep",
) -> Weights:
    """The weights of `input_output` as predicted by eq. A.14, which takes a unit's own shocks out of them.

    The log weight is a country-pair effect, plus an industry-pair effect, plus a slope for each industry pair times log
    distance. ``"ols"`` fits the logs of the positive weights, and ``"poisson"`` all levels by quasi maximum likelihood.
    Zero flows stay zero. ``distances`` is a table of countries by countries, with internal distances on its diagonal.

    Example:
        >>> tables = spp.simulate.input_output(countries=4, industries=2, seed=0)
        >>> spp.weights.gravity(tables.flows, tables.panel, tables.distances, method="poisson")
        <Weights: 8 units, normalize='row', islands='keep'>
    """
    check_choice("method", method, ("ols", "poisson"))

    def predict(weights: np.ndarray, countries: pd.Series, industries: pd.Series) -> np.ndarray:
        codes, labels = pd.factorize(plain_index(countries))
        for axis in distances.axes:
            if len(missing := labels[id_positions(axis, labels) < 0]):
                raise WeightsError(f"The distances lack the countries {some(missing)}. {mismatch_cause(missing, axis)}")
        apart = distances.loc[labels, labels].to_numpy(dtype=float)
        if not (np.isfinite(apart) & (apart > 0)).all():
            raise WeightsError("All distances must be positive. Within a country, use for instance 0.67 √(area/π).")
        return predicted(weights, codes, pd.factorize(industries)[0], np.log(apart), method == "poisson")

    return _weights(flows, panel, (country, industry, output), kind, part, diagonal, predict, normalize, islands)


def _weights(
    flows: pd.DataFrame,
    panel: Panel,
    columns: tuple[str, str, str],
    kind: Kind,
    part: Part,
    diagonal: bool,
    transform: Callable[[np.ndarray, pd.Series, pd.Series], np.ndarray],
    normalize: Normalize,
    islands: Islands,
) -> Weights:
    check_choice("kind", kind, ("use", "delivery", "both"))
    check_choice("part", part, ("intra", "inter", None))
    require_memory(40 * len(panel.units) ** 2, f"Flows among {len(panel.units):,} units", "Use from_edges.")
    (country, industry, output) = columns
    frame = panel.frame.set_axis(panel.index)
    dated = [] if panel.time is None or panel.time not in flows.columns else [panel.time]
    values = _amounts(flows, _ENDS + dated, "flows")
    outputs = numeric_column(frame, output)
    if (outputs <= 0).any():
        raise WeightsError(f"Output is zero or negative for {some(frame.index[outputs <= 0])}. Leave those units out.")
    for column in (country, industry):
        require_complete(frame, column)
    layers: dict[Hashable, Layer] = {}
    used = np.zeros(len(flows), dtype=bool)
    for period, rows in panel._by_period():
        units = frame.iloc[rows]
        pairs = pd.MultiIndex.from_frame(units[[country, industry]])
        if not pairs.is_unique:
            raise WeightsError(
                f"Several units are {some(pairs[pairs.duplicated()])}. Each country and industry must be one unit."
            )
        seller, buyer = (id_positions(pairs, pd.MultiIndex.from_frame(flows[end])) for end in (_ENDS[:2], _ENDS[2:]))
        inside = (seller >= 0) & (buyer >= 0) & ((flows[dated[0]] == period).to_numpy() if dated else True)
        if not inside.any():
            raise WeightsError(
                f"No flow joins two units{f' in {period}' * bool(dated)}. The "
                f"panel has {some(pairs, 2)}; spell both alike."
            )
        use = np.zeros((len(rows),) * 2)
        used = used | inside
        use[buyer[inside], seller[inside]] = values[inside]
        exchanged = {"use": use, "delivery": use.T, "both": use + use.T}[kind]
        matrix = transform(exchanged / outputs[rows, None], units[country], units[industry])
        sectors = pd.factorize(units[industry])[0]
        matrix = matrix if part is None else matrix * ((sectors[:, None] == sectors) == (part == "intra"))
        layers[period] = matrix_layer(matrix if diagonal else matrix - np.diag(matrix.diagonal()), units[panel.unit])
    if values[~used].any():
        warn(
            f"{(~used).sum():,} flows, {values[~used].sum() / values.sum():.1%} of their "
            "value, have an end outside the panel and are left out."
        )
    return Weights(layers[None] if panel.time is None else layers, normalize, islands)


@checked
def split_imports(
    imports: pd.DataFrame, trade: pd.DataFrame, by: Literal["from_industry", "to_industry"] = "from_industry"
) -> pd.DataFrame:
    """Foreign flows for `input_output`, where only each industry's total imports of each good are known.

    Args:
        imports: Columns ``from_industry``, ``to_country``, ``to_industry`` and ``value``.
        trade: Bilateral trade, with columns ``from_country``, ``to_country``, ``industry`` and ``value``.
        by: Whose import shares split a flow: those of the good that is bought or, as appendix A1 of Badinger and Egger
            (2008) has it, those of the buying industry.

    Example:
        >>> imports = pd.DataFrame({"from_industry": "steel", "to_country": "DE", "to_industry": ["cars"], "value": 8})
        >>> trade = pd.DataFrame({"from_country": ["FR", "IT"], "to_country": "DE", "value": [3, 1]})
        >>> spp.weights.split_imports(imports, trade.assign(industry="steel"))["value"].tolist()
        [6.0, 2.0]
    """
    check_choice("by", by, ("from_industry", "to_industry"))
    imports = imports.assign(value=_amounts(imports, _ENDS[1:], "imports"))[[*_ENDS[1:], "value"]]
    trade = trade.assign(share=_amounts(trade, ["from_country", "to_country", "industry"], "trade flows"))
    if (trade["from_country"] == trade["to_country"]).any():
        raise WeightsError("The trade table has flows from a country to itself, which are no imports. Remove them.")
    trade = trade[trade["share"] > 0].rename(columns={"industry": by})[["from_country", "to_country", by, "share"]]
    trade = trade.assign(
        share=trade["share"] / trade.groupby(["to_country", by], observed=True)["share"].transform("sum")
    )
    flows = imports[imports["value"] > 0].merge(trade, how="left", on=["to_country", by])
    if flows["share"].isna().any():
        lacking = (
            flows.loc[flows["share"].isna(), ["to_country", by]].drop_duplicates().itertuples(index=False, name=None)
        )
        raise WeightsError(f"There are imports but no bilateral trade for {some(lacking)}. Add it, or leave them out.")
    return flows.assign(value=flows["value"] * flows["share"])[[*_ENDS, "value"]]
