"""Refusing at once a job that cannot fit in memory."""

from __future__ import annotations

import psutil

from spatialpyro.errors import SpatialError


def require_memory(size: float, what: str, alternative: str) -> None:
    """Raise if ``size`` bytes exceed this machine's memory."""
    total = psutil.virtual_memory().total
    if size > total:
        raise SpatialError(
            f"{what} would take {size / 2**30:,.1f} GB, and this machine has {total / 2**30:,.1f} GB. {alternative}"
        )
