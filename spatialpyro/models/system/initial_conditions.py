"""Warnings about a lagged outcome beside random effects, with the terms that cure its bias (Wooldridge 2005)."""

from __future__ import annotations

from spatialpyro.errors import some, warn
from spatialpyro.formulas.design.derived import summarised
from spatialpyro.formulas.design.design import Design, Equation
from spatialpyro.models.warnings import dynamic_columns

_MOST_NAMED = 5


def initial_conditions_warning(design: Design) -> list[str]:
    """Warn unless each dynamic equation has the initial values that it needs."""
    dynamic = dynamic_columns(design)
    notes = []
    for equation in design.equations:
        lagged = [column.name for column in equation.columns if column in dynamic]
        if not lagged or equation.outcome in design.specification.first_rows:
            continue
        columns = {name for column in equation.columns for name in column.term.data_columns}
        initials = [name for name in design.specification.summaries if name in columns and name.startswith("initial(")]
        varying = _varying_regressors(design, equation)
        of_neighbours = _neighbours_terms(design, equation, varying)
        if not initials:
            terms = [f"initial({equation.outcome})", *(f"unit_mean({name})" for name in varying), *of_neighbours]
            terms = [term for term in terms if term not in design.specification.summaries]
            notes.append(
                f"{some(lagged)} depend on the unit effects, which this fit takes as independent of the regressors. In "
                f"a short panel that biases the coefficients (Nickell 1981). Add {' + '.join(terms)} to the equation "
                f"of {equation.outcome} (Wooldridge 2005). For one uncensored outcome, SpatialRegression with "
                "effects='fixed' and method='qml' corrects it too."
            )
        elif of_neighbours and not any(_has_spatial_lag(design, name) for name in initials):
            notes.append(
                f"A unit's first {equation.outcome} reflects its neighbours as well as its own effect, so these "
                f"initial values leave the spatial coefficient too small. Add {' + '.join(of_neighbours)}."
            )
    return [warn(note) for note in notes]


def _varying_regressors(design: Design, equation: Equation) -> list[str]:
    """The first few plain numbers that change within units."""
    names = [
        column.name
        for column, values in zip(equation.columns, equation.x.T, strict=True)
        if column.is_regressor and column.parts == ("",) and design.units.within(values[:, None]).abs().max() > 1e-9
    ]
    return names[:_MOST_NAMED]


def _neighbours_terms(design: Design, equation: Equation, varying: list[str]) -> list[str]:
    """What else made a continuous outcome's first value. A first class says too little of the effect for it to
    matter."""
    if equation.outcome in (*design.specification.classes, *design.specification.counts):
        return []
    links = {column.name: column.term.link for column in equation.columns}
    lags = [name for name, link in links.items() if link is not None and link.lags and not link.is_interacted]
    return [f"initial({name})" for name in [*lags, *varying]] if lags else []


def _has_spatial_lag(design: Design, summary: str) -> bool:
    return any(use.is_spatial for use in design.specification.vocabulary.uses(summarised(summary)))
