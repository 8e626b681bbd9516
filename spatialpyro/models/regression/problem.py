"""A regression as its estimators receive it: the design and the effects, checked."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch

from spatialpyro.errors import DataError, FormulaError, IdentificationError, OptionError, WeightsError, some
from spatialpyro.fitted.fixed_effects import absorbing
from spatialpyro.formulas.design.build import build_design
from spatialpyro.formulas.design.checks import (
    require_full_rank,
    require_repeated_units,
    require_varying_outcome,
    require_zero_diagonal,
)
from spatialpyro.formulas.design.design import Design, Equation
from spatialpyro.formulas.design.groupings import Grouping, absorbed_columns, effect_columns, spans
from spatialpyro.formulas.design.redundant import without_redundant_levels
from spatialpyro.formulas.design.row_weights import RowWeights, evaluated
from spatialpyro.formulas.sample.evaluate import Lack
from spatialpyro.formulas.sample.neighbours import WeightsArgument, named_weights
from spatialpyro.formulas.sample.selection import Subset
from spatialpyro.formulas.syntax.parser import parse
from spatialpyro.inference.likelihood.qml import Recentring
from spatialpyro.linalg.operators.base import Operator
from spatialpyro.linalg.panel import Units
from spatialpyro.linalg.tensors import host, indices, tensor
from spatialpyro.models.regression.covariance import Covariance
from spatialpyro.structure.absorbed.effects import AbsorbedEffects
from spatialpyro.structure.absorbed.sets import Categories
from spatialpyro.structure.errors.model import Errors
from spatialpyro.tables.panel import Panel, require_panel

Effects = Literal["none", "fixed", "random", "time", "twoway"]


@dataclass(frozen=True)
class Request:
    """The arguments of `SpatialRegression`, other than the subset."""

    formula: str
    panel: Panel
    weights: WeightsArgument
    errors: Sequence[str]
    effects: Effects
    absorb: Sequence[str]
    endogenous: Sequence[str]
    instruments: Sequence[str]
    neighbours: str
    row_weights: str | None = None
    trends: bool = False


@dataclass(frozen=True)
class Regression:
    """One equation on its sample.

    Attributes:
        design: Without the intercept, if there are additive ``groupings``.
        errors: The names of the spatial error's matrices.
        groupings: The absorbed effects, with those of the units first.
        is_random: Whether the units have random effects.
        named_endogenous: The positions of the columns that the user called endogenous.
        dummy_columns: The positions of the columns that are effects written as dummies.
        row_weights: Those of the sample's rows.
    """

    design: Design
    errors: Sequence[str]
    groupings: Sequence[Grouping]
    absorber: AbsorbedEffects
    is_random: bool
    named_endogenous: Sequence[int]
    dummy_columns: Sequence[int]
    row_weights: RowWeights | None = None

    @property
    def equation(self) -> Equation:
        """The outcome and the terms."""
        return self.design.equation

    @property
    def is_fixed(self) -> bool:
        """Whether the units' effects are absorbed."""
        return any(grouping.is_unit for grouping in self.groupings)

    @property
    def unit_effects(self) -> str:
        """``"fixed"``, ``"random"`` or ``"none"``."""
        return "fixed" if self.is_fixed else "random" if self.is_random else "none"

    @property
    def other_groupings(self) -> list[Grouping]:
        """The absorbed effects that are not the units'."""
        return [grouping for grouping in self.groupings if not grouping.is_unit]

    @property
    def factor_count(self) -> int:
        """The number of common factors that it absorbs."""
        return sum(grouping.is_of_factors for grouping in self.groupings) // 2

    @property
    def factors(self) -> np.ndarray | None:
        """(T, r): the common factors, if it absorbs any."""
        found = [one.values for grouping in self.groupings if (one := grouping.multiplier) and one.kind == "factor"]
        return np.column_stack(found)[np.unique(self.design.period_codes, return_index=True)[1]] if found else None

    @property
    def exogenous(self) -> list[int]:
        """The positions of the columns that are not `endogenous`."""
        endogenous = self.endogenous
        return [j for j in range(len(self.equation.columns)) if j not in endogenous]

    @property
    def has_period_effects(self) -> bool:
        """Whether the residuals are clear of what all units share in a period, by effects, dummies or factors."""
        design = self.design
        periods = Units.from_codes(indices(design.period_codes))
        if self.factor_count or spans(design, self.dummy_columns, periods, bool(self.groupings)):
            return True
        return any(Categories(one.codes).is_nested_in(design.period_codes) for one in self.other_groupings)

    @property
    def has_steady_weights(self) -> bool:
        """Whether any row weights are constant within each unit."""
        if self.row_weights is None:
            return True
        return bool(self.design.units.within(tensor(self.row_weights.relative)[:, None]).abs().max() < 1e-12)

    def row_scale(self) -> Errors:
        """The errors as the row weights alone make them."""
        return Errors.of_rows(self.design.nobs, None if self.row_weights is None else tensor(self.row_weights.relative))

    @property
    def has_unit_effects(self) -> bool:
        """Whether they are there in any form, even as dummies."""
        design = self.design
        has_dummies = design.units.count < design.nobs and spans(
            design, self.dummy_columns, design.units, bool(self.groupings)
        )
        return self.unit_effects != "none" or has_dummies

    @property
    def endogenous(self) -> list[int]:
        """The positions of all endogenous columns."""
        return sorted({*self.equation.formula.where(lambda term: term.is_endogenous), *self.named_endogenous})

    @property
    def error_operators(self) -> list[Operator]:
        """The spatial error's matrices among the sample's rows."""
        return [self.design.operators[name] for name in self.errors]

    @property
    def first_matrix(self) -> Operator | None:
        """The weights of the first spatial lag of the outcome or, without one, of the spatial error."""
        links = [column.term.link for column in self.equation.columns if column.term.link is not None]
        names = [*(str(link.lags[0].matrix) for link in links), *self.errors]
        return self.design.operators[names[0]] if names else None

    def title(self, estimator: str) -> str:
        """For the summary."""
        kind = "random-effects " if self.is_random else "fixed-effects " if self.groupings else ""
        return f"Spatial regression by {kind}{estimator}"

    def facts(self) -> dict[str, str]:
        """The absorbed effects, unless they are just the units'; the factors; and the row weights."""
        additive = [grouping for grouping in self.groupings if not grouping.is_of_factors]
        facts = {}
        if any(not grouping.is_unit for grouping in additive):
            facts["Fixed effects"] = ", ".join(f"{one.name} ({len(one.levels):,})" for one in additive)
        if self.factor_count:
            facts["Common factors"] = str(self.factor_count)
        if self.row_weights is not None:
            facts["Row weights"] = self.row_weights.text
        return facts


def prepare(request: Request, subset: Subset) -> Regression:
    """Settle the sample, and raise for what no estimator can fit."""
    formulas = [parse(request.formula)]
    if request.instruments:
        formulas.append(parse(" + ".join(request.instruments), has_outcome=False))
    require_panel(request.panel)
    sets = _absorbed_sets(request)
    needed = [column for columns in sets for column in columns]
    left_out = []
    if request.row_weights is not None:
        weights, columns = evaluated(request.row_weights, request.panel)
        needed += columns
        left_out.append(Lack(np.isnan(weights), "without a row weight"))
    design = build_design(
        formulas,
        request.panel,
        request.weights,
        errors=request.errors,
        also_used=() if request.errors else list(named_weights(request.weights)),  # each serves to test for an error
        needed=list(dict.fromkeys(needed)),
        left_out=left_out,
        neighbours=request.neighbours,
        subset=subset,
    )
    groupings = [Grouping.of(design, columns) for columns in sets]
    if request.trends:
        if not any(grouping.is_unit for grouping in groupings):
            raise OptionError("A unit's trend needs an intercept of its own. Use effects='fixed' or 'twoway'.")
        groupings.insert(1, Grouping.of_trends(design))
    absorber = absorbing(groupings, design.nobs)
    is_random = request.effects == "random"

    require_varying_outcome(design, within=False)
    if is_random or any(grouping.is_unit for grouping in groupings):
        require_repeated_units(design, f"effects={request.effects!r}", "Use effects='none'.")
        require_varying_outcome(design, within=True)
    design = without_redundant_levels(design.without_intercept() if groupings else design, absorber.residualise)
    if groupings:
        _require_identified_terms(design, groupings, absorber)
    elif not design.equation.columns:
        raise FormulaError("The formula has no terms. Give it at least an intercept.")
    else:
        require_full_rank(design.equation.x, design.equation.names)

    is_named = design.specification.built_from(request.endogenous, "endogenous", through_time=False)
    named = np.flatnonzero(is_named).tolist()
    dummies = [j for j in effect_columns(design, has_constant=bool(groupings)) if j not in named]
    row_weights = None if request.row_weights is None else RowWeights.of(request.row_weights, design)
    regression = Regression(design, request.errors, groupings, absorber, is_random, named, dummies, row_weights)
    _check_spatial_terms(regression)
    return regression


def _absorbed_sets(request: Request) -> list[tuple[str, ...]]:
    """The columns of each set of fixed effects."""
    panel = request.panel
    sets = [(panel.unit,)] if request.effects in ("fixed", "twoway") else []
    if request.effects in ("time", "twoway"):
        if panel.time is None:
            raise DataError(f"effects={request.effects!r} needs periods. Give the Panel its time= column.")
        sets.append((panel.time,))
    absorbed = [absorbed_columns(text, panel) for text in request.absorb]
    distinct = dict.fromkeys([*sets, *absorbed])
    if request.effects == "random" and (panel.unit,) in distinct:
        raise OptionError("The units' effects cannot be both random and absorbed. Use effects='fixed'.")
    return sorted(distinct, key=lambda columns: columns != (panel.unit,))


def _require_identified_terms(design: Design, groupings: Sequence[Grouping], absorber: AbsorbedEffects) -> None:
    equation = design.equation
    if design.nobs - absorber.rank <= len(equation.columns):
        raise IdentificationError("Fixed effects need more repeated rows than terms. Absorb less.")
    demeaned = absorber.residualise(equation.x)
    is_absorbed = host(demeaned.norm(dim=0) <= 1e-10 * equation.x.norm(dim=0))
    if is_absorbed.any():
        is_units_alone = [grouping.is_unit for grouping in groupings] == [True]
        reason = (
            "each is constant within every unit. Remove them, or use effects='random' or SpatialHausmanTaylor."
            if is_units_alone
            else "each is a sum of those effects. Remove them, or absorb less."
        )
        raise IdentificationError(f"The fixed effects absorb {some(np.array(equation.names)[is_absorbed])}: {reason}")
    require_full_rank(demeaned, equation.names, " once the fixed effects are removed")
    if absorber.residualise(equation.y[:, None]).norm() <= 1e-12 * equation.y.norm():
        raise DataError(f"The fixed effects explain all of {equation.outcome}. Absorb less.")


def _check_spatial_terms(regression: Regression) -> None:
    design = regression.design
    columns = design.equation.columns
    feedbacks = {column.name: column.term.feedback for column in columns if column.term.feedback is not None}
    if own := [name for name, feedback in feedbacks.items() if not feedback.lags]:
        raise FormulaError(f"The outcome cannot explain itself, as in {some(own)}. Lag it with W(...) or L(...).")
    links = [column.term.link for column in columns if column.term.link is not None]
    require_zero_diagonal(design, {str(link.lags[0].matrix) for link in links}, "outcome")
    require_zero_diagonal(design, regression.errors, "error")
    for name, operator in zip(regression.errors, regression.error_operators, strict=True):
        if not operator.absolute_sums().any():
            raise WeightsError(f"Weights {name} link no two rows of the sample. Check the links, or leave out error=.")

    endogenous = {columns[j].term.form for j in regression.endogenous}
    for extra in design.equations[1:]:
        if not endogenous:
            raise OptionError("There are instruments, but nothing to instrument. Name the terms in endogenous=.")
        invalid = extra.formula.where(lambda term: term.is_endogenous or term.form in endogenous)
        if invalid:
            raise FormulaError(
                f"The instruments {some(extra.names[j] for j in invalid)} are endogenous themselves. Remove them."
            )


@dataclass(frozen=True)
class Options:
    """The options of ``fit``."""

    is_likelihood: bool
    heteroskedastic: bool
    weighting: str
    iv: str | None
    fgls: str | None
    bias_correction: bool
    covariance: Covariance
    device: torch.device

    @property
    def is_clustered(self) -> bool:
        """For QML: whether the covariance allows for unequal variances, and for dependence within some groups."""
        return self.heteroskedastic or self.covariance.kind in ("cluster", "driscoll-kraay")

    @property
    def recentring(self) -> Recentring:
        """That of QML's scores."""
        if not self.bias_correction:
            return "none"
        return "by unit" if self.is_clustered else "pooled"
