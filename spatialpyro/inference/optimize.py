"""Projected Newton ascent within a box, for a batch of problems."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from spatialpyro.linalg.tensors import eye


@dataclass(frozen=True)
class Optimum:
    """The last point (..., d), its value, and each coordinate's share of the gain that Newton still promises."""

    point: Tensor
    value: Tensor
    remaining: Tensor
    converged: Tensor


def maximize(
    value: Callable[[Tensor], Tensor],
    derivatives: Callable[[Tensor], tuple[Tensor, Tensor]],
    start: Tensor,
    low: Tensor,
    high: Tensor,
    tolerance: float = 1e-12,
    iterations: int = 200,
) -> Optimum:
    """Climb until the gain that Newton's step promises is below ``tolerance``, or below the value's rounding error.

    ``derivatives`` gives the gradient and Hessian. Coordinates that press against a bound are held there, and an
    indefinite Hessian is damped until the step points uphill. ``value`` may be −∞ outside its domain.
    """
    point = start
    current = value(start)
    for _ in range(iterations):
        gradient, hessian = derivatives(point)
        margin = 1e-9 * (high - low).clamp(max=1.0)
        held = ((point <= low + margin) & (gradient < 0)) | ((point >= high - margin) & (gradient > 0))
        gradient = gradient.masked_fill(held, 0.0)
        step = _ascent(gradient, hessian, held)
        remaining = gradient * step
        converged = remaining.sum(-1) <= tolerance + 1e-14 * current.abs()
        if converged.all():
            break
        pending = ~converged
        length = 1.0
        for _ in range(40):
            trial = torch.clamp(point + length * step, low, high)
            reached = value(trial)
            better = pending & (reached > current)
            point = torch.where(better[..., None], trial, point)
            current = torch.where(better, reached, current)
            pending = pending & ~better
            length = length / 2
            if not pending.any():
                break
        if (pending | converged).all():  # no step helps: either rounding has the last word, or the problem is stuck
            converged = remaining.sum(-1) <= 1e6 * tolerance + 1e-11 * current.abs()
            break
    return Optimum(point, current, remaining.abs(), converged)


def _ascent(gradient: Tensor, hessian: Tensor, held: Tensor) -> Tensor:
    scale = hessian.diagonal(dim1=-2, dim2=-1).abs().clamp(min=1e-300).rsqrt()
    identity = eye(gradient.shape[-1], gradient)
    free = scale.masked_fill(held, 0.0)
    curvature = torch.diag_embed(held.to(gradient.dtype)) - free[..., :, None] * hessian * free[..., None, :]
    damping = torch.zeros_like(curvature[..., :1, :1])
    for _ in range(30):
        root, failed = torch.linalg.cholesky_ex(curvature + damping * identity)
        if not failed.any():
            break
        damping = torch.where(failed[..., None, None] > 0, (4 * damping).clamp(min=0.01), damping)
    return free * torch.cholesky_solve((free * gradient)[..., None], root)[..., 0]


def autograd_derivatives(value: Callable[[Tensor], Tensor], point: Tensor) -> tuple[Tensor, Tensor]:
    """The gradient and Hessian of a batch of independent values."""
    with torch.enable_grad():
        point = point.detach().requires_grad_()
        (gradient,) = torch.autograd.grad(value(point).sum(), point, create_graph=True)
        rows = [torch.autograd.grad(part.sum(), point, retain_graph=True)[0] for part in gradient.unbind(-1)]
    return gradient.detach(), torch.stack(rows, -1)
