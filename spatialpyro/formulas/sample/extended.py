"""The rows through which outcomes spread: the sample, and the rows that only enter its lags."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
import pandas as pd
from torch import Tensor

from spatialpyro.formulas.sample.neighbours import Neighbours
from spatialpyro.formulas.specification import FIRST_ROW
from spatialpyro.formulas.syntax.parser import OBSERVED
from spatialpyro.formulas.terms import Feedback
from spatialpyro.linalg.filters.dynamics import TimeShift
from spatialpyro.linalg.operators.base import Operator, SparseOperator, identity
from spatialpyro.linalg.panel import renumbered
from spatialpyro.linalg.tensors import indices, tensor


@dataclass(frozen=True)
class ExtendedSample:
    """``rows`` of the panel's frame, of which those at the positions ``used`` are the sample.

    Attributes:
        known: (panel rows, G): where each outcome may enter a lag.
        enters_lags: The same for this period's lags, in which a class cannot stand for its latent value.
        outside: (rows, G): the boundary units' outcomes, with zeros where they are not known, and in the sample's rows.
    """

    neighbours: Neighbours
    rows: np.ndarray
    used: np.ndarray
    known: np.ndarray
    enters_lags: np.ndarray
    outside: Tensor
    lags_use_all_rows: bool

    @property
    def has_boundary(self) -> bool:
        """Whether there is any row beyond the sample."""
        return len(self.rows) > len(self.used)

    @property
    def boundary(self) -> np.ndarray:
        """The positions of the rows beyond the sample."""
        return np.setdiff1d(np.arange(len(self.rows)), self.used, assume_unique=True)

    @property
    def period_sizes(self) -> tuple[int, ...]:
        """The number of rows in each period."""
        return tuple(np.unique(self.neighbours.panel._period_codes[self.rows], return_counts=True)[1].tolist())

    @property
    def unit_codes(self) -> np.ndarray:
        """Each row's unit, numbered from zero."""
        return renumbered(self.neighbours.panel._unit_codes[self.rows])

    @property
    def times(self) -> np.ndarray:
        """Each row's period, in steps from the panel's first. A period that no row has takes a step too."""
        panel = self.neighbours.panel
        return panel._steps[panel._period_codes[self.rows]]

    @cached_property
    def in_sample(self) -> np.ndarray:
        """A mask of the panel's rows."""
        mask = np.zeros(self.neighbours.panel.nobs, dtype=bool)
        mask[self.rows[self.used]] = True
        return mask

    def operator(self, name: str, known: np.ndarray | None = None) -> Operator:
        """The weights among all these rows, or from those of them in the mask ``known``."""
        return self.neighbours.operator(name, self.rows, known if self.lags_use_all_rows else self.in_sample)

    def without_boundary(self) -> ExtendedSample:
        """The sample alone."""
        outside = self.outside[indices(self.used)]
        return replace(self, rows=self.rows[self.used], used=np.arange(len(self.used)), outside=outside)

    def with_all_rows(self) -> ExtendedSample:
        """Every row of the sample's periods, since any of them may enter a regressor's lag."""
        if not self.lags_use_all_rows:
            return self
        sample = self.rows[self.used]
        rows = np.flatnonzero(self.neighbours.in_periods_of(sample))
        positions = self._positions(rows)
        outside = self.outside[positions] * tensor(positions >= 0)[:, None]
        return replace(self, rows=rows, used=np.searchsorted(rows, sample), outside=outside)

    def widened(self, values: np.ndarray, fill: float = 0.0) -> np.ndarray:
        """Values of the sample's rows on all these rows."""
        wide = np.full((len(self.rows), *values.shape[1:]), fill)
        wide[self.used] = values
        return wide

    def steps(self, feedback: Feedback, multiplier: np.ndarray | None) -> list[Operator | TimeShift]:
        """The maps that make a term out of its outcome, in the order in which they act.

        A boundary unit's own ``multiplier`` matters only to what returns through it, and is taken as the sample's mean.
        """
        known = (self.known if feedback.reads == OBSERVED else self.enters_lags)[:, feedback.source]
        if feedback.is_latent_lag:
            known = self.in_sample
        steps: list[Operator | TimeShift] = []
        for lag in reversed(feedback.lags):
            if lag.matrix is None:
                earlier = self.neighbours.panel._earlier(lag.periods)
                known = (earlier >= 0) & known[earlier]
                steps.append(TimeShift(self._positions(np.where(known, earlier, -1)[self.rows]), lag.periods))
            elif lag is feedback.lags[0]:
                steps.append(self.operator(lag.matrix, known))
            else:  # in an earlier period, whose rows need not be in the sample
                steps.append(self.neighbours.operator(lag.matrix, self.rows, known))
        if feedback.is_relay and not steps:
            steps.append(identity(self.period_sizes))
        if feedback.is_latent_lag:
            steps[-1] = steps[-1].scale_rows(1 - self.neighbours.panel.frame[FIRST_ROW].to_numpy()[self.rows])
        if multiplier is not None:
            factors = self.widened(multiplier, float(multiplier.mean()))
            steps[-1] = steps[-1].scale_rows(factors)
        return steps

    def latent_lag(self, feedback: Feedback, multiplier: np.ndarray | None) -> Operator:
        """The `steps` of a term with an earlier y*, as one matrix among the sample's rows."""
        matrices = [step.to_sparse() for step in self.steps(feedback, multiplier)]
        return SparseOperator(reduce(lambda inner, outer: outer @ inner, matrices)[self.used][:, self.used])

    def _positions(self, rows: np.ndarray) -> np.ndarray:
        """Where rows of the panel are among these; −1 if they are not."""
        return pd.Index(self.rows).get_indexer(rows)
