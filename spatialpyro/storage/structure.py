"""A fit's reduced form, and its fixed effects, as groups."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from spatialpyro.errors import Unavailable
from spatialpyro.fitted.fixed_effects import Effect
from spatialpyro.fitted.reduced_form import LatentLag, ReducedForm, Relay, Slope
from spatialpyro.fitted.structure import Channel, Structure
from spatialpyro.formulas.design.groupings import Multiplier
from spatialpyro.linalg.filters.filter import Filter, Link
from spatialpyro.linalg.tensors import tensor
from spatialpyro.storage.group import Group, InvalidContentError, checked_positions
from spatialpyro.storage.labels import index_group, read_index
from spatialpyro.storage.matrices import MatrixReader, MatrixWriter
from spatialpyro.structure.errors.by_row import RowErrorModel
from spatialpyro.structure.errors.serial import History


def structure_group(structure: Structure, matrices: MatrixWriter) -> Group:
    """All of it but the rows' labels, which the file has elsewhere."""
    form = structure.form
    links = [_link_record(*pair, matrices) for pair in zip(form.spillovers, form.wide.links, strict=True)]
    slopes = [
        {"coefficient": slope.position, "equation": slope.equation, "column": slope.column} for slope in form.slopes
    ]
    group = Group(
        {
            "outcomes": structure.outcomes,
            "links": links,
            "slopes": slopes,
            "channels": channel_records(structure.channels, matrices),
            "caveats": structure.caveats,
            "obstacle": None if structure.obstacle is None else structure.obstacle.reason,
        }
    )
    if form.errors is not None:
        group.attributes["error_links"] = [
            {"equation": link.equation, "matrix": matrices.number(operator)}
            for link, operator in zip(form.errors.links, form.errors.matrices, strict=True)
        ]
    if form.row_errors is not None:
        group.groups["row_errors"] = _row_errors_group(form.row_errors)
    if form.latent_lags:
        group.attributes["latent_lags"] = [_link_record(*lag, matrices) for lag in form.latent_lags]
    if form.relays:
        group.attributes["relays"] = [_link_record(relay.position, relay.link, matrices) for relay in form.relays]
        group.put("recorded", np.stack([relay.recorded for relay in form.relays]), "relay", "row")
    group.put("x", form.x, "row", "regressor")
    if form.boundary is not None:
        group.put("used", form.boundary.used, "row")
        group.put("lent", form.boundary.y, "reached_row", "equation")
    return group


def _link_record(position: int, link: Link, matrices: MatrixWriter) -> dict[str, Any]:
    matrix = None if link.operator is None else matrices.number(link.operator)
    return {"coefficient": position, "equation": link.equation, "source": link.source, "matrix": matrix}


def _row_errors_group(model: RowErrorModel) -> Group:
    group = Group({"owners": model.owners, "serial": model.serial, "loadings": model.loadings})
    if model.owners:
        group.put("terms", model.terms, "row", "variance_term")
    if model.history is not None:
        group.put("units", model.history.units, "row")
        group.put("times", model.history.times, "row")
    return group


def _read_row_errors(group: Group, rows: int, equations: int) -> RowErrorModel:
    owners, serial = (tuple(checked_positions(group[name], name, equations).tolist()) for name in ("owners", "serial"))
    terms = group.numbers("terms", rows, len(owners)) if owners else np.zeros((rows, 0))
    history = (
        History.of(group.positions("units", rows, rows), group.positions("times", rows, 2**62)) if serial else None
    )
    (loadings,) = checked_positions([group.attributes.get("loadings", 0)], "loadings", len(owners) + 1).tolist()
    return RowErrorModel(tensor(terms), owners, serial, history, equations, loadings)


def channel_records(channels: Sequence[Channel], matrices: MatrixWriter) -> list[dict[str, Any]]:
    """The ways in which the regressors act."""
    return [
        {
            "regressor": channel.regressor,
            "coefficient": channel.position,
            "equation": channel.equation,
            "matrices": [matrices.number(lag) for lag in channel.lags],
            "sd": channel.sd,
        }
        for channel in channels
    ]


def _places(records: Sequence[dict[str, Any]], name: str, stop: int) -> list[int]:
    return checked_positions([record[name] for record in records], f"the {name} of a term", stop).tolist()


def read_structure(group: Group, matrices: MatrixReader, index: pd.Index, coefficients: int) -> Structure:
    """The inverse of `structure_group`, for a fit with these rows and so many coefficients."""
    equations = len(group["outcomes"])
    x = group.numbers("x", len(index), None)
    used = np.arange(len(index))
    outside = np.zeros((len(index), equations))
    if "used" in group.variables:
        outside = group.numbers("lent", None, equations)
        used = group.positions("used", len(index), len(outside))
        if (np.diff(used) <= 0).any():
            raise InvalidContentError("the variable used must rise")

    def read_links(name: str, rows: int) -> dict[int, Link]:
        records = group.attributes.get(name, [])
        operators = [None if link["matrix"] is None else matrices.operator(link["matrix"], rows) for link in records]
        links = map(Link, _places(records, "equation", equations), _places(records, "source", equations), operators)
        return dict(zip(_places(records, "coefficient", coefficients), links, strict=True))

    links = read_links("links", len(outside)) if group["links"] else {}
    slopes = map(
        Slope,
        _places(group["slopes"], "coefficient", coefficients),
        _places(group["slopes"], "equation", equations),
        _places(group["slopes"], "column", x.shape[1]),
    )
    wide = Filter(list(links.values()), len(outside), equations)
    form = ReducedForm.of(wide, list(links), tensor(x), list(slopes), used, tensor(outside))
    form = replace(form, latent_lags=tuple(LatentLag(*lag) for lag in read_links("latent_lags", len(index)).items()))
    if relays := read_links("relays", len(outside)):
        recorded = group.numbers("recorded", len(relays), len(index))
        form = replace(form, relays=tuple(map(Relay, relays, relays.values(), recorded)))
    if records := group.attributes.get("error_links"):
        pairs = zip(_places(records, "equation", equations), records, strict=True)
        errors = [Link(g, g, matrices.operator(record["matrix"], len(outside))) for g, record in pairs]
        form = replace(form, errors=Filter(errors, len(outside), equations))
    if "row_errors" in group.groups:
        form = replace(form, row_errors=_read_row_errors(group.group("row_errors"), len(index), equations))
    return Structure(
        form=form,
        outcomes=tuple(group["outcomes"]),
        index=index,
        channels=read_channels(group["channels"], matrices, len(outside), coefficients, equations),
        caveats=tuple(group["caveats"]),
        obstacle=None if group["obstacle"] is None else Unavailable(group["obstacle"]),
    )


def read_channels(
    records: Sequence[dict[str, Any]], matrices: MatrixReader, rows: int, coefficients: int, equations: int
) -> tuple[Channel, ...]:
    """The inverse of `channel_records`."""
    places = zip(
        records, _places(records, "coefficient", coefficients), _places(records, "equation", equations), strict=True
    )
    channels = []
    for record, position, equation in places:
        lags = tuple(matrices.operator(number, rows) for number in record["matrices"])
        channels.append(Channel(record["regressor"], position, equation, lags, record["sd"]))
    return tuple(channels)


def effect_group(effect: Effect) -> Group:
    """One set of fixed effects."""
    group = Group({"is_unit": effect.is_unit}, groups={"levels": index_group(effect.values.index)})
    group.put("values", effect.values.to_numpy(), "level")
    group.put("codes", effect.codes, "row")
    if effect.multiplier is not None:
        group.attributes |= {"slope_of": effect.multiplier.kind, "number": effect.multiplier.number}
        group.put("multiplier", effect.multiplier.values, "row")
    return group


def read_effect(group: Group, rows: int) -> Effect:
    """The inverse of `effect_group`."""
    levels = read_index(group.group("levels"))
    values = pd.Series(group.numbers("values", len(levels)), levels, name="fixed_effect")
    multiplier = None
    if "multiplier" in group.variables:
        multiplier = Multiplier(group["slope_of"], group.numbers("multiplier", rows), group["number"])
    return Effect(values, group.positions("codes", rows, len(levels)), group["is_unit"], multiplier)
