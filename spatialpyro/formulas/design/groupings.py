"""Fixed effects: the sets that a model absorbs, and those that its formula spells out as dummies."""

from __future__ import annotations

import ast
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
from torch import Tensor

from spatialpyro.errors import OptionError
from spatialpyro.formulas.design.design import Design
from spatialpyro.formulas.syntax.normal_form import Use
from spatialpyro.formulas.syntax.parser import Factor, called, operands, parse_term
from spatialpyro.formulas.terms import Term
from spatialpyro.linalg.memory import require_memory
from spatialpyro.linalg.panel import Units
from spatialpyro.linalg.tensors import host, indices, tensor
from spatialpyro.tables.panel import Panel
from spatialpyro.weights.ids import plain_index


@dataclass(frozen=True)
class Multiplier:
    """What a set of effects are the slopes of, with its ``values`` in the sample's rows.

    Units have slopes of a ``"trend"``, which is the time from the middle of their own rows, and of each ``"factor"``.
    Periods have slopes of each ``"loading"``. Factors and loadings have a ``number``, from one.
    """

    kind: Literal["trend", "factor", "loading"]
    values: np.ndarray
    number: int = 0

    @property
    def name(self) -> str:
        """Such as ``"factor 2"``."""
        return f"{self.kind} {self.number}" if self.number else self.kind

    @property
    def is_by_unit(self) -> bool:
        """Whether each unit has a slope, and not each period."""
        return self.kind != "loading"


@dataclass(frozen=True)
class Grouping:
    """One set of effects: its ``levels``, named for their columns, and the level of each of the sample's rows.

    They are intercepts, or slopes of a ``multiplier``. ``is_unit`` and ``is_period`` are said of intercepts only.
    """

    levels: pd.Index
    codes: np.ndarray
    is_unit: bool
    is_period: bool
    multiplier: Multiplier | None = None

    @classmethod
    def of(cls, design: Design, columns: Sequence[str]) -> Grouping:
        """The combinations of these columns."""
        panel = design.panel
        if list(columns) == [panel.unit]:
            return cls(design.unit_ids, host(design.units.codes), is_unit=True, is_period=False)
        if list(columns) == [panel.time]:
            periods = design.index.get_level_values(-1).unique()
            return cls(periods, design.period_codes, is_unit=False, is_period=True)
        codes, levels = levels_of(design, columns).factorize(sort=True)
        return cls(levels.set_names(list(columns)), codes, is_unit=False, is_period=False)

    @classmethod
    def of_trends(cls, design: Design) -> Grouping:
        """A linear trend for each unit."""
        times = tensor(design.extended.times[design.extended.used])[:, None]
        return cls._of_slopes(design, Multiplier("trend", host(design.units.within(times))[:, 0]))

    @classmethod
    def of_factors(cls, design: Design, factors: np.ndarray, loadings: np.ndarray) -> list[Grouping]:
        """Both the loadings and the factors are estimated, so each set is absorbed as the slopes of the other."""
        codes = host(design.units.codes)
        multipliers = [Multiplier("factor", one[design.period_codes], j) for j, one in enumerate(factors.T, 1)]
        multipliers += [Multiplier("loading", one[codes], j) for j, one in enumerate(loadings.T, 1)]
        return [cls._of_slopes(design, multiplier) for multiplier in multipliers]

    @classmethod
    def _of_slopes(cls, design: Design, multiplier: Multiplier) -> Grouping:
        plain = cls.of(design, [design.panel.unit if multiplier.is_by_unit else design.panel.time])  # type: ignore[list-item]
        return cls(plain.levels, plain.codes, is_unit=False, is_period=False, multiplier=multiplier)

    @property
    def name(self) -> str:
        """As ``absorb=`` spells it, or such as ``"state:trend"``."""
        return ":".join([*map(str, self.levels.names), *([self.multiplier.name] if self.multiplier else [])])

    @property
    def is_of_factors(self) -> bool:
        """Whether it stands for a common factor."""
        return self.multiplier is not None and self.multiplier.kind != "trend"

    @property
    def values(self) -> np.ndarray:
        """What each row's effect is multiplied by."""
        return np.ones(len(self.codes)) if self.multiplier is None else self.multiplier.values

    def dummies(self) -> np.ndarray:
        """(n, levels), dense."""
        what = f"With a spatial error or random effects, the dummies of {len(self.levels):,} absorbed levels"
        require_memory(100 * len(self.codes) * len(self.levels), what, "Use method='qml'.")
        return (self.codes[:, None] == np.arange(len(self.levels))) * self.values[:, None]


def levels_of(design: Design, columns: Sequence[str]) -> pd.Index:
    """The values of these columns in each of the sample's rows."""
    values = [plain_index(design.data(column)).rename(column) for column in columns]
    return values[0] if len(values) == 1 else pd.MultiIndex.from_arrays(values)


def absorbed_columns(text: str, panel: Panel) -> tuple[str, ...]:
    """The columns in one entry of ``absorb``, such as ``"region:year"`` or ``"C(region):C(year)"``."""
    if isinstance(text, str) and text in panel.frame.columns:
        return (text,)
    term = parse_term(text)
    nodes = [factor.tree for factor in term.factors] if term is not None else []
    nodes = [operands(node)[0] if called(node) == "C" and operands(node) else node for node in nodes]
    names = [node.id for node in nodes if isinstance(node, ast.Name)]
    if not names or len(names) < len(nodes):
        raise OptionError(f"absorb takes columns and their interactions, such as ['region:year'], not {text!r}.")
    return tuple(names)


def effect_columns(design: Design, has_constant: bool, number: int = 0) -> list[int]:
    """The positions of an equation's columns that are effects of periods, of units, or of groups in each period,
    or slopes of each unit.

    A full set of period or unit dummies is known by what it spans, however it is spelt. ``has_constant`` says that
    absorbed effects span the constant. If there are any effects, the intercept is one of them.
    """
    equation = design.equations[number]
    formula = equation.formula
    if design.periods == 1:
        return []
    exogenous = formula.where(lambda term: not term.is_endogenous and not term.is_dynamic)
    found = _spanning(equation.x, exogenous, Units.from_codes(indices(design.period_codes)), has_constant)
    if design.units.count < design.nobs:
        found += _spanning(equation.x, exogenous, design.units, has_constant)

    def is_dummy(term: Term) -> bool:
        return all(map(design.specification.is_categorical, term.factors)) and not term.is_dynamic

    by_period = Use(str(design.panel.time))
    terms = dict.fromkeys(column.term for column in formula.columns)
    crossed = [
        set(term.factors) for term in terms if len(term.factors) > 1 and is_dummy(term) and by_period in term.uses
    ]
    for term, positions in unit_slope_columns(design, number).items():
        found += positions
        crossed += [set(term.factors)] if term is not None else []
    found += formula.where(lambda term: any(set(term.factors) <= factors for factors in crossed))
    return sorted(set(found))


def period_columns(design: Design, number: int = 0) -> list[int]:
    """Those of an equation's `effect_columns` that are effects of periods, or of groups in each period."""
    x = design.equations[number].x
    candidates = effect_columns(design, has_constant=False, number=number)
    is_dummy = ((x == 0) | (x == 1)).all(0)
    has_period = Use(str(design.panel.time))
    columns = design.equations[number].columns
    by_period = _spanning(x, candidates, Units.from_codes(indices(design.period_codes)), has_constant=False)
    crossed = [set(columns[j].term.factors) for j in candidates if is_dummy[j] and has_period in columns[j].term.uses]
    return [j for j in candidates if j in by_period or any(set(columns[j].term.factors) <= one for one in crossed)]


def unit_slope_columns(design: Design, number: int = 0) -> dict[Term | None, list[int]]:
    """The positions of the columns that give each unit a slope of its own, such as ``C(unit):t``, by their term.

    Columns that were made by hand, each of which varies in one unit and is zero in all others, are under None.
    """
    equation = design.equations[number]
    units = design.units
    least = max(units.count / 2, 3)
    if design.periods == 1 or len(equation.columns) < least:
        return {}
    exogenous = equation.formula.where(lambda term: not term.is_endogenous and not term.is_dynamic)
    varies = units.within(equation.x).norm(dim=0) > 1e-10 * equation.x.norm(dim=0)
    touched = units.sums(equation.x.abs()) > 0

    def is_by_unit(factor: Factor) -> bool:
        uses = design.specification.vocabulary.uses(factor.tree)
        return design.specification.is_categorical(factor) and set(uses) == {Use(design.panel.unit)}

    found: dict[Term | None, list[int]] = {}
    for j in (j for j in exogenous if varies[j]):
        term = equation.columns[j].term
        if any(map(is_by_unit, term.factors)):
            found.setdefault(term, []).append(j)
        elif touched[:, j].sum() == 1:
            found.setdefault(None, []).append(j)
    return {term: positions for term, positions in found.items() if touched[:, positions].any(1).sum() >= least}


def _spanning(x: Tensor, candidates: list[int], groups: Units, has_constant: bool) -> list[int]:
    """Those columns that are constant within the groups, if they span a dummy for every group; else none."""
    if len(candidates) + has_constant < groups.count:
        return []
    is_constant = groups.within(x).norm(dim=0) <= 1e-10 * x.norm(dim=0)
    constant = [j for j in candidates if is_constant[j]]
    return constant if len(constant) + has_constant >= groups.count else []  # the terms have full rank


def spans(design: Design, columns: Sequence[int], groups: Units, has_constant: bool) -> bool:
    """Whether these columns hold a dummy for each of the groups."""
    return bool(_spanning(design.equation.x, list(columns), groups, has_constant))
