"""What sets one fit apart from another, in a few words for each row of a comparison."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from spatialpyro.fitted.fixed_effects import Effect
from spatialpyro.formulas.specification import Specification
from spatialpyro.linalg.operators.base import DenseOperator, SparseOperator
from spatialpyro.report.description import Description
from spatialpyro.weights import Weights

_TEST_NAMES = {
    "moran_z": "Moran's I (z)",
    "lm_error": "LM test, spatial error",
    "lm_lag": "LM test, spatial lag",
    "robust_lm_error": "Robust LM test, error",
    "robust_lm_lag": "Robust LM test, lag",
    "lm_sarma": "LM test, lag and error",
    "breusch_pagan": "Breusch-Pagan test",
    "serial_correlation": "Serial correlation test",
    "pesaran_cd": "Pesaran's CD test",
    "first_stage_f": "First-stage F",
    "effective_f": "Effective F",
    "overidentification": "Overidentification test",
    "hausman": "Hausman test",
    "hausman_taylor": "Hausman-Taylor test",
    "fixed_effects": "F test of fixed effects",
    "durbin_to_lag": "Durbin against lag model",
    "durbin_to_error": "Durbin against error model",
    "jarque_bera": "Jarque-Bera test",
    "constant_returns": "Constant returns test",
}
_PLAIN_COVARIANCES = {
    "unadjusted": "classical",
    "the information matrix": "classical",
    "the inverse Hessian": "classical",
    "the recentred scores' sandwich": "classical",
    "robust to errors that are not normal": "robust to non-normality",
}


def diagnostic_in_words(code: str) -> str:
    """The name of a row of ``diagnostics()``, for readers."""
    test, _, subject = code.partition("[")
    words = _TEST_NAMES.get(test, test.replace("_", " ").capitalize())
    return f"{words}: {subject[:-1]}" if subject else words


class Model(NamedTuple):
    """The parts of a fit that describe it."""

    title: str
    facts: Mapping[str, str]
    specification: Specification
    coefficients: pd.Index
    effects: Sequence[Effect]
    has_random_effects: bool


def described(model: Model) -> Description:
    """Facts are read as the fits word them, so that a saved fit of any release has the same rows."""
    specification = model.specification
    facts = model.facts
    lagging = {name for column in specification.columns for name in column.term.form.matrices}
    names = model.coefficients.get_level_values(-1)
    weights = {name: own for name, own in specification.weights.items() if name in lagging or f"rho[{name}]" in names}
    fixed = [effect.name for effect in model.effects if not effect.grouping.is_of_factors]
    cells = {
        "Outcome": list(specification.outcomes),
        "Estimator": [_estimator(model.title)],
        "Fixed effects": fixed,
        "Random effects": ["yes"] * model.has_random_effects,
        "Common factors": [facts[name] for name in ["Common factors"] if name in facts],
        "Row weights": [facts[name] for name in ["Row weights"] if name in facts],
        "Spatial weights": [f"{name} ({_links(own)})" for name, own in weights.items()],
        **_covariance_cells(facts),
    }
    return Description(cells, {name: _fingerprint(own) for name, own in weights.items()})


def _estimator(title: str) -> str:
    """A title less what other rows say."""
    short = re.sub(r"^Spatial regression by |(fixed|random)-effects |,? with .*| spatial regression$", "", title)
    return short.replace("Heterogeneous spatial autoregression by QML", "QML, mean group")


def _covariance_cells(facts: Mapping[str, str]) -> dict[str, list[str]]:
    if "Sampler" in facts:
        return {"Standard errors": ["posterior sd"]}
    fact = facts.get("Covariance", "robust" if "heteroskedastic" in facts.values() else "unadjusted")
    if grouped := re.fullmatch(r"(clustered) by (.*)|(bootstrap) over (.*), \d+ draws, seed \d+", fact):
        kind, groups = filter(None, grouped.groups())
        return {"Standard errors": [kind], "Clusters": groups.replace(" groups)", ")").split(" and ")}
    return {"Standard errors": [_PLAIN_COVARIANCES.get(fact, fact.replace("Bartlett kernel with ", ""))]}


def _links(weights: Weights) -> str:
    """The mean number of neighbours, and any normalisation but the usual one."""
    counts = []
    for layer in weights._layers.values():
        block = layer.matrix
        if isinstance(block, SparseOperator):
            counts.append(block.matrix.nnz / block.n)
        elif isinstance(block, DenseOperator):
            counts.append(np.count_nonzero(block.matrix) / block.n)
    links = f"{round(float(np.mean(counts)), 1):,g} neighbours" if counts else "groups"
    scaling = {"row": "", None: ", raw"}.get(weights.normalize, f", {weights.normalize}-normalised")
    return links + scaling


def _fingerprint(weights: Weights) -> float:
    """A number that tells matrices apart."""
    total = 0.0
    for layer in weights._layers.values():
        left, right = np.random.default_rng(0).standard_normal((2, layer.matrix.n))
        total += float(left @ layer.matrix.apply_host(right))
    return float(f"{total:.9g}")
