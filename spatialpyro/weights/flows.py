"""Weights from input-output flows between country-industry pairs (Badinger and Egger 2008, eq. 5 and appendix A)."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Literal, NamedTuple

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


class _Columns(NamedTuple):
    country: str
    industry: str
    output: str


class _Intensities(NamedTuple):
    """One period's flows over output, among the units ``ids``. ``industries`` holds codes."""

    period: Hashable
    ids: pd.Series
    countries: pd.Series
    industries: np.ndarray
    matrix: np.ndarray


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
        panel: One unit for each country and industry.

    Example:
        >>> tables = spp.simulate.input_output(countries=3, industries=2, seed=0)
        >>> spp.weights.input_output(tables.flows, tables.panel, kind="both", part="intra")
        <Weights: 6 units, normalize='row', islands='keep'>
    """
    actual = _intensities(flows, panel, _Columns(country, industry, output), kind)
    return _weights(actual, part, diagonal, normalize, islands)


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
    distance. Zero flows stay zero. `gravity_statistics` says how well it fits.

    Example:
        >>> tables = spp.simulate.input_output(countries=4, industries=2, seed=0)
        >>> spp.weights.gravity(tables.flows, tables.panel, tables.distances, method="poisson")
        <Weights: 8 units, normalize='row', islands='keep'>
    """
    actual = _intensities(flows, panel, _Columns(country, industry, output), kind)
    return _weights([_predicted(one, distances, method) for one in actual], part, diagonal, normalize, islands)


@checked
def gravity_statistics(
    flows: pd.DataFrame,
    panel: Panel,
    distances: pd.DataFrame,
    country: str = "country",
    industry: str = "industry",
    output: str = "output",
    *,
    method: Literal["ols", "poisson"] = "ols",
    kind: Kind = "use",
) -> pd.DataFrame:
    """How well the regression behind `gravity` fits.

    Returns:
        One row for each period, or one in all for a cross-section. ``pairs`` counts the ordered pairs of units, and
        ``positive`` those with a flow. ``parameters`` counts the effects and slopes before collinear ones are
        removed, as Badinger and Egger (2008) do. ``r2`` and ``rmse`` are those of the logs of the positive weights,
        and ``correlation`` is that of their actual and predicted levels.

    Example:
        >>> tables = spp.simulate.input_output(seed=0)
        >>> spp.weights.gravity_statistics(tables.flows, tables.panel, tables.distances)["parameters"].item()
        619
    """
    rows = {}
    for one in _intensities(flows, panel, _Columns(country, industry, output), kind):
        is_positive = one.matrix > 0
        actual = one.matrix[is_positive]
        fitted = _predicted(one, distances, method).matrix[is_positive]
        mean_square = np.square(np.log(actual / fitted)).mean()
        rows["all" if one.period is None else one.period] = {
            "pairs": one.matrix.size,
            "positive": len(actual),
            "parameters": one.countries.nunique() ** 2 + 2 * len(set(one.industries)) ** 2,
            "r2": 1 - mean_square / np.log(actual).var(),
            "rmse": np.sqrt(mean_square),
            "correlation": np.corrcoef(actual, fitted)[0, 1],
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(panel.time)


def _predicted(actual: _Intensities, distances: pd.DataFrame, method: str) -> _Intensities:
    check_choice("method", method, ("ols", "poisson"))
    countries, labels = pd.factorize(plain_index(actual.countries))
    for axis in distances.axes:
        if len(missing := labels[id_positions(axis, labels) < 0]):
            raise WeightsError(f"The distances lack the countries {some(missing)}. {mismatch_cause(missing, axis)}")
    apart = distances.loc[labels, labels].to_numpy(dtype=float)
    if not (np.isfinite(apart) & (apart > 0)).all():
        raise WeightsError("All distances must be positive. Within a country, use for instance 0.67 √(area/π).")
    return actual._replace(
        matrix=predicted(actual.matrix, countries, actual.industries, np.log(apart), method == "poisson")
    )


def _weights(
    periods: list[_Intensities], part: Part, diagonal: bool, normalize: Normalize, islands: Islands
) -> Weights:
    check_choice("part", part, ("intra", "inter", None))
    layers: dict[Hashable, Layer] = {}
    for one in periods:
        is_same_industry = one.industries[:, None] == one.industries
        matrix = one.matrix if part is None else one.matrix * (is_same_industry == (part == "intra"))
        layers[one.period] = matrix_layer(matrix if diagonal else matrix - np.diag(matrix.diagonal()), one.ids)
    return Weights(layers.get(None, layers), normalize, islands)


def _intensities(flows: pd.DataFrame, panel: Panel, columns: _Columns, kind: Kind) -> list[_Intensities]:
    check_choice("kind", kind, ("use", "delivery", "both"))
    periods = list(panel._by_period())
    size = 8 * (4 + 2 * len(periods)) * len(panel.units) ** 2
    require_memory(size, f"Flows among {len(panel.units):,} units", "Use from_edges.")
    frame = panel.frame.set_axis(panel.index)
    dated = [] if panel.time is None or panel.time not in flows.columns else [panel.time]
    values = _amounts(flows, _ENDS + dated, "flows")
    outputs = numeric_column(frame, columns.output)
    if (outputs <= 0).any():
        raise WeightsError(f"Output is zero or negative for {some(frame.index[outputs <= 0])}. Leave those units out.")
    for column in (columns.country, columns.industry):
        require_complete(frame, column)
    found = []
    used = np.zeros(len(flows), dtype=bool)
    for period, rows in periods:
        units = frame.iloc[rows]
        pairs = pd.MultiIndex.from_frame(units[[columns.country, columns.industry]])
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
        found.append(
            _Intensities(
                period=period,
                ids=units[panel.unit],
                countries=units[columns.country],
                industries=pd.factorize(units[columns.industry])[0],
                matrix=exchanged / outputs[rows, None],
            )
        )
    if values[~used].any():
        warn(
            f"{(~used).sum():,} flows, {values[~used].sum() / values.sum():.1%} of their "
            "value, have an end outside the panel and are left out."
        )
    return found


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

    Returns:
        A DataFrame of flows, as `input_output` takes them.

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
