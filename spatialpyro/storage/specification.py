"""A Specification as a group. Reading one parses its factors, and runs none of them."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import pandas as pd

from spatialpyro.errors import StorageError, Unavailable
from spatialpyro.formulas.coding import Coding
from spatialpyro.formulas.design.derived import summary_parts
from spatialpyro.formulas.specification import Classes, Formula, Specification
from spatialpyro.formulas.syntax.functions import forbidden_part
from spatialpyro.formulas.syntax.normal_form import Vocabulary
from spatialpyro.formulas.syntax.parser import Factor, Parsed, Product
from spatialpyro.formulas.terms import Column, Outcomes
from spatialpyro.storage.group import Group
from spatialpyro.storage.labels import can_be_read, index_group, read_index
from spatialpyro.storage.matrices import MatrixReader, MatrixWriter
from spatialpyro.storage.values import from_json, to_json
from spatialpyro.weights.core import Layer, Weights


def specification_group(specification: Specification, matrices: MatrixWriter) -> Group:
    """If some level or id cannot be saved, the terms still are, with the reason why they cannot code new rows."""
    group = Group(
        {
            "formulas": [_formula_record(formula) for formula in specification.formulas],
            "columns": sorted(specification.vocabulary.columns),
            "matrices": sorted(specification.vocabulary.matrices),
            "neighbours": specification.neighbours,
            "limits": {outcome: list(limits) for outcome, limits in specification.limits.items()},
            "classes": {outcome: classes._asdict() for outcome, classes in specification.classes.items()},
            "intervals": dict(specification.intervals),
            "error_matrices": dict(specification.errors),
            "draws_missing": specification.draws_missing,
            "summaries": specification.summaries,
            "controls": specification.controls,
            "variances": {outcome: _formula_record(formula) for outcome, formula in specification.variances.items()},
            "serial": specification.serial,
            "counts": dict(specification.counts),
            "first_rows": specification.first_rows,
            "first_loadings": specification.first_loadings,
        }
    )
    try:
        group.groups["coding"] = _coding_group(specification.coding)
        group.put_list("weights", (_weights_group(*named, matrices) for named in specification.weights.items()))
    except StorageError as error:
        reason = f"This fit was saved without its coding. {error} Then fit the model again to predict new rows."
        bare = replace(specification, weights={}, coding=Coding(), refusal=Unavailable(reason))
        return specification_group(bare, matrices)
    if specification.refusal is not None:
        group.attributes["refusal"] = specification.refusal.reason
    return group


def _formula_record(formula: Formula) -> dict[str, Any]:
    parsed = formula.parsed

    def factor_record(factor: Factor) -> dict[str, str]:
        return {"column" if factor.is_name else "expression": factor.text}

    return {
        "text": parsed.text,
        "outcome": None if parsed.outcome is None else factor_record(parsed.outcome),
        "terms": [{"factors": list(map(factor_record, term.factors)), "scale": term.scale} for term in parsed.terms],
        "columns": [
            {"term": parsed.terms.index(column.term.written), "parts": column.parts} for column in formula.columns
        ],
    }


def _coding_group(coding: Coding) -> Group:
    group = Group({"transforms": to_json(coding.transforms), "constants": coding.constants, "scales": coding.scales})
    for name, levels in {"levels": coding.levels, "lagged_levels": coding.lagged_levels}.items():
        members = [index_group(values.rename(expression)) for expression, values in levels.items()]
        if not all(map(can_be_read, members)):
            raise StorageError("The levels of a category cannot be saved. Use numbers, text or dates.")
        group.put_list(name, members)
    group.attributes["centres"] = coding.centres
    summaries = [
        Group({"name": name}, groups={"ids": index_group(own.index)}) for name, own in coding.unit_values.items()
    ]
    for member, values in zip(summaries, coding.unit_values.values(), strict=True):
        member.put("values", values.to_numpy(dtype=float), "summarised_unit")
    group.put_list("unit_values", summaries)
    return group


def _weights_group(name: str, weights: Weights, matrices: MatrixWriter) -> Group:
    group = Group({"name": name, "normalize": weights.normalize, "islands": weights.islands})
    group.groups["ids"] = index_group(weights.ids)
    layers = {id(layer): layer for layer in weights._layers.values()}
    numbers = {identity: number for number, identity in enumerate(layers)}
    group.attributes["periods"] = [[to_json(period), numbers[id(layer)]] for period, layer in weights._layers.items()]
    members = []
    for layer in layers.values():
        members.append(Group({"matrix": matrices.number(layer.matrix)}))
        members[-1].put("units", weights.ids.get_indexer(layer.ids), "layer_unit")
    group.put_list("layers", members)
    return group


def read_specification(group: Group, matrices: MatrixReader) -> Specification:
    """The inverse of `specification_group`. One whose factors are not all allowed gets a ``refusal``."""
    vocabulary = Vocabulary(frozenset(group["columns"]), frozenset(group["matrices"]))
    reader = _FactorReader(vocabulary)
    parsed = [reader.parsed(record) for record in group["formulas"]]
    outcomes = Outcomes(parsed, vocabulary)

    def fitted(own: Parsed, record: dict[str, Any]) -> Formula:
        terms = [outcomes.term(written) for written in own.terms]
        return Formula(own, tuple(Column(terms[one["term"]], tuple(one["parts"])) for one in record["columns"]))

    optional = group.attributes.get
    variances = {name: fitted(reader.parsed(record), record) for name, record in optional("variances", {}).items()}
    for name in optional("summaries", ()):
        reader.check_summary(name)
    reason = group.attributes.get("refusal") or next(iter(reader.objections), None)
    return Specification(
        formulas=tuple(map(fitted, parsed, group["formulas"])),
        vocabulary=vocabulary,
        weights={member["name"]: _read_weights(member, matrices) for member in group.members("weights")},
        coding=_read_coding(group.group("coding")),
        neighbours=group["neighbours"],
        limits={outcome: (low, high) for outcome, (low, high) in group["limits"].items()},
        refusal=None if reason is None else Unavailable(reason),
        classes={
            outcome: Classes(tuple(record["labels"]), tuple(record["values"]), record["is_coded"])
            for outcome, record in optional("classes", {}).items()
        },
        intervals={outcome: (lower, upper) for outcome, (lower, upper) in optional("intervals", {}).items()},
        errors=dict(optional("error_matrices", {})),
        draws_missing=optional("draws_missing", False),
        summaries=tuple(optional("summaries", ())),
        controls=tuple(optional("controls", ())),
        variances=variances,
        serial=tuple(optional("serial", ())),
        counts=dict(optional("counts", {})),
        first_rows=tuple(optional("first_rows", ())),
        first_loadings=tuple(optional("first_loadings", ())),
    )


class _FactorReader:
    """Reads factors, and collects the ``objections`` to evaluating them."""

    def __init__(self, vocabulary: Vocabulary) -> None:
        self.vocabulary = vocabulary
        self.objections: list[str] = []

    def parsed(self, record: dict[str, Any]) -> Parsed:
        outcome = None if record["outcome"] is None else self._factor(record["outcome"])
        terms = [Product(tuple(map(self._factor, term["factors"])), float(term["scale"])) for term in record["terms"]]
        return Parsed(record["text"], outcome, tuple(terms))

    def check_summary(self, name: str) -> None:
        """Its argument is evaluated for new rows, as a factor is."""
        _, _, argument = summary_parts(name)[0].partition("(")
        self._factor({"expression": f"I({argument}"})

    def _factor(self, record: dict[str, str]) -> Factor:
        ((kind, text),) = record.items()
        factor = Factor(text, is_name=kind == "column")
        try:
            self.vocabulary.form(Product((factor,)))
            forbidden = forbidden_part(factor.tree, self.vocabulary.columns, self.vocabulary.matrices)
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            factor = Factor(text, is_name=True)  # it stays a label, and is never looked into
            forbidden = text
        if forbidden is not None:
            self.objections.append(
                "A loaded fit evaluates only formulas that keep to a list of allowed names and syntax, and "
                f"{forbidden} in the term {text} is not on it. To predict new rows, fit the model again, or first make "
                "that term a column of the table."
            )
        return factor


def _read_coding(group: Group) -> Coding:
    def levels(name: str) -> dict[str, pd.Index]:
        return {index.name: index.rename(None) for index in map(read_index, group.members(name))}

    unit_values = {}
    for member in group.members("unit_values") if "unit_values" in group.groups else ():
        ids = read_index(member.group("ids"))
        unit_values[member["name"]] = pd.Series(member.numbers("values", len(ids)), ids)
    return Coding(
        levels=levels("levels"),
        lagged_levels=levels("lagged_levels"),
        transforms=from_json(group["transforms"]),
        constants={expression: float(value) for expression, value in group["constants"].items()},
        scales={name: float(value) for name, value in group["scales"].items()},
        centres={name: float(value) for name, value in group.attributes.get("centres", {}).items()},
        unit_values=unit_values,
        is_fitted=True,
    )


def _read_weights(group: Group, matrices: MatrixReader) -> Weights:
    ids = read_index(group.group("ids"))
    layers = []
    for member in group.members("layers"):
        units = member.positions("units", None, len(ids))
        layers.append(Layer(ids[units], matrices.block(member["matrix"], len(units))))
    by_period = {from_json(period): layers[number] for period, number in group["periods"]}
    return Weights._restored(by_period, group["normalize"], group["islands"], ids)
