"""Refusing at once a job that cannot fit in memory."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import psutil
import torch

from spatialpyro.errors import SpatialError

_CGROUPS = Path("/sys/fs/cgroup")
_OWN_CGROUPS = Path("/proc/self/cgroup")


def _limits() -> Iterator[tuple[int, str]]:
    """Each limit on this process's memory, in bytes, with whose it is."""
    yield psutil.virtual_memory().total, "this machine"
    yield from ((limit, "this container or job") for limit in _cgroup_limits(_CGROUPS, _OWN_CGROUPS))
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        limit, _ = process.rlimit(psutil.RLIMIT_AS)
        if limit != psutil.RLIM_INFINITY:
            yield max(limit - process.memory_info().vms, 0), "what is left of this process's limit"


@cache
def _cgroup_limits(root: Path, memberships: Path) -> list[int]:
    """Of this process's control group and of those above it, as Docker and Slurm set them."""
    files = []
    with contextlib.suppress(OSError):
        for line in memberships.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            own = Path(name.lstrip("/"))
            if not controllers:
                files += [root / group / "memory.max" for group in (own, *own.parents)]
            elif "memory" in controllers.split(","):
                files += [root / "memory" / group / "memory.limit_in_bytes" for group in (own, *own.parents)]
    limits = []
    for file in files:
        with contextlib.suppress(OSError, ValueError):  # no such level, or the word "max"
            limits.append(int(file.read_text()))
    return limits


def require_memory(size: float, what: str, alternative: str, device: torch.device | None = None) -> None:
    """Raise if ``size`` bytes exceed what this process may have or, if one is named, what the device has free."""
    if device is None or device.type == "cpu":
        room, owner = min(_limits())
        holder = f"{owner} has {room / 2**30:,.1f} GB"
    else:
        free, _ = torch.cuda.mem_get_info(device)
        room = free + torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        holder = f"{device} has {room / 2**30:,.1f} GB free"
        alternative += " Or use device='cpu'."
    if size > room:
        raise SpatialError(f"{what} would take {size / 2**30:,.1f} GB, and {holder}. {alternative}")
