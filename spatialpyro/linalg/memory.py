"""Refusing at once a job that cannot fit in memory."""

from __future__ import annotations

import psutil
import torch

from spatialpyro.errors import SpatialError


def require_memory(size: float, what: str, alternative: str, device: torch.device | None = None) -> None:
    """Raise if ``size`` bytes exceed the memory of this machine or, if one is named, what the device has free."""
    if device is None or device.type == "cpu":
        room = psutil.virtual_memory().total
        holder = f"this machine has {room / 2**30:,.1f} GB"
    else:
        free, _ = torch.cuda.mem_get_info(device)
        room = free + torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        holder = f"{device} has {room / 2**30:,.1f} GB free"
        alternative += " Or use device='cpu'."
    if size > room:
        raise SpatialError(f"{what} would take {size / 2**30:,.1f} GB, and {holder}. {alternative}")
