"""Turning a distribution's arguments into tensors of one type."""

from __future__ import annotations

from functools import reduce
from typing import Any

import torch
from torch import Tensor


def as_tensors(*values: Any) -> list[Tensor]:
    """Tensors of the widest floating type among ``values``, on their device. Plain numbers lose no digits."""
    given = [value for value in values if isinstance(value, Tensor)]
    floating = [value.dtype for value in given if value.is_floating_point()]
    dtype = reduce(torch.promote_types, floating) if floating else torch.get_default_dtype()
    return [torch.as_tensor(value, dtype=dtype, device=given[0].device if given else None) for value in values]
