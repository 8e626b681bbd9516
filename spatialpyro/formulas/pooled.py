"""Parts of a formula that pool the rows of a column, and cannot be frozen as ``x.mean()`` and ``center(x)`` are."""

from __future__ import annotations

import ast

import numpy as np
import pandas as pd

from spatialpyro.errors import SpatialError, muted, some, warn
from spatialpyro.formulas.sample.evaluate import Evaluator
from spatialpyro.formulas.sample.neighbours import Neighbours
from spatialpyro.formulas.specification import Specification
from spatialpyro.formulas.syntax.parser import key
from spatialpyro.tables.panel import Panel


def warn_of_pooled_terms(specification: Specification, table: Panel) -> None:
    """Warn of each method whose value in a row of the fit's ``table`` changes when other rows are taken away."""
    vocabulary = specification.vocabulary
    formulas = (*specification.equations, *specification.variances.values())
    nodes = (node for formula in formulas for factor in formula.parsed.factors for node in ast.walk(factor.tree))
    methods = {key(node): node for node in nodes if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute)}
    evaluator = Evaluator(specification, Neighbours(table, specification.weights, specification.coding.scales))
    columns = set(table.frame.columns)
    pooled = [
        text
        for text, node in methods.items()
        if (uses := {use.column for use in vocabulary.uses(node)}) and uses <= columns and _pools(evaluator, node)
    ]
    if pooled:
        warn(
            f"{some(pooled)} depends on the other rows of the table, and is computed anew from this one. So it may not "
            "mean what it meant in the fit. Make it a column, with the sample's values, and fit again."
        )


def _pools(evaluator: Evaluator, node: ast.expr) -> bool:
    rows = np.arange(evaluator.panel.nobs)
    is_chosen = np.random.default_rng(0).random(len(rows)) < 0.5
    try:
        with muted():
            if any(use.periods or use.is_spatial for use in evaluator.vocabulary.uses(node)):
                rows = np.flatnonzero(evaluator.known(node))
                is_chosen = is_chosen[rows]
            whole = evaluator.values(node, rows)
            part = evaluator.values(node, rows[is_chosen])
    except SpatialError:
        return True
    if not isinstance(whole, pd.Series | np.ndarray):  # a constant, or a step towards a value such as x.groupby(g)
        return False
    if len(whole) == len(rows):
        whole = np.asarray(whole)[is_chosen]
    before, after = (pd.Series(np.ravel(values)).infer_objects() for values in (whole, part))
    if len(before) == len(after) and pd.api.types.is_float_dtype(before):
        return not np.allclose(before, after, rtol=1e-9, atol=0, equal_nan=True)
    return not before.equals(after)
