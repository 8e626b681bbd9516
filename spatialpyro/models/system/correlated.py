"""Unit effects that go with the regressors: the controls of Mundlak (1978), with their spatial lags (Debarsy 2012)."""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from spatialpyro.formulas.design.derived import Controls, unit_means
from spatialpyro.formulas.design.design import Design
from spatialpyro.formulas.sample.evaluate import Evaluator
from spatialpyro.formulas.shorthand import in_code
from spatialpyro.formulas.terms import Term
from spatialpyro.linalg.rank import dependencies
from spatialpyro.linalg.tensors import tensor

_CONSTANT = 1e-9  # of a column's size
_REDUNDANT = 1e-5
_FIRST_ROWS_PER_MEAN = 10


def varying_terms(design: Design) -> list[Term]:
    """The exogenous terms of all equations that vary within units, other than functions of the period alone."""
    terms = {}
    is_control = design.specification.is_control
    for equation in design.equations:
        varies = design.units.within(equation.x).norm(dim=0) > _CONSTANT * equation.x.norm(dim=0)
        for column, does_vary in zip(equation.columns, varies, strict=True):
            if (
                does_vary
                and column.is_regressor
                and not is_control(column)
                and column.term.data_columns - {design.panel.time}
            ):
                terms[column.term.form] = column.term
    return list(terms.values())


def candidate_means(design: Design) -> pd.DataFrame:
    """In the sample's rows: the unit means of those terms' columns, and of their lags by each matrix."""
    specification = replace(design.specification, coding=copy.deepcopy(design.specification.coding))
    specification.coding.is_fitted = False
    evaluator = Evaluator(specification, design.extended.neighbours)
    terms = varying_terms(design)
    texts = [in_code(term) for term in terms]
    unlagged = [in_code(term) for term in terms if not term.form.matrices]
    texts += [f"{matrix}({text})" for matrix in specification.weights for text in unlagged]
    tables = [unit_means(f"unit_mean({text})", evaluator, design.rows) for text in dict.fromkeys(texts)]
    by_unit = pd.concat([pd.DataFrame(index=range(len(design.panel.units))), *tables], axis=1)
    return by_unit.take(design.panel._unit_codes[design.rows]).dropna(axis=1)


def controls_of(design: Design) -> Controls:
    """For each equation, the means that its own regressors do not span.

    Another equation's regressors count too: they move this outcome's endogenous terms.
    """
    means = candidate_means(design)
    by_equation = []
    for equation in design.equations:
        own = equation.x[:, equation.formula.where(lambda term: not term.is_endogenous)]
        redundant = dependencies(torch.cat([own, tensor(np.array(means))], 1), tolerance=_REDUNDANT)
        kept = [name for j, name in enumerate(means, own.shape[1]) if j not in redundant]
        by_equation.append(tuple(name for name in kept if name not in design.specification.summaries))
    return Controls(tuple(by_equation), design.rows)


def first_row_controls(design: Design) -> Controls:
    """Those of the equations with a lag of a latent outcome, for their first rows, if there are enough of them.

    A first row holds the regressors' unseen past. Without the means, which stand for that, it would pass for the unit's
    effect, and so bias the slopes of regressors that differ lastingly between units.
    """
    specification = design.specification
    first_rows = np.sum(design.previous_rows() < 0)
    by_equation = tuple(
        names if outcome in specification.first_rows and _FIRST_ROWS_PER_MEAN * len(names) <= first_rows else ()
        for outcome, names in zip(specification.outcomes, controls_of(design).by_equation, strict=True)
    )
    return Controls(by_equation, design.rows, in_first_rows=True)
