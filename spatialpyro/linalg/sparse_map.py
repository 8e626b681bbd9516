"""A rectangular sparse matrix that multiplies tensors on any device."""

from __future__ import annotations

from typing import Any

import scipy.sparse as sp
import torch
from torch import Tensor

from spatialpyro.linalg.tensors import host, sparse_tensor, tensor


class SparseMap:
    """It has no gradients. The entries are copied to a device at their first use there."""

    def __init__(self, matrix: Any) -> None:
        self.matrix = sp.csr_array(matrix)
        self._placed: dict[tuple[torch.device, bool], Tensor] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return SparseMap, (self.matrix,)

    def apply(self, x: Tensor, transpose: bool = False) -> Tensor:
        """The matrix, or its transpose, times the columns of x."""
        if x.device.type == "cpu" or not x.numel() or not self.matrix.nnz:
            return tensor((self.matrix.T if transpose else self.matrix) @ host(x), x.device)
        if (x.device, transpose) not in self._placed:
            self._placed[x.device, transpose] = sparse_tensor(self.matrix.T if transpose else self.matrix, x.device)
        return self._placed[x.device, transpose] @ x.contiguous()
