"""A Gibbs sweep on a device: the values of one colour share no row, and are drawn together."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor
from torch.special import log_ndtr, ndtri

from spatialpyro.inference.mcmc.problem.colours import colours_of
from spatialpyro.linalg.tensors import host, indices

_MOST_COLOURS = 40  # with more, drawing all values at once by auxiliary normals is faster
_UNDERFLOW = -600.0


class Colour(NamedTuple):
    """Its ``values`` and its ``entries`` among the sorted ones; and each entry's value within it, and its row."""

    values: slice
    entries: slice
    members: Tensor
    rows: Tensor


class Colouring(NamedTuple):
    """The order of the ``values`` and of the ``entries`` by colour, and the ``owners`` of the sorted entries."""

    values: Tensor
    entries: Tensor
    owners: Tensor
    colours: list[Colour]

    @classmethod
    def of(cls, values: Tensor, rows: Tensor) -> Colouring | None:
        """From each entry's value and row. None if there would be too many colours, as under dense weights."""
        of_entry = host(values)
        colours = colours_of(sp.csr_array((np.ones(len(of_entry)), (of_entry, host(rows)))))
        if colours.max() >= _MOST_COLOURS:
            return None
        order = np.argsort(colours, kind="stable")
        owners = np.argsort(order)[of_entry]
        entries = np.argsort(owners, kind="stable")
        owners = owners[entries]
        starts = np.searchsorted(colours[order], np.arange(colours.max() + 2))
        parts = []
        for start, end in zip(starts[:-1].tolist(), starts[1:].tolist(), strict=True):
            own = slice(*np.searchsorted(owners, [start, end]).tolist())
            members = indices(owners[own] - start, rows.device)
            parts.append(Colour(slice(start, end), own, members, indices(host(rows)[entries[own]], rows.device)))
        device = rows.device
        return cls(indices(order, device), indices(entries, device), indices(owners, device), parts)

    def sweep(self, errors: Tensor, slopes: Tensor, draw: Callable[[slice, Tensor], Tensor]) -> Tensor:
        """The values' changes, which also pass into the standard (chains, G, n) ``errors``.

        The sorted ``slopes`` have unit length for each value. ``draw`` takes some values' scores to their changes.
        """
        scores = errors.new_zeros((len(errors), len(self.values)))
        changes = []
        for colour in self.colours:
            own = slopes[..., colour.entries]
            products = torch.linalg.vecdot(own, errors.index_select(-1, colour.rows), dim=1)
            changes.append(draw(colour.values, scores[:, colour.values].index_add_(1, colour.members, products)))
            errors.index_add_(-1, colour.rows, own * changes[-1].index_select(1, colour.members)[:, None])
        return torch.cat(changes, 1)


def normal_below(bound: Tensor, log_share: Tensor) -> Tensor:
    """The quantile of a standard normal below a bound, in few operations. Far out it is that of a Rayleigh tail."""
    target = log_ndtr(bound) + log_share
    square = bound.square()
    far = torch.addcmul(square, log_share, square / (square + 1), value=-2).sqrt_().neg_()
    return torch.where(target > _UNDERFLOW, ndtri(target.exp()), far)
