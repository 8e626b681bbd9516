"""A distribution's arguments and values, as tensors of one type."""

from __future__ import annotations

from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from spatialpyro.errors import SpatialError, warn


def as_tensors(*values: Any) -> list[Tensor]:
    """Tensors of the widest floating type among ``values``, on their device. Plain numbers lose no digits."""
    values = tuple(torch.tensor(value) if isinstance(value, np.ndarray) else value for value in values)
    given = [value for value in values if isinstance(value, Tensor)]
    floating = [value.dtype for value in given if value.is_floating_point()]
    dtype = reduce(torch.promote_types, floating) if floating else torch.get_default_dtype()
    device = next((value.device for value in given if value.device.type != "cpu"), given[0].device if given else None)
    return [torch.as_tensor(value, dtype=dtype, device=device) for value in values]


def as_outcome(value: Any, loc: Tensor) -> Tensor:
    """An observed value in the wider of its type and that of ``loc``, so that whole numbers are taken too."""
    if not isinstance(value, Tensor):
        raise SpatialError(f"The outcome must be a tensor, not this {type(value).__name__}. Use torch.tensor(...).")
    return value.to(torch.promote_types(value.dtype, loc.dtype))


def row_weights(row_scale: Any, shape: tuple[int, ...], like: Tensor) -> Tensor | None:
    """The precisions of rows with these scales, whose last axes must have the ``shape``."""
    if row_scale is None:
        return None
    scales = as_tensors(row_scale, like)[0].to(like)
    if tuple(scales.shape[-len(shape) :]) != shape:
        raise SpatialError(f"row_scale must end in the shape {shape}, with one entry a row, not {tuple(scales.shape)}.")
    if not scales.requires_grad and not (scales > 0).all():
        raise SpatialError("row_scale must be positive in every row. Check it for zeros and missing values.")
    return scales**-2


def warn_if_by_row(name: str, batch: torch.Size, of_loc: torch.Size, lengths: set[int], cure: str) -> None:
    """A parameter with one of these ``lengths`` is probably meant by row or by unit, unless ``loc`` has that batch."""
    if batch and batch[-1] > 1 and batch[-1] in lengths and of_loc[-1:] != batch[-1:]:
        warn(
            f"{name} has the batch shape {tuple(batch)}. That makes {batch[-1]} distributions of all the rows, so a "
            f"model counts the data {batch[-1]} times. {cure}"
        )
