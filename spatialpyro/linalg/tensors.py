"""Moving arrays between the host and a device."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from spatialpyro.errors import OptionError, ignoring
from spatialpyro.linalg.memory import require_memory

CPU = torch.device("cpu")
FORK_CURE = (
    "Start the workers by 'spawn': pass mp_context='spawn' to Pyro's MCMC, or multiprocessing.get_context('spawn') "
    "to the pool."
)

if hasattr(os, "register_at_fork"):
    # A forked child inherits OpenMP's team without its threads, and would wait for them for ever.
    os.register_at_fork(after_in_child=lambda: torch.set_num_threads(1))


def resolve_device(device: str | torch.device) -> torch.device:
    """The named device, if this machine has it."""
    try:
        found = torch.device(device)
    except (RuntimeError, TypeError) as error:
        raise OptionError(f"device={device!r} is not a device. Use 'cpu' or 'cuda'.") from error
    if found.type == "cpu":
        return CPU
    if found.type != "cuda":
        raise OptionError(f"device={device!r} is not supported: the estimators need float64. Use 'cpu' or 'cuda'.")
    if torch.cuda._is_in_bad_fork():
        raise OptionError(f"A forked process cannot use CUDA. {FORK_CURE}")
    if (found.index or 0) >= torch.cuda.device_count():
        raise OptionError(
            f"device={device!r} is missing: torch sees {torch.cuda.device_count()} CUDA devices. "
            "Use device='cpu', or install a CUDA build of torch."
        )
    return found


def tensor(values: Any, device: torch.device = CPU) -> Tensor:
    """``values`` as a float64 tensor, sharing memory where it can."""
    if not isinstance(values, Tensor):
        values = np.require(values, np.float64, ["W"])
        values = torch.from_numpy(values.copy() if min(values.strides, default=0) < 0 else values)
    return values.to(device, torch.float64)


def indices(values: Any, device: torch.device = CPU) -> Tensor:
    """``values`` as an int64 tensor."""
    return torch.from_numpy(np.array(values, dtype=np.int64)).to(device)


def host(values: Tensor) -> np.ndarray:
    """``values`` as a NumPy array."""
    return values.detach().cpu().numpy()


def eye(size: int, like: Tensor) -> Tensor:
    """The identity matrix with the type and device of ``like``."""
    return torch.eye(size, dtype=like.dtype, device=like.device)


def half_logdet(root: Tensor) -> Tensor:
    """½ log|A| from A's Cholesky factor."""
    return root.diagonal(dim1=-2, dim2=-1).log().sum(-1)


def safe_cholesky(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The Cholesky factor, with the identity in place of a matrix that is not positive definite, and which are."""
    if matrix.shape[-1] == 1:
        is_positive = matrix > 0
        return torch.where(is_positive, matrix, 1.0).sqrt(), is_positive[..., 0, 0]
    root, failed = torch.linalg.cholesky_ex(matrix)
    valid = failed == 0
    return torch.where(valid[..., None, None], root, eye(matrix.shape[-1], matrix)), valid


def sparse_tensor(matrix: Any, device: torch.device, transpose: bool = False) -> Tensor:
    """A SciPy matrix, or its transpose, as a CSR tensor. Users need not see torch's warning at its first one."""
    sorts_there = transpose and device.type != "cpu"
    matrix = sp.csr_array(matrix.T if transpose and not sorts_there else matrix)
    matrix.sum_duplicates()
    require_memory((12 + 32 * sorts_there) * matrix.nnz, "These weights", "Give them fewer links.", device)
    kind = np.int32 if max(matrix.nnz, *matrix.shape) < 2**31 else np.int64
    parts = (matrix.indptr.astype(kind, copy=False), matrix.indices.astype(kind, copy=False), matrix.data)
    offsets, columns, values = (torch.from_numpy(np.ascontiguousarray(part)) for part in parts)
    shape = matrix.shape
    if sorts_there:
        shape = shape[::-1]
        rows, order = columns.to(device).sort(stable=True)
        former_rows = torch.repeat_interleave(offsets.to(device).diff().long(), output_size=matrix.nnz)
        columns = former_rows[order].to(rows.dtype)
        offsets = torch.searchsorted(rows, torch.arange(shape[0] + 1, dtype=rows.dtype, device=device)).to(rows.dtype)
        values = values.to(device)[order]
    with ignoring(UserWarning, "Sparse (CSR tensor support|invariant checks)"):
        return torch.sparse_csr_tensor(
            offsets, columns, values, size=shape, dtype=torch.float64, device=device, check_invariants=False
        )


def as_graph(matrix: Any) -> Any:
    """A sparse matrix's absolute values, with the 32-bit indices that SciPy before 1.15 needs to search a graph."""
    rows = sp.csr_array(matrix)
    return sp.csr_array((np.abs(rows.data), rows.indices.astype(np.int32), rows.indptr.astype(np.int32)), rows.shape)


def moved(value: Any, device: torch.device) -> Any:
    """A copy of a dataclass with its tensors on ``device``."""
    return replace(value, **{name: part.to(device) for name, part in vars(value).items() if isinstance(part, Tensor)})
