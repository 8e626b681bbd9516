"""The migration from format 1 to format 2.

Format 1 kept no Specification. Its terms are recovered from the coefficients' names, which is the one place where a
label is read. That serves all that such a file could do before, but not new rows.
"""

from __future__ import annotations

import ast
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from spatialpyro.errors import Unavailable
from spatialpyro.fitted.fixed_effects import Effect
from spatialpyro.fitted.reduced_form import ReducedForm, Slope
from spatialpyro.fitted.structure import Channel, Structure
from spatialpyro.formulas.coding import Coding
from spatialpyro.formulas.specification import Formula, Specification
from spatialpyro.formulas.syntax.normal_form import Vocabulary
from spatialpyro.formulas.syntax.parser import Factor, Parsed, Product, names_in
from spatialpyro.formulas.terms import INTERCEPT, Column, Outcomes
from spatialpyro.inference.heterogeneous.fit import Data, UnitCovariance
from spatialpyro.inference.mcmc.segments import Run
from spatialpyro.linalg.filters.filter import Filter, Link
from spatialpyro.storage.archive import ArchiveWriter
from spatialpyro.storage.arrays import DRAW_AXES, unit_covariance_group, unit_data_group
from spatialpyro.storage.checkpoint import SavedRun, checkpoint_group
from spatialpyro.storage.group import Group
from spatialpyro.storage.labels import table_group
from spatialpyro.storage.manifest import decoded_manifest
from spatialpyro.storage.structure import channel_records, effect_group

_REFUSAL = Unavailable("This file has format 1, which lacks the coding of the terms. Fit the model again for new rows.")


def from_format_1(root: Group) -> Group:
    """The root group in format 2."""
    old = decoded_manifest(root)
    if root["spatialpyro_kind"] == "checkpoint":
        return _checkpoint(old["identity"], old["run"])
    kind, put_own_parts = {
        "RegressionResults": ("regression", _regression),
        "SystemResults": ("system", _system),
        "HeterogeneousResults": ("heterogeneous", _heterogeneous),
        "ProductionResults": ("production", _production),
    }[old.class_name]
    archive = ArchiveWriter(kind)
    _estimates(archive, old)
    put_own_parts(archive, old)
    return archive.finished()


def _checkpoint(identity: dict[str, Any], old: Any) -> Group:
    del identity["version of spatialpyro"]
    return checkpoint_group(SavedRun(identity, Run(old.point, old.tuning, old.warm, old.kept, old.thin, old.period)))


def _estimates(archive: ArchiveWriter, old: Any) -> None:
    root = archive.root
    root.attributes |= {"title": old.title, "nobs": old.nobs, "facts": old.facts, "dropped": old.dropped}
    root.attributes["notes"] = old.notes
    root.attributes["no_loglik" if isinstance(old._loglik, str) else "loglik"] = old._loglik
    archive.put_series("params", old.params, "coefficient")
    archive.put_series("variances", old.variances, "variance")
    if old._covariance is not None:
        root.put("covariance", old._covariance, "coefficient", "coefficient_2")
    if old._tests is not None:
        root.groups["tests"] = table_group(old._tests)


def _structure(old: Any) -> Structure:
    form = old.form
    links = [Link(link.equation, link.source, link.operator) for link in form.spatial.links]
    spatial = Filter(links, form.spatial.rows, form.spatial.equations)
    reduced = ReducedForm(spatial, form.spillovers, form.x, tuple(Slope(*slope) for slope in form.slopes))
    obstacle = None if old.obstacle is None else Unavailable(old.obstacle)
    return Structure(reduced, old.outcomes, old.index, _channels(old.channels), old.caveats, obstacle)


def _channels(old: Sequence[Any]) -> tuple[Channel, ...]:
    return tuple(Channel(one.regressor, one.position, one.equation, one.lags, one.sd) for one in old)


def _regression(archive: ArchiveWriter, old: Any) -> None:
    root = archive.root
    terms = len(old.params) - len(old._errors)
    archive.put_specification(_specification({old.facts["Outcome"]: old.params.index[:terms]}, old.facts))
    archive.put_structure(_structure(old._structure))
    archive.put_rows("residuals", old.resids)
    root.put("y", old._y, "row")
    root.put("unit_codes", old._unit_codes, "row")
    names = [name.removeprefix("rho[").removesuffix("]") for name in old.params.index[terms:]]
    root.attributes |= {
        "instruments": old.instruments,
        "dropped_instruments": old.dropped_instruments,
        "errors": {name: archive.matrices.number(matrix) for name, matrix in zip(names, old._errors, strict=True)},
        "error_is_admissible": not old._fit["error_is_inadmissible"],
        "rsquared": old._fit["rsquared"],
        "follow_ups": (),
    }
    effects = []
    if old._fixed_effects is not None:
        effects.append(effect_group(Effect(old._fixed_effects, old._unit_codes, is_unit=True)))
    root.put_list("effects", effects)
    if not isinstance(old._loglik, str):
        rows = old.nobs - (0 if old._fixed_effects is None else len(old._fixed_effects))
        record = {"value": old._loglik, "parameters": old._free_parameters, "rows": rows}
        root.attributes["likelihoods"] = {"reported": record, "uncorrected": record, "is_corrected": False}


def _system(archive: ArchiveWriter, old: Any) -> None:
    root = archive.root
    labels = old.params.index
    outcomes = old._structure.outcomes
    terms = {outcome: [term for equation, term in labels if equation == outcome] for outcome in outcomes}
    archive.put_specification(_specification(terms, old.facts))
    archive.put_structure(_structure(old._structure))
    archive.put_labels("row", old._structure.index)
    archive.put_labels("unit", old._observed.unit_ids)
    archive.put_series("acceptance", old.acceptance, "step")
    root.attributes["seed"] = old.seed
    root.put("y", old._observed.y, "row", "equation")
    root.put("latent_mean", old._observed.latent_mean, "row", "equation")
    root.put("low", old._observed.low, "equation")
    root.put("high", old._observed.high, "equation")
    root.put("unit_codes", old._observed.unit_codes, "row")
    root.groups["convergence"] = table_group(old._convergence)
    root.groups["posterior"] = Group()
    for name, draws in old._draws.items():
        root.groups["posterior"].put(name, draws, "chain", "draw", *DRAW_AXES[name])


def _heterogeneous(archive: ArchiveWriter, old: Any) -> None:
    root = archive.root
    terms = old.params.index.get_level_values(-1)[: len(old._order)]
    archive.put_specification(_specification({old.facts["Outcome"]: terms}, old.facts))
    archive.put_rows("residuals", old.resids)
    archive.put_series("on_bound", old.on_bound, "unit")
    root.attributes |= {"identification": old.identification, "term_places": old._order.tolist()}
    root.attributes["channels"] = channel_records(_channels(old._channels), archive.matrices)
    data = old._data
    root.groups["data"] = unit_data_group(Data(data.y, data.x, data.weights, data.bounds, data.groups, data.pooled))
    spread = old._spread
    root.groups["spread"] = unit_covariance_group(
        UnitCovariance(spread.loadings, spread.spatial, spread.local, spread.influence)
    )


def _production(archive: ArchiveWriter, old: Any) -> None:
    archive.put_specification(_specification({old.facts["Outcome"]: old.params.index}, old.facts))
    archive.put_rows("residuals", old.resids)
    archive.root.put("productivity", old.productivity.to_numpy(), "row")
    archive.root.put("y", old._y.to_numpy(), "row")
    archive.put_labels("without_consecutive", old.without_consecutive)


def _specification(names: Mapping[str, Iterable[str]], facts: Mapping[str, str]) -> Specification:
    """From each outcome's coefficients, by name."""
    pieces = {outcome: [_pieces(name) for name in own] for outcome, own in names.items()}
    parsed = []
    for outcome, columns in pieces.items():
        terms = dict.fromkeys(Product(tuple(column)) for column in columns)
        parsed.append(Parsed("", _factor(outcome), tuple(terms)))
    used = {name for formula in parsed for factor in formula.factors for name in names_in(factor.tree)}
    matrices = {fact.removeprefix("Weights ") for fact in facts if fact.startswith("Weights ")}
    vocabulary = Vocabulary(frozenset(used - {"np", "contr"}), frozenset(matrices))
    outcomes = Outcomes(parsed, vocabulary)
    formulas = []
    for own, columns in zip(parsed, pieces.values(), strict=True):
        coded = [Column(outcomes.term(Product(tuple(column))), tuple(column.values())) for column in columns]
        formulas.append(Formula(own, tuple(coded)))
    return Specification(tuple(formulas), vocabulary, {}, Coding(), "sample", {}, _REFUSAL)


def _pieces(name: str) -> dict[Factor, str]:
    """The factors in a coefficient's name, each with its part: ``x:C(g)[T.b]`` has ``x``, and ``C(g)`` with
    ``[T.b]``."""
    if name == INTERCEPT:
        return {}
    pieces = {}
    text = part = ""
    depth = 0
    for character in name + ":":
        if character == ":" and depth == 0:
            pieces[_factor(text)] = part
            text = part = ""
            continue
        if part or (character == "[" and depth == 0):
            part += character
        else:
            text += character
        depth += (character in "([") - (character in ")]")
    return {Factor(name, is_name=True): ""} if text or part else pieces


def _factor(text: str) -> Factor:
    """A call is code; anything else is taken as the name of a column."""
    code = Factor(text, is_name=False)
    try:
        is_call = isinstance(code.tree, ast.Call)
        Vocabulary(frozenset(), frozenset()).form(Product((code,)))
    except (SyntaxError, ValueError):
        is_call = False
    return code if is_call else Factor(text, is_name=True)
