"""The information matrix of the homogeneous models, and the sandwich for errors that are not normal (Lee 2004).

In whitened errors ξ, each parameter's score is d′ξ + (ξ′Sξ − tr S)/2, so the information is D′D + tr(S_j S_k)/2.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from spatialpyro.errors import IdentificationError
from spatialpyro.inference.qml import Likelihood, Maximum
from spatialpyro.linalg.filter import Filter
from spatialpyro.linalg.probes import Probes, make_probes
from spatialpyro.linalg.tensors import CPU, host, tensor

_EXACT_ROWS = 1500
PROBES = 16  # in each of two independent sets
_CELLS = 2_000_000


class _Scores:
    """The d and S of (β, λ, ρ, σ_ν², σ_μ²), on the host, where the factorisations are."""

    def __init__(self, model: Likelihood, found: Maximum) -> None:
        self.model = model
        self.found = found
        self.y = model.y.cpu()
        self.x = model.x.cpu()
        self.lags = found.lags.cpu()
        self.rho = found.rho.cpu()
        self.units = None if model.units is None else model.units.to(CPU)
        self._solvers = {"lag": model.lag.factorised(host(self.lags)), "error": model.error.factorised(host(self.rho))}

    def solve(self, which: str, x: Tensor, transpose: bool = False) -> Tensor:
        return tensor(self._solvers[which](host(x)[None], transpose)[0])

    def filtered(self, x: Tensor, transpose: bool = False) -> Tensor:
        return x - sum(rho * M.apply(x, transpose) for rho, M in zip(self.rho, self.model.error.matrices, strict=True))

    def power(self, x: Tensor, exponent: float) -> Tensor:
        """(Ω/σ_ν²) to a power, times x."""
        return (
            x if self.units is None else self.units.within(x, 1 - (1 + self.units.sizes * self.found.ratio) ** exponent)
        )

    def linear(self) -> Tensor:
        """(n, parameters): the d, which are zero for ρ and the variances."""
        expected = self.solve("lag", self.x @ self.found.slopes.cpu()[:, None])
        moved = self.filtered(torch.cat([self.x, *(W @ expected for W in self.model.lag.matrices)], 1))
        whitened = self.power(moved, -0.5) / self.found.variance**0.5
        return torch.nn.functional.pad(whitened, (0, len(self.rho) + 1 + (self.units is not None)))

    def quadratic(self, x: Tensor) -> Tensor:
        """(parameters other than β, n, columns): each S times x."""
        narrow = self.power(x, -0.5)
        errors = self.solve("error", self.power(x, 0.5))
        back = self.filtered(narrow, True)
        outcomes = self.solve("lag", errors)
        pairs = [
            (self.filtered(W @ outcomes), self.solve("lag", W.apply(back, True), True)) for W in self.model.lag.matrices
        ]
        pairs += [(M @ errors, M.apply(narrow, True)) for M in self.model.error.matrices]
        products = [
            self.power(ahead, -0.5) + self.power(self.solve("error", behind, True), 0.5) for ahead, behind in pairs
        ]
        shared = [] if self.units is None else [self.power(self.units.expand(self.units.sums(narrow)), -0.5)]
        return torch.stack([*products, x, *shared])

    def errors(self) -> Tensor:
        """(n, 1): μ + ν, in units of σ_ν."""
        residuals = self.model.lag.apply(self.lags, self.y[:, None]) - self.x @ self.found.slopes.cpu()[:, None]
        return self.filtered(residuals) / self.found.variance**0.5


def _probe_sets(model: Likelihood) -> list[Probes]:
    rows = len(model.y)
    if rows <= _EXACT_ROWS:
        return [Probes(np.arange(rows), np.ones(rows))]
    colours = np.arange(rows) % PROBES
    links = model.lag.links + model.error.links
    spatial = model.lag if not model.error.links else Filter(links, rows)
    for pencil, periods in spatial.pencils if links else []:
        own = make_probes(pencil, PROBES).colours
        for shift, period in enumerate(periods):  # a unit's own periods get different colours
            colours[period] = (own + shift) % PROBES
    return [Probes(colours, np.ones(rows)).resigned(seed) for seed in (0, 1)]


def _chunks(probes: Probes) -> Iterator[Tensor]:
    width = max(1, _CELLS // len(probes.colours))
    return (tensor(probes.columns(start, start + width)) for start in range(0, probes.count, width))


def _inverse(information: Tensor) -> Tensor:
    scale = information.diagonal().rsqrt()
    unit = scale[:, None] * information * scale
    if not unit.isfinite().all() or torch.linalg.eigvalsh(unit)[0] < 1e-13:
        raise IdentificationError(
            "The information matrix is singular. A lag and an error with the same weights need informative "
            "regressors, and several matrices must differ from each other. Drop one of the spatial terms."
        )
    return scale[:, None] * torch.linalg.inv(unit) * scale


def covariance(model: Likelihood, found: Maximum, robust: bool) -> tuple[Tensor, float]:
    """The covariance of (β, λ, ρ), and the relative error that probed traces leave in a standard error."""
    scores = _Scores(model, found)
    sets = _probe_sets(model)
    k = model.x.shape[1]
    linear = scores.linear()
    informations = []
    diagonals = []
    for probes in sets:
        traces = torch.zeros((), device=CPU)
        diagonal = torch.zeros((), device=CPU)
        for columns in _chunks(probes):
            products = scores.quadratic(columns)
            traces = traces + products.flatten(1) @ products.flatten(1).T
            diagonal = diagonal + (products * columns).sum(-1).T / 2
        informations.append(linear.T @ linear + torch.nn.functional.pad(traces / 2, (k, 0, k, 0)))
        diagonals.append(diagonal)
    inverse = _inverse(torch.stack(informations).mean(0))
    kept = k + len(found.lags) + len(found.rho)
    ratios = (_inverse(informations[0]).diagonal() / _inverse(informations[-1]).diagonal())[:kept]
    if robust:
        inverse = inverse + inverse @ _excess(scores, linear, diagonals, sets) @ inverse
    return inverse[:kept, :kept], float(ratios.log().abs().max() / 4) if len(sets) > 1 else 0.0


def _excess(scores: _Scores, linear: Tensor, diagonals: list[Tensor], sets: list[Probes]) -> Tensor:
    """What the errors' third and fourth cumulants add to the scores' covariance."""
    k = scores.x.shape[1]
    errors = scores.errors()
    units = scores.units

    def term(slopes: Tensor, squares: list[Tensor], third: Tensor | float, fourth: Tensor | float) -> Tensor:
        first, last = (torch.nn.functional.pad(part, (k, 0)) for part in (squares[0], squares[-1]))
        half = third * slopes.T @ (first + last) / 2 + fourth / 2 * first.T @ last
        return half + half.T

    if (periods := scores.model.periods) is not None:
        # Each unit's sum of squared deviations has variance 2(T − 1) + κ₄ (T − 1)²/T, and skewness cancels.
        spread = errors.view(periods - 1, -1).square().sum(0).var(correction=0)
        return term(linear, diagonals, 0.0, spread / (periods - 1) - 2)
    if units is None:
        return term(linear, diagonals, (errors**3).mean(), (errors**4).mean() - 3)

    sizes = units.sizes
    ratio = scores.found.ratio
    deviations = units.within(errors)[:, 0]
    means = units.means(errors)[:, 0]
    own = 1 - 1 / sizes[units.codes]
    third = (deviations**3).sum() / (own**3 - own * (1 - own) ** 2).sum().clamp(min=1.0) * (sizes.max() > 2)
    fourth = (deviations**4 - 3 * own**2).sum() / (own**4 + own * (1 - own) ** 3).sum()
    unit_third = (means**3 - third / sizes**2).mean()
    unit_fourth = (means**4 - 3 * (ratio + 1 / sizes) ** 2 - fourth / sizes**3).mean()

    def on_errors(columns: Tensor) -> Tensor:
        return scores.power(scores.quadratic(scores.power(columns, -0.5)), -0.5) / 2

    count = units.count if len(sets) == 1 else PROBES
    unit_sets = [
        Probes(np.random.default_rng(0).permutation(units.count) % count, np.ones(units.count)).resigned(s)
        for s in range(len(sets))
    ]
    by_row = [torch.stack([(on_errors(c) * c).sum(-1).T for c in _chunks(probes)]).sum(0) for probes in sets]
    by_unit = [
        torch.stack([(units.sums(on_errors(units.expand(c))) * c).sum(-1).T for c in _chunks(p)]).sum(0)
        for p in unit_sets
    ]
    slopes = scores.power(linear, -0.5)
    return term(slopes, by_row, third, fourth) + term(units.sums(slopes), by_unit, unit_third, unit_fourth)
