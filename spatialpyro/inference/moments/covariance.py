"""The covariance of quadratic moments: 2 tr(A_r Ω A_s Ω), for several kinds of Ω."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import torch
from scipy.sparse import csgraph
from torch import Tensor

from spatialpyro.inference.moments.quadratic import Moments, Space
from spatialpyro.linalg.operators.base import DenseOperator, Operator, SparseOperator, distinct_blocks
from spatialpyro.linalg.panel import Units
from spatialpyro.linalg.tensors import host, tensor
from spatialpyro.linalg.traces import products as traces

_REORDER_ROWS = 20_000


class MomentCovariance:
    """The covariance of one set of moments. The products of the weights that it needs are formed once."""

    def __init__(self, moments: Moments) -> None:
        self.moments = moments

    @cached_property
    def _order(self) -> np.ndarray | None:
        """For a large cross-section, an order that puts neighbours together. Traces are the same in any order."""
        moments = self.moments
        first, *others = moments.operators[0].blocks
        if (
            moments.units is not None
            or others
            or moments.rows <= _REORDER_ROWS
            or not isinstance(first, SparseOperator)
        ):
            return None
        return csgraph.reverse_cuthill_mckee(first.matrix, symmetric_mode=True)

    def _ordered(self, values: Tensor) -> np.ndarray:
        return host(values) if self._order is None else host(values)[self._order]

    @cached_property
    def _matrices(self) -> list[list[traces.Matrix]]:
        """Each form's B, by period, with its rows in ``_order``."""
        operators: Sequence[Operator] = self.moments.operators
        sizes = [block.n for block in operators[0].blocks]
        if self._order is not None:
            operators = [operator.blocks[0].take(self._order) for operator in operators]
        found = []
        for form in self.moments.forms:
            if form.order == 0:
                found.append(traces.diagonal_matrix(np.ones(self.moments.rows), sizes))
                continue
            operator = operators[form.matrix]
            periods = traces.symmetrised(operator) if form.order == 1 else traces.squared(operator)
            if form.shift is not None:
                shifts = traces.diagonal_matrix(-self._ordered(form.shift), sizes)
                periods = [matrix + shift for matrix, shift in zip(periods, shifts, strict=True)]
            found.append(periods)
        return found

    @cached_property
    def _entrywise(self) -> Callable[[np.ndarray], np.ndarray]:
        return traces.diagonal_traces(self._matrices)

    @cached_property
    def _traces(self) -> list[Tensor]:
        """tr(A_r A_s) for the forms of each space."""
        found = []
        for space in self.moments.spaces:
            pairs = zip(self.moments.forms, self._matrices, strict=True)
            matrices = [periods for form, periods in pairs if form.space is space]
            if space.kind == "within" and space.units is not None:
                table = traces.within_traces(matrices, space.units)
            else:  # the between moments are used only where Q1 commutes with the weights
                table = traces.plain_traces(matrices) / (len(matrices[0]) if space.kind == "between" else 1)
            found.append(tensor(table, self.moments.device) - self._removed_traces(space))
        return found

    def _removed_traces(self, space: Space) -> Tensor | float:
        """What tr(A_r A_s) loses with the space's removed columns, and with the centring."""
        if not space.has_removed:
            return 0.0
        forms = [form for form in self.moments.forms if form.space is space]
        moved = torch.stack([self.moments.on_removed[form] for form in forms])
        inside = (space.removed.T @ moved).flatten(1)
        lost = 2 * moved.flatten(1) @ moved.flatten(1).T - inside @ inside.T
        if self.moments.centring:
            means = torch.stack([self.moments.centring[form].mean() for form in forms])
            lost = lost + space.dimension * torch.outer(means, means)
        return lost

    def normal(self, variances: Tensor) -> Tensor:
        """For normal errors with one variance in each space."""
        pairs = zip(self._traces, variances, strict=True)
        return torch.block_diag(*(2 * variance.square() * table for table, variance in pairs))

    def robust(self, errors: Tensor) -> Tensor:
        """With Ω estimated by each unit's own products of errors, for forms without a diagonal."""
        moments = self.moments
        (space,) = moments.spaces
        errors = space.project(errors[:, None])[:, 0]
        units = moments.units
        if units is None:
            table = self._entrywise(self._ordered(errors))
        elif dense := self._constant_dense_blocks(units):
            table = traces.dense_unit_traces(dense, errors.view(-1, units.count).T.contiguous())
        else:
            table = traces.unit_traces(self._matrices, host(errors), units)
        whole = tensor(table, moments.device)
        if not space.has_removed:
            return 2 * whole
        # The removed columns are spread over all rows, so they meet the mean variance. In a tiny sample that could
        # take away more than there is.
        reduced = whole - (errors.square().sum() / space.dimension).square() * self._removed_traces(space)
        return 2 * (reduced if torch.linalg.eigvalsh(reduced - whole / 2)[0] >= 0 else whole)

    def _constant_dense_blocks(self, units: Units) -> list[DenseOperator]:
        """The one block of each operator, if all are dense and the same in every period; else nothing."""
        blocks = [block for operator in self.moments.operators for block, _ in distinct_blocks(operator)]
        dense = [block for block in blocks if isinstance(block, DenseOperator) and block.n == units.count]
        return dense if len(dense) == len(blocks) == len(self.moments.forms) else []

    def clustered(self, errors: Tensor, groups: Units) -> Tensor:
        """For errors that are independent between ``groups``, and dependent in any way inside them.

        A moment is a sum over pairs of different groups, whose terms are uncorrelated, and over each group's own part.
        """
        moments = self.moments
        projected = {space: space.project(errors[:, None])[:, 0] for space in moments.spaces}
        weights = [self._ordered(projected[form.space]) for form in moments.forms]
        summed = traces.group_sums(self._matrices, weights, self._ordered(groups.codes), groups.count)
        own = tensor(np.column_stack([matrix.diagonal() for matrix in summed]), moments.device)
        between_groups = tensor(traces.inner_products(summed), moments.device) - own.T @ own

        expected = []
        for form in moments.forms:
            variance = projected[form.space].square().sum() / form.space.base_diagonal.sum()
            expected.append(variance * moments.diagonal(form) * form.space.base_diagonal)
        surprises = own - groups.sums(torch.stack(expected, 1))
        surprises = surprises - torch.outer(groups.sizes / moments.rows, surprises.sum(0))
        return 2 * between_groups + surprises.T @ surprises * groups.count / (groups.count - 1)
