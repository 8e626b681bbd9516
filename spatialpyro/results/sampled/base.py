"""What every Bayesian fit offers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from spatialpyro.arguments import checked
from spatialpyro.fitted.uncertainty import Posterior
from spatialpyro.progress import showing
from spatialpyro.report import figures
from spatialpyro.report.display import Display, Labels, Patterns
from spatialpyro.report.labels import flat_names
from spatialpyro.results.base import Results
from spatialpyro.results.loo import Loo
from spatialpyro.storage.archive import ArchiveReader, ArchiveWriter
from spatialpyro.storage.labels import read_table_group, table_group


@checked
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class BayesianResults(Results, ABC):
    """``params`` holds posterior means, and ``std_errors`` posterior sds. ``wald_test`` treats the posterior as normal.

    Attributes:
        seed: The seed that repeats this run; None for draws that were made elsewhere.
        is_approximate: Whether the draws come from a guide. They then have no R-hat.
    """

    seed: int | None
    is_approximate: bool = False
    _convergence: pd.DataFrame

    @abstractmethod
    def _scalars(self) -> np.ndarray:
        """(chains, draws, parameters): those of ``params``, and then the other rows of ``_convergence``."""

    @abstractmethod
    def _leave_one_out(self) -> Loo:
        """See `loo`."""

    @property
    @abstractmethod
    def _known_intervals(self) -> pd.DataFrame:
        """What the likelihood is of: the bounds of each outcome that is not missing."""

    @property
    def _coefficient_draws(self) -> np.ndarray:
        """(draws, params), for one chain after another."""
        return np.concatenate(self._scalars()[..., : len(self.params)])

    @property
    def pvalues(self) -> pd.Series:
        """Twice the posterior probability of the less likely sign."""
        positive = (self._coefficient_draws > 0).mean(0)
        return pd.Series(2 * np.minimum(positive, 1 - positive), self.params.index, name="pvalue")

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Equal-tailed posterior intervals.

        Returns:
            A DataFrame by coefficient, with the columns ``lower`` and ``upper``.
        """
        return self._describe(self._coefficient_draws, self.params.index, level)[["lower", "upper"]]

    @staticmethod
    def _describe(draws: np.ndarray, index: pd.Index, level: float) -> pd.DataFrame:
        return Posterior(draws).summarise(draws, level).table(index, estimate="mean", se="sd")

    def _scalar_table(self, level: float) -> pd.DataFrame:
        """Every parameter's posterior beside its R-hat and ESS."""
        table = self._describe(np.concatenate(self._scalars()), self._convergence.index, level)
        return pd.concat([table, self._convergence], axis=1)

    def plot_trace(self, *, keep: Patterns = None, drop: Patterns = None, labels: Labels = None, ax: Any = None) -> Any:
        """The chains of the parameters that `summary` would print with these options.

        Args:
            ax: One matplotlib Axes for each parameter; by default a new figure, with histograms too.

        Returns:
            The matplotlib Figure.
        """
        places = pd.DataFrame({"place": range(len(self._convergence))}, self._convergence.index)
        shown, remark = Display(self._blocks, keep, drop, labels).drawn(places)
        return figures.trace(self._scalars()[..., shown["place"]], flat_names(shown.index), ax).finished(remark)

    def loo(self, progress: bool | None = None) -> Loo:
        """Leave-one-out: how well the fit predicts each observed value from all others, with the unit effects unknown.

        It gives ``elpd``, ``se`` and ``pareto_k``, and warns of values with a high k. ``spp.compare`` ranks fits by it.
        """
        with showing(progress):
            return self._loo

    @cached_property
    def _loo(self) -> Loo:
        return self._leave_one_out()

    def _store(self, archive: ArchiveWriter) -> None:
        super()._store(archive)
        archive.root.attributes |= {"seed": self.seed, "is_approximate": self.is_approximate}
        archive.root.groups["convergence"] = table_group(self._convergence)

    @classmethod
    def _fields(cls, archive: ArchiveReader) -> dict[str, Any]:
        return super()._fields(archive) | {
            "params": archive.series("params", "coefficient", "mean"),
            "variances": archive.series("variances", "variance", "mean"),
            "seed": archive.root["seed"],
            "is_approximate": archive.root.attributes.get("is_approximate", False),
            "_convergence": read_table_group(archive.root.group("convergence")),
        }
