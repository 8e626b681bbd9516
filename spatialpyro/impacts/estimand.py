"""What a table of effects is asked to show, in terms of the reduced form."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from spatialpyro.errors import OptionError, UnavailableError, some
from spatialpyro.fitted.reduced_form import ReducedForm
from spatialpyro.fitted.structure import Channel, Structure
from spatialpyro.linalg.filters.filter import Link
from spatialpyro.linalg.multipliers.propagation import LONG_RUN, Carried, Shock
from spatialpyro.options import check_choice
from spatialpyro.structure.errors.by_row import RowErrorModel

Label = tuple[Hashable, ...]
Per = Literal["unit", "sd"]
ONE = -1  # the position of a coefficient that is fixed at one, and is put after the parameters


@dataclass(frozen=True, eq=False)
class Size:
    """How large a shock is in each row: these ``values`` and, if given, this ``lag`` of the predicted outcome."""

    values: np.ndarray
    lag: Link | None = None


class Source(NamedTuple):
    """A shock with its size; None is one in every row."""

    shock: Shock
    size: Size | None = None


class PartialEffect(NamedTuple):
    """One part of the effect in the row ``label``: a source, times ``factor`` times the coefficient at ``position``,
    if there is one. ``drift`` takes the place of that product along the directions that the sample leaves free."""

    label: Label
    source: Source
    position: int | None
    factor: float = 1.0
    drift: float = 0.0


class CarriedTerm(NamedTuple):
    """A ``link`` from an earlier period, whose coefficient is at ``position``, or is `ONE`."""

    position: int
    link: Carried


@dataclass(frozen=True)
class Counterfactual:
    """Partial effects that spread through one reduced form.

    Attributes:
        carried: The links from earlier periods.
        baseline: For a switch, the reduced form before it. ``form`` is then the one after it.
        shifted: For a change in the errors' variances alone, their model after it.
        to_baseline: For a switch with a limited outcome, the change from the table's values to those before it.
    """

    form: ReducedForm
    partial_effects: tuple[PartialEffect, ...]
    carried: tuple[CarriedTerm, ...] = ()
    baseline: ReducedForm | None = None
    shifted: RowErrorModel | None = None
    to_baseline: Counterfactual | None = None

    @property
    def spillovers(self) -> list[int]:
        """The positions of the coefficients of all links, of this period and then from earlier ones."""
        return [*self.form.spillovers, *(term.position for term in self.carried)]

    @property
    def carried_links(self) -> list[Carried]:
        """Without their coefficients."""
        return [term.link for term in self.carried]

    @property
    def has_long_run(self) -> bool:
        """Whether any partial effect is followed to the long run."""
        return any(source.shock.periods == LONG_RUN for source in self.sources)

    @cached_property
    def sources(self) -> list[Source]:
        """The distinct ones. Each is traced once, however many regressors are multiples of it."""
        return list(dict.fromkeys(partial_effect.source for partial_effect in self.partial_effects))

    def loadings(self, parameters: np.ndarray) -> np.ndarray:
        """(draws, sources): what each source is multiplied by in the sum of all partial effects."""
        loadings = np.zeros((len(parameters), len(self.sources)))
        for _, source, position, factor, _ in self.partial_effects:
            loadings[:, self.sources.index(source)] += factor * (1.0 if position is None else parameters[:, position])
        return loadings


@dataclass(frozen=True)
class Estimand:
    """The rows of a table of effects, and the counterfactuals behind them.

    Attributes:
        labels: One for each row, with levels called ``names``. A row without a partial effect has no effect.
        to_logs: For elasticities, the factor that turns each outcome into a natural log; None if it is in levels.
        absorbed: The sum of each row's fixed effects, as a function of the parameters.
        outcome: In words, what the effects are on.
        log_rates: The outcomes whose effects are on the log of a rate.
    """

    counterfactuals: tuple[Counterfactual, ...]
    labels: tuple[Label, ...]
    names: tuple[str, ...]
    title: str
    change: str
    notes: tuple[str, ...]
    to_logs: tuple[float | None, ...] | None = None
    absorbed: Callable[[np.ndarray], np.ndarray] | None = None
    outcome: str = "the outcome"
    log_rates: tuple[str, ...] = ()

    @property
    def needs_one(self) -> bool:
        """Whether it follows the level of an outcome that is a change."""
        return any(ONE in counterfactual.spillovers for counterfactual in self.counterfactuals)

    def require_levels(self) -> None:
        """Raise if it `needs_one`."""
        if self.needs_one:
            raise UnavailableError(
                "This model does not follow an error-correction form over time. Write it in levels, as y ~ L(y) + x + "
                "L(x), or use SpatialRegression."
            )


def regressor_estimand(structure: Structure, per: Per) -> Estimand:
    """Each regressor's effect within one period."""
    sizes = change_sizes(structure.require().channels, per)
    partial_effects = tuple(
        PartialEffect(
            (channel.regressor,),
            Source(Shock(channel.equation, channel.lags)),
            channel.position,
            sizes[channel.regressor],
        )
        for channel in structure.channels
    )
    labels = tuple((name,) for name in sizes)
    counterfactual = Counterfactual(structure.form, partial_effects)
    return Estimand((counterfactual,), labels, ("regressor",), "Average impacts", f"one {per}", structure.caveats)


def change_sizes(channels: Sequence[Channel], per: Per) -> dict[str, float]:
    """By how much each regressor changes."""
    check_choice("per", per, ("unit", "sd"))
    if not channels:
        raise UnavailableError("The model has no regressors, so it has no impacts.")
    regressors = dict.fromkeys((channel.regressor for channel in channels), 1.0)
    if per == "unit":
        return regressors
    sds = {channel.regressor: channel.sd for channel in channels if channel.sd is not None}
    if lagged_only := [name for name in regressors if name not in sds]:
        raise OptionError(f"{some(lagged_only)} enter only through lags, so their sd is not known. Use per='unit'.")
    return regressors | sds
