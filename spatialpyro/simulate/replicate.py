"""Monte Carlo replications, here or on any executor."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

from spatialpyro.arguments import checked
from spatialpyro.inference.streams import generator, resolve_seed
from spatialpyro.inference.tasks import Tasks
from spatialpyro.options import check_count
from spatialpyro.progress import progress_bar

T = TypeVar("T")


def _call(function: Callable[[int], T], seed: int) -> T:
    return function(seed)


@checked
def replicate(
    function: Callable[[int], T],
    replications: int,
    seed: int | None = None,
    *,
    executor: Any = None,
    progress: bool | None = None,
) -> list[T]:
    """Call a function with a different seed for each replication.

    Args:
        function: It takes the seed. A process pool needs one that it can import.
        replications: How often to call it.

    Returns:
        The results, in order.

    Example:
        >>> len(spp.simulate.replicate(lambda seed: spp.simulate.production(50, seed=seed).panel.nobs, 3, seed=0))
        3
    """
    check_count("replications", replications)
    base = resolve_seed(seed)
    seeds = [int(generator(base, replication).integers(2**62)) for replication in range(replications)]
    with Tasks(executor, function) as tasks, progress_bar(progress, replications, "replication") as bar:
        return tasks.map(_call, seeds, lambda _: bar.update())
