"""Solves from products alone, on any device: L⁻¹ b = Σ_m (I − L)^m b."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from spatialpyro.linalg.filters.factor import Pencil
from spatialpyro.linalg.operators.locality import WIDTH, Local

ROUNDING = 1e-14  # the tolerance of a solve that is to be exact
_MOST_TERMS = 800


def terms_needed(size: float, tolerance: float) -> float:
    """About how many terms reach a relative tolerance at a point of this size in the stable region."""
    terms = math.log(tolerance) / math.log(max(size, 1e-3)) if size < 1 else math.inf
    return terms if terms < _MOST_TERMS else math.inf


def neumann_solve(
    pencil: Pencil, coefficients: Tensor, sides: Tensor, transpose: bool, tolerance: float, expected_terms: float
) -> Tensor | None:
    """For (G, n, columns) sides of one period, each with its column of the (d, columns) coefficients.

    It returns None if the series does not converge. The device is asked whether it has only after the expected terms.
    """
    local = Local.of(next(block for _, _, block in pencil.terms if block is not None))
    width = WIDTH if local.is_reordered and sides.device.type == "cpu" else sides.shape[-1]
    parts = []
    for own, part in zip(coefficients.split(width, -1), sides.split(width, -1), strict=True):
        total = _summed(pencil, local, own, local.inward(part, 1), transpose, tolerance, expected_terms)
        if total is None:
            return None
        parts.append(local.outward(total, 1))
    return parts[0] if len(parts) == 1 else torch.cat(parts, -1)


def _summed(
    pencil: Pencil, local: Local, coefficients: Tensor, term: Tensor, transpose: bool, tolerance: float, expected: float
) -> Tensor | None:
    total = term.clone()
    following = torch.empty_like(term)
    lagged = torch.empty_like(term[0])
    for count in range(1, 2 * _MOST_TERMS):
        following.zero_()
        for coefficient, (equation, source, block) in zip(coefficients, pencil.terms, strict=True):
            into, origin = (source, equation) if transpose else (equation, source)
            lag = term[origin] if block is None else local.arranged(block).apply_into(term[origin], lagged, transpose)
            following[into].addcmul_(lag, coefficient)
        term, following = following, term
        total += term
        is_due = count >= expected and (count - math.ceil(expected)) % 4 == 0
        if is_due and (term.abs().amax(1) <= tolerance * total.abs().amax(1)).all():
            return total
    return None
