"""Weights that carry ids, and their alignment with a sample."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any, Literal

import numpy as np
import pandas as pd
import scipy.sparse as sp

from spatialpyro.arguments import checked
from spatialpyro.errors import WeightsError, some, warn
from spatialpyro.linalg.memory import require_memory
from spatialpyro.linalg.operators.base import Block, Operator, PeriodOperator, SparseOperator
from spatialpyro.linalg.operators.eigen import spectral_radius
from spatialpyro.options import check_choice
from spatialpyro.tables.ids import id_positions, id_text
from spatialpyro.tables.panel import Panel
from spatialpyro.weights.ids import group_codes, mismatch_cause

Normalize = Literal["row", "max", "spectral"] | None
Islands = Literal["keep", "drop", "raise"]


@dataclass(frozen=True)
class Layer:
    """One period's weights before normalising: sorted ids, and the matrix in their order."""

    ids: pd.Index
    matrix: Block

    def restricted(self, ids: pd.Index) -> Block:
        """The matrix among ``ids``, in their order. An id that the layer lacks gets no links."""
        rows = id_positions(self.ids, ids)
        if len(rows) == len(self.ids) and np.array_equal(rows, np.arange(len(rows))):
            return self.matrix
        if (rows >= 0).all():
            return self.matrix.take(rows)
        known = np.flatnonzero(rows >= 0)
        links = self.matrix.take(rows[known]).to_sparse().tocoo()
        return SparseOperator(sp.coo_array((links.data, (known[links.row], known[links.col])), shape=(len(ids),) * 2))


@checked
class Weights:
    """Who neighbours whom, by id. Make them with a builder of ``spatialpyro.weights``.

    The raw links are kept. A model first restricts them to the rows in which the lagged variable is known and then
    normalises, so that a missing value never leaves a hole in its neighbours' averages.

    Args:
        layers: The builders' raw links: of all periods, or by period.

    Attributes:
        ids: Every unit that the weights know, sorted.

    Example:
        >>> spp.weights.ring(["a", "b", "c", "d"]).to_frame().loc["a"].tolist()
        [0.0, 0.5, 0.0, 0.5]
    """

    def __init__(
        self,
        layers: Layer | Mapping[Hashable, Layer],
        normalize: Normalize = "row",
        islands: Islands = "keep",
        ids: pd.Index | None = None,
    ) -> None:
        check_choice("normalize", normalize, ("row", "max", "spectral", None))
        check_choice("islands", islands, ("keep", "drop", "raise"))
        self.normalize = normalize
        self.islands = islands
        self._layers: dict[Hashable, Layer] = {None: layers} if isinstance(layers, Layer) else dict(layers)
        if not self._layers or not all(isinstance(layer, Layer) for layer in self._layers.values()):
            raise WeightsError(
                "Weights are made by the builders of spp.weights, such as from_matrix, from at least one matrix."
            )
        first, *others = (layer.ids for layer in self._layers.values())
        self.ids: pd.Index = ids if ids is not None else first.append(others).unique().sort_values()
        lonely = [
            unit if period is None else (unit, period)
            for period, layer in self._layers.items()
            for unit in layer.ids[layer.matrix.absolute_sums() == 0]
        ]
        self._lonely = frozenset(lonely)
        self._report_islands(lonely, "The weights")

    @classmethod
    def _restored(
        cls, layers: Mapping[Hashable, Layer], normalize: Normalize, islands: Islands, ids: pd.Index
    ) -> Weights:
        """Weights from a file. Their islands were reported when they were first built."""
        check_choice("islands", islands, ("keep", "drop", "raise"))
        weights = cls(layers, normalize, "drop", ids)
        weights.islands = islands
        return weights

    @property
    def periods(self) -> list[Hashable] | None:
        """The periods, if the weights differ by period."""
        return None if None in self._layers else list(self._layers)

    def __repr__(self) -> str:
        periods = "" if self.periods is None else f", {len(self.periods)} periods"
        return f"<Weights: {len(self.ids):,} units{periods}, normalize={self.normalize!r}, islands={self.islands!r}>"

    def to_sparse(self, period: Hashable = None) -> Any:
        """The normalised matrix as a SciPy CSR array, with rows and columns in the order of ``ids``.

        Returns:
            A copy of it.
        """
        self._layer(period)
        blocks = self._normalized([layer.matrix for layer in self._layers.values()]).blocks
        position = 0 if self.periods is None else list(self._by_text).index(id_text(period))
        return Layer(self._layer(period).ids, blocks[position]).restricted(self.ids).to_sparse().copy()

    def to_frame(self, period: Hashable = None) -> pd.DataFrame:
        """The normalised matrix as a dense, labelled table.

        Returns:
            A DataFrame of units by units.
        """
        require_memory(16 * len(self.ids) ** 2, f"A table of {len(self.ids):,} units by as many", "Use to_sparse().")
        return pd.DataFrame(self.to_sparse(period).toarray(), index=self.ids, columns=self.ids)

    def operator(self, panel: Panel | None = None) -> Operator:
        """The normalised matrix for ``spatialpyro.distributions``; ``operator @ x`` is the lag of a tensor.

        Its rows are those of ``panel.frame`` or, without a panel, the units in the order of ``ids``. No row is left
        out, whatever the ``islands`` policy.

        Args:
            panel: Whose rows it links; by default the units, once.

        Returns:
            An operator W, such that ``W @ x`` is the spatial lag of a tensor.

        Example:
            >>> spp.weights.ring(4).operator() @ torch.tensor([1.0, 2.0, 3.0, 4.0])
            tensor([3., 2., 3., 2.])
        """
        if panel is None:
            return self._normalized([self._layer(None).matrix])
        self._check_covers(panel, "W")
        return self._normalized(self._restricted(panel, np.arange(panel.nobs)))

    def split(self, groups: pd.Series | Mapping[Any, Any], pairs: bool = False) -> dict[str, Weights]:
        """Split the raw links by the groups of their two ends. Each part is then normalised on its own.

        Args:
            groups: Each unit's group, by id, such as ``frame.set_index("firm")["ownership"]``.
            pairs: Return one part for each pair of groups a and b that has links, in both directions, named
                ``"W_a_b"``. Otherwise the parts are ``"intra"`` and ``"inter"``.

        Returns:
            The parts by name, for a model's ``weights``.

        Example:
            >>> parts = spp.weights.ring(4).split({0: "a", 1: "a", 2: "b", 3: "b"})
            >>> parts["intra"].to_frame().loc[0].tolist(), parts["inter"].to_frame().loc[0].tolist()
            ([0.0, 1.0, 0.0, 0.0], [0.0, 0.0, 0.0, 1.0])
        """
        codes, labels = group_codes(groups, self.ids)
        same = _same_group(len(labels))
        masks = {"intra": same, "inter": ~same}
        if pairs:
            ends = list(combinations_with_replacement(range(len(labels)), 2))
            names = [re.sub(r"\W", "_", f"W_{labels[a]}_{labels[b]}") for a, b in ends]
            if len(set(names)) < len(names):
                raise WeightsError(f"The groups {some(labels)} do not give distinct names. Rename them with letters.")
            masks = {
                n: np.outer(same[a], same[b]) | np.outer(same[b], same[a])
                for n, (a, b) in zip(names, ends, strict=True)
            }
        parts = {}
        for name, mask in masks.items():
            layers = {
                period: Layer(layer.ids, layer.matrix.between(codes[self.ids.get_indexer(layer.ids)], mask))
                for period, layer in self._layers.items()
            }
            if not pairs or any(layer.matrix.absolute_sums().any() for layer in layers.values()):
                part = Weights(layers, self.normalize, "drop" if pairs else self.islands, self.ids)
                parts[name] = part._by_design() if pairs else part
        return parts

    def share_within(self, groups: pd.Series | Mapping[Any, Any]) -> float:
        """The share of all weight that links two units of one group, such as the domestic share of input-output flows.

        Args:
            groups: Each unit's group, by id.

        Returns:
            A number from 0 to 1.

        Example:
            >>> spp.weights.ring(4).share_within({0: "a", 1: "a", 2: "b", 3: "b"})
            0.5
        """
        codes, labels = group_codes(groups, self.ids)
        layers = list(self._layers.values())
        same = _same_group(len(labels))
        whole = self._normalized([layer.matrix for layer in layers])
        inside = (
            block.between(codes[self.ids.get_indexer(layer.ids)], same)
            for block, layer in zip(whole.blocks, layers, strict=True)
        )
        return float(sum(block.absolute_sums().sum() for block in inside) / whole.absolute_sums().sum())

    def _by_design(self) -> Weights:
        """Keep the islands, with no warning: these weights are meant to leave some units out."""
        self.islands = "keep"
        return self

    def _layer(self, period: Hashable) -> Layer:
        if self.periods is None:
            return self._layers[None]
        if not self._has_period(period):
            raise WeightsError(
                f"These weights differ by period and have none for period {period!r}; they cover {some(self.periods)}. "
                "Add that period's links, or use a panel with those periods only."
            )
        return self._by_text[id_text(period)]

    @cached_property
    def _by_text(self) -> dict[str, Layer]:
        return {id_text(period): layer for period, layer in self._layers.items()}

    def _check_covers(self, panel: Panel, name: str) -> None:
        missing = panel.units[id_positions(self.ids, panel.units) < 0]
        if len(missing):
            raise WeightsError(
                f"{len(missing):,} of the {len(panel.units):,} ids in column {panel.unit!r} are not in the weights "
                f"{name}: {some(missing)}. {mismatch_cause(missing, self.ids)}"
            )

    def _restricted(self, panel: Panel, rows: np.ndarray) -> list[Block]:
        """The raw block of each period among ``rows``. Periods with the same links share one block."""
        made: dict[tuple[int, bytes], Block] = {}
        blocks = []
        for period, members in panel._by_period(rows):
            layer = self._layer(period)
            units = panel._unit_codes[members]
            key = (id(layer), units.tobytes())
            if key not in made:
                made[key] = layer.restricted(panel.units[units])
            blocks.append(made[key])
        return blocks

    def _scale(self, blocks: list[Block]) -> float:
        """The one divisor of all rows: 1 unless ``normalize`` is ``"max"`` or ``"spectral"``."""
        raw = PeriodOperator(blocks)
        if self.normalize == "max":
            return float(min(raw.absolute_sums().max(), raw.absolute_sums(transpose=True).max()))
        if self.normalize != "spectral":
            return 1.0
        radius = spectral_radius(raw)
        if radius == 0 and raw.absolute_sums().any():
            raise WeightsError("The links have no cycle, so their spectral radius is 0. Use normalize='max'.")
        return radius

    def _normalized(self, blocks: list[Block], scale: float | None = None) -> Operator:
        """The blocks as one operator. A fitted model passes its sample's ``scale``."""
        raw = PeriodOperator(blocks)
        if self.normalize == "row":
            divisors = raw.absolute_sums()
        else:
            divisors = np.full(raw.n, self._scale(blocks) if scale is None else scale)
        scaled = raw.scale_rows(np.divide(1.0, divisors, out=np.zeros(raw.n), where=divisors > 0))
        return scaled if len(blocks) > 1 else scaled.blocks[0]

    def _link_sums(self, panel: Panel) -> np.ndarray:
        """Each row's absolute raw weight on all its neighbours, whether or not the panel has them."""
        sums = np.zeros(panel.nobs)
        by_layer: dict[int, np.ndarray] = {}
        for period, rows in panel._by_period():
            if not self._has_period(period):
                continue
            layer = self._layer(period)
            if id(layer) not in by_layer:
                with_stranger = np.append(layer.matrix.absolute_sums(), 0.0)  # an id that the layer lacks is at −1
                by_layer[id(layer)] = with_stranger[id_positions(layer.ids, panel.units)]
            sums[rows] = by_layer[id(layer)][panel._unit_codes[rows]]
        return sums

    def _has_period(self, period: Hashable) -> bool:
        return self.periods is None or id_text(period) in self._by_text

    def _report_islands(self, lonely: list[Any], subject: str) -> None:
        if not lonely or self.islands == "drop":
            return
        found = f"{subject} leave {len(lonely):,} without neighbours (islands): {some(lonely)}."
        if self.islands == "raise":
            raise WeightsError(f"{found} Give them links, or use islands='keep' or islands='drop'.")
        warn(f"{found} Their spatial lag is zero. Use islands='drop' to leave them out of models.")


def _same_group(count: int) -> np.ndarray:
    require_memory(3 * count**2, f"The pairs of {count:,} groups", "Use fewer groups.")
    return np.eye(count, dtype=bool)
