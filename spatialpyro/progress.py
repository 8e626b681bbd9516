"""Progress bars."""

from __future__ import annotations

import sys
from typing import Any


def progress_bar(progress: bool | None, total: int, unit: str) -> Any:
    """A bar that by default shows in a terminal or a notebook, and stays out of logs."""
    from tqdm import tqdm

    if progress is None:
        progress = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(total=total, unit=unit, disable=not progress)
