"""What the results of one equation hold, and how a file keeps it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spatialpyro.arguments import checked
from spatialpyro.errors import UnavailableError
from spatialpyro.fitted.equation import FittedEquation
from spatialpyro.fitted.fixed_effects import Effect
from spatialpyro.fitted.structure import Structure
from spatialpyro.formulas.design.row_weights import RowWeights
from spatialpyro.linalg.operators.base import Operator
from spatialpyro.results.base import Results
from spatialpyro.results.clusters import Clusters
from spatialpyro.results.likelihood import Likelihoods
from spatialpyro.storage.archive import ArchiveReader, ArchiveWriter
from spatialpyro.storage.structure import effect_group, read_effect


@checked
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class EquationFields(Results):
    """What the results of one equation hold, and how a file keeps it."""

    resids: pd.Series
    instruments: tuple[str, ...] = ()
    dropped_instruments: tuple[str, ...] = ()
    _y: np.ndarray
    _unit_codes: np.ndarray
    _structure: Structure
    _errors: dict[str, Operator]  # on the rows of the structure's wide filter
    _error_is_admissible: bool
    _effects: tuple[Effect, ...]
    _rsquared: float
    _likelihoods: Likelihoods | None = None
    _follow_ups: tuple[str, ...] = ()  # see follow_ups.py
    _clusters: Clusters | None = None
    _row_weights: RowWeights | None = None

    _KIND = "regression"
    _SHARES_COEFFICIENTS = True

    @property
    def _has_unit_effects(self) -> bool:
        return any(effect.is_unit for effect in self._effects)

    @property
    def _sample(self) -> pd.Index:
        return self._structure.index

    @property
    def _absorbed_sets(self) -> tuple[Effect, ...]:
        return self._effects

    @property
    def _absorbed(self) -> np.ndarray:
        """The sum of each row's effects."""
        return sum((effect.by_row for effect in self._effects), np.zeros(self.nobs))

    @property
    def _fitted(self) -> FittedEquation:
        """Made anew each time, since it keeps factorisations, which cannot be sent to another process."""
        return FittedEquation(
            y=self._y,
            form=self._structure.form,
            errors=self._errors,
            effects=self._effects,
            unit_codes=self._unit_codes,
            estimate=self.params.to_numpy().copy(),
            covariance=self.cov.to_numpy(),
            variance=float(self.variances["error"]) / (self._row_weights.scale if self._row_weights else 1.0),
            unit_variance=self.variances.get("unit"),
            weights=self._row_weights.relative if self._row_weights else None,
        )

    @property
    def fixed_effects(self) -> pd.Series:
        """Each unit's intercept: the mean of its y − Zδ̂, net of any period or absorbed effects."""
        if not self._has_unit_effects:
            raise UnavailableError("This model has no fixed effects of units. Use effects='fixed'.")
        return self._effects[0].values.copy()

    @property
    def absorbed_effects(self) -> dict[str, pd.Series]:
        """The unit, period and absorbed effects, by the name of their columns. All but the first begin at zero.

        Trends are under a name such as ``"state:trend"``, per period. Beside period effects their mean is zero.
        """
        return {effect.name: effect.values.copy() for effect in self._additive_effects}

    @property
    def _additive_effects(self) -> list[Effect]:
        return [effect for effect in self._effects if not effect.grouping.is_of_factors]

    def _multipliers(self, kind: str, level: int) -> pd.DataFrame:
        found = [one for effect in self._effects if (one := effect.multiplier) and one.kind == kind]
        if not found:
            raise UnavailableError("This model has no common factors. Use factors=.")
        labels = self.resids.index.get_level_values(level)
        table = pd.DataFrame({one.number: one.values for one in found}, labels).rename_axis(columns="factor")
        return table[~labels.duplicated()]

    @property
    def factors(self) -> pd.DataFrame:
        """The common factors by period, the strongest first. They are uncorrelated, with a mean square of one."""
        return self._multipliers("factor", -1)

    @property
    def loadings(self) -> pd.DataFrame:
        """Each unit's loadings on the `factors`, in the outcome's units."""
        return self._multipliers("loading", 0).sort_index()

    @property
    def degrees_of_freedom(self) -> float:
        """Of t and F: one fewer than the clusters, or infinite where tests take the normal distribution and χ²."""
        return math.inf if self._clusters is None else self._clusters.df

    def _require_clusters(self) -> Clusters:
        if self._clusters is None:
            raise UnavailableError("This needs the clusters of a fit with cov='cluster'. Fit the model with that.")
        return self._clusters

    @property
    def effective_clusters(self) -> pd.Series:
        """For each term, the number of equal clusters that would be as informative about it as the fit's are."""
        effective = self._require_clusters().effective
        return pd.Series(effective, self.params.index[: len(effective)], name="effective_clusters", copy=True)

    def _store(self, archive: ArchiveWriter) -> None:
        super()._store(archive)
        root = archive.root
        archive.put_structure(self._structure)
        archive.put_rows("residuals", self.resids)
        root.put("y", self._y, "row")
        root.put("unit_codes", self._unit_codes, "row")
        root.attributes |= {
            "instruments": self.instruments,
            "dropped_instruments": self.dropped_instruments,
            "errors": {name: archive.matrices.number(operator) for name, operator in self._errors.items()},
            "error_is_admissible": self._error_is_admissible,
            "rsquared": self._rsquared,
            "follow_ups": self._follow_ups,
        }
        if self._likelihoods is not None:
            root.attributes["likelihoods"] = self._likelihoods.record()
        if self._clusters is not None:
            root.groups["clusters"] = self._clusters.group()
        if self._row_weights is not None:
            root.attributes["row_weights_text"] = self._row_weights.text
            root.put("row_weights", self._row_weights.values, "row")
        root.put_list("effects", map(effect_group, self._effects))

    @classmethod
    def _fields(cls, archive: ArchiveReader) -> dict[str, Any]:
        root = archive.root
        structure = archive.structure()
        rows = len(structure.index)
        reached = structure.form.wide.rows
        clusters = None
        if "clusters" in root.groups:
            clusters = Clusters.read(root.group("clusters"), len(archive.labels("coefficient")))
        row_weights = None
        if "row_weights" in root.variables:
            row_weights = RowWeights(root["row_weights_text"], root.numbers("row_weights", rows))
        return super()._fields(archive) | {
            "_clusters": clusters,
            "_row_weights": row_weights,
            "resids": archive.series("residuals", "row", "residual"),
            "instruments": tuple(root["instruments"]),
            "dropped_instruments": tuple(root["dropped_instruments"]),
            "_y": root.numbers("y", rows),
            "_unit_codes": root.positions("unit_codes", rows, rows),
            "_structure": structure,
            "_errors": {name: archive.matrices.operator(number, reached) for name, number in root["errors"].items()},
            "_error_is_admissible": root["error_is_admissible"],
            "_effects": tuple(read_effect(group, rows) for group in root.members("effects")),
            "_follow_ups": tuple(root["follow_ups"]),
            "_rsquared": root["rsquared"],
            "_likelihoods": Likelihoods.from_record(root["likelihoods"]) if "loglik" in root.attributes else None,
        }
