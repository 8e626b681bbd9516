"""What a table of effects is asked to show, in terms of the reduced form."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from spatialpyro.errors import OptionError, UnavailableError, some
from spatialpyro.fitted.reduced_form import ReducedForm
from spatialpyro.fitted.structure import Channel, Structure
from spatialpyro.linalg.filters.filter import Link
from spatialpyro.linalg.multipliers.propagation import LONG_RUN, Carried, Shock
from spatialpyro.options import check_choice

Label = tuple[Hashable, ...]
Per = Literal["unit", "sd"]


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
    """One part of the effect in the row ``label``: a source, times ``factor`` times the coefficient at ``position``."""

    label: Label
    source: Source
    position: int
    factor: float = 1.0


@dataclass(frozen=True)
class Counterfactual:
    """Partial effects that spread through one reduced form.

    Attributes:
        carried: The links from earlier periods, by the positions of their coefficients.
        baseline: For a switch, the reduced form before it. ``form`` is then the one after it.
    """

    form: ReducedForm
    partial_effects: tuple[PartialEffect, ...]
    carried: Mapping[int, Carried] = field(default_factory=dict)
    baseline: ReducedForm | None = None

    @property
    def spillovers(self) -> list[int]:
        """The positions of the coefficients of all links, of this period and then from earlier ones."""
        return [*self.form.spillovers, *self.carried]

    @property
    def has_long_run(self) -> bool:
        """Whether any partial effect is followed to the long run."""
        return any(source.shock.periods == LONG_RUN for source in self.sources)

    @cached_property
    def sources(self) -> list[Source]:
        """The distinct ones. Each is traced once, however many regressors are multiples of it."""
        return list(dict.fromkeys(partial_effect.source for partial_effect in self.partial_effects))


@dataclass(frozen=True)
class Estimand:
    """The rows of a table of effects, and the counterfactuals behind them.

    Attributes:
        labels: One for each row, with levels called ``names``. A row without a partial effect has no effect.
        to_logs: For elasticities, the factor that turns each outcome into a natural log; None if it is in levels.
        absorbed: The sum of each row's fixed effects, as a function of the parameters.
        outcome: In words, what the effects are on.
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
