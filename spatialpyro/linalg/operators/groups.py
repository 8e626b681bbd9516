"""Weights that are sums over groups, in memory linear in the rows."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from torch import Tensor

from spatialpyro.linalg.operators.base import Block
from spatialpyro.linalg.tensors import tensor


class GroupOperator(Block):
    """W = spread · gather + diag(own).

    ``gather`` (groups × n) sums the rows into groups, ``spread`` (n × groups) hands each row the sum of its one
    group, and ``own`` takes a row's own term out again. Within a row of W, all entries have one sign.
    """

    def __init__(self, spread: Any, gather: Any, own: np.ndarray) -> None:
        super().__init__(len(own))
        self.spread = sp.csr_array(spread)
        self.gather = sp.csr_array(gather)
        self.own = own

    def _product(self, x: Tensor, transpose: bool) -> Tensor:
        steps = [("gather", self.gather), ("spread", self.spread)]
        summed = x
        for name, matrix in reversed(steps) if transpose else steps:
            summed = self._sparse_product(name, matrix, summed, transpose)
        return summed.addcmul(self.cached(("own", x.device), lambda: tensor(self.own, x.device)[:, None]), x)

    def diagonal(self) -> np.ndarray:
        return self.spread.multiply(self.gather.T).sum(axis=1) + self.own

    def to_sparse(self) -> Any:
        matrix = sp.csr_array(self.spread @ self.gather + sp.diags_array(self.own))
        matrix.eliminate_zeros()
        return matrix

    def scale_rows(self, factors: np.ndarray) -> GroupOperator:
        return GroupOperator(sp.diags_array(factors) @ self.spread, self.gather, factors * self.own)

    def absolute_sums(self, transpose: bool = False) -> np.ndarray:
        spread = abs(self.spread)
        ones = np.ones(self.n)
        sums = self.gather.T @ (spread.T @ ones) if transpose else spread @ (self.gather @ ones)
        return np.maximum(sums - np.abs(self.own), 0.0)

    def take(self, rows: np.ndarray) -> GroupOperator:
        return GroupOperator(self.spread[rows], self.gather[:, rows], self.own[rows])

    def multiplied(self, left: Any, right: Any) -> GroupOperator:
        own = (left @ sp.diags_array(self.own) @ right.T).diagonal()
        return GroupOperator(left @ self.spread, self.gather @ right.T, own)

    def between(self, labels: np.ndarray, kept: np.ndarray) -> GroupOperator:
        # Each (group, label) that a row belongs to becomes a group that gathers only the labels it may see.
        members = self.spread.tocoo()
        pairs, new_group = np.unique(np.c_[members.col, labels[members.row]], axis=0, return_inverse=True)
        spread = sp.coo_array((members.data, (members.row, new_group.ravel())), shape=(self.n, len(pairs)))
        gather = self.gather[pairs[:, 0]].tocoo()
        gather.data = gather.data * kept[pairs[gather.row, 1], labels[gather.col]]
        gather.eliminate_zeros()
        return GroupOperator(spread, gather, self.own * kept[labels, labels])
