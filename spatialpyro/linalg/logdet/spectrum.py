"""log|I − ρW| as Σ_m c_m log|1 − ρ z_m|, for real and complex ρ.

With the eigenvalues as nodes z and weights c of one, the sum is exact. For large weights, a few dozen real nodes
are given the weights that reproduce exact sparse factorisations at as many real ρ. In t = atanh(ρ) and
τ = atanh(z) the kernel is log cosh(t − τ), which is analytic in a strip, so the error falls geometrically with
the number of nodes. That holds off the real line too, which a simultaneous system needs.
"""

from __future__ import annotations

import hashlib
import itertools
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from spatialpyro.linalg.filters.factor import Pencil
from spatialpyro.linalg.logdet.batched import Determinants
from spatialpyro.linalg.operators.base import Operator, SparseOperator, distinct_blocks
from spatialpyro.linalg.operators.eigen import eigenvalues, prefers_eigenvalues, stability_radius
from spatialpyro.progress import tracked

_EXACT_NODES = 128  # so few eigenvalues are used as they are
_LADDER = (32, 48, 96)
_REACH = 6.5  # atanh(|ρ| r) of the outermost factorisation: |ρ| r = 0.999995
_CHECKS = np.array([-0.7, 0.37, 0.9, 0.5 + 0.2j])
_TOLERANCE = 1e-8  # per row
_KEPT = 16
_RECENT: dict[bytes, Spectrum] = {}


@dataclass(frozen=True)
class Spectrum:
    """Nodes and weights, and the largest error in log|I − ρW| at held-out values of ρ (zero if exact)."""

    nodes: np.ndarray
    weights: np.ndarray
    error: float

    def logdet(self, rho: np.ndarray) -> np.ndarray:
        """log|I − ρW| for each ρ."""
        return np.log(np.abs(1 - np.multiply.outer(rho, self.nodes))) @ self.weights

    def slope(self, rho: float) -> float:
        """Its derivative at one real ρ."""
        return float(-(self.nodes / (1 - rho * self.nodes)).real @ self.weights)


def spectrum(operator: Operator) -> Spectrum:
    """The operator's spectrum, computed once. Each fit makes its operators anew, so the last few are kept by
    content."""

    def remembered() -> Spectrum:
        digest = _digest(operator)
        found = _RECENT.pop(digest, None) or _build(operator)
        _RECENT[digest] = found
        for oldest in list(_RECENT)[:-_KEPT]:
            _RECENT.pop(oldest, None)
        return found

    return operator.cached("spectrum", remembered)


def forget_spectra() -> None:
    """So that a benchmark can time a first fit."""
    _RECENT.clear()


def _digest(operator: Operator) -> bytes:
    digest = hashlib.sha256()
    for block, repeats in distinct_blocks(operator):
        if isinstance(block, SparseOperator):
            parts = [block.matrix.indptr, block.matrix.indices, block.matrix.data]
        else:  # two irregular products tell any other block
            parts = [block.apply_host(np.random.default_rng(0).standard_normal((block.n, 2)))]
        digest.update(b"".join([repr((block.n, repeats)).encode(), *(part.tobytes() for part in parts)]))
    return digest.digest()


def _build(operator: Operator) -> Spectrum:
    values = [np.zeros(0)]
    counts = [np.zeros(0)]
    pencils = []
    for block, repeats in distinct_blocks(operator):
        if prefers_eigenvalues(block):
            values.append(eigenvalues(block))
            counts.append(np.full(block.n, float(repeats)))
        else:
            pencils.append((Determinants(block), repeats))
    known = Spectrum(np.concatenate(values), np.concatenate(counts), 0.0)
    if not pencils and len(known.nodes) <= _EXACT_NODES:
        return known
    radius = stability_radius(operator)

    def exact(points: np.ndarray) -> np.ndarray:
        return known.logdet(points / radius) + sum(repeats * logdets(points / radius) for logdets, repeats in pencils)

    held_out = exact(_CHECKS)
    fits = []
    for size in _LADDER if pencils else _LADDER[1:]:
        fit = fitted_spectrum(exact, size, radius, operator.n)
        error = np.abs(fit.logdet(_CHECKS / radius) - held_out).max()
        fits.append(replace(fit, error=float(error)))
        if error <= operator.n * (_TOLERANCE if pencils else 1e-3 * _TOLERANCE):
            return fits[-1]
    return min(fits, key=lambda fit: fit.error) if pencils else known


def fitted_spectrum(logdet: Callable[[np.ndarray], np.ndarray], size: int, radius: float, rows: int) -> Spectrum:
    """So many nodes, with the weights that reproduce a function of ρ × radius at as many real points."""
    points = _grid(size)
    nodes = np.r_[-1.0, _grid(size - 2), 1.0]
    weights = scipy.linalg.lstsq(np.log1p(-np.outer(points, nodes)), logdet(points), cond=1e-15)[0]
    # A node at zero adds nothing to log|I − ρW|. It makes the weights sum to n, which log|I − Γ| needs.
    return Spectrum(np.r_[0.0, nodes * radius], np.r_[rows - weights.sum(), weights], 0.0)


def _grid(size: int) -> np.ndarray:
    """Points in (−1, 1), evenly spaced in atanh near zero and thinning out towards the ends."""
    return np.tanh(2 * np.sinh(np.linspace(-1, 1, size) * np.arcsinh(_REACH / 2)))


def partial_spectrum(operator: Operator, used: np.ndarray) -> Spectrum:
    """Nodes and weights for tr(P log(I − ρW)), where P picks the rows at the positions ``used``.

    That is no determinant, but its slope is −tr(PW(I − ρW)⁻¹), and the weights are fitted to that. Its error is the
    slope's, times the distance from zero.
    """
    return operator.cached(("partial spectrum", used.tobytes()), lambda: _build_partial(operator, used))


def _build_partial(operator: Operator, used: np.ndarray) -> Spectrum:
    is_used = np.isin(np.arange(operator.n), used)
    masks = np.split(is_used, np.cumsum([block.n for block in operator.blocks])[:-1])
    pencils: dict[tuple[int, bytes], Pencil] = {}
    repeats: Counter[tuple[int, bytes]] = Counter()
    for block, mask in zip(operator.blocks, masks, strict=True):
        label = (id(block), mask.tobytes())
        if label not in pencils:
            pencils[label] = Pencil([(0, 0, block), (0, 0, block.scale_rows(mask.astype(float)))], block.n, 1)
        repeats[label] += 1
    radius = stability_radius(operator)

    def slopes(points: np.ndarray) -> np.ndarray:
        """tr(PW(I − ρW)⁻¹)/r, from the pivots of I − ρW − iεPW."""
        found = np.zeros(len(points))
        jobs = list(itertools.product(enumerate(points), pencils.items()))
        for (k, point), (label, pencil) in tracked(jobs, "Factorising"):
            pivots = pencil.factor(np.array([point, 1e-30j]) / radius).pivots
            found[k] -= repeats[label] * (pivots.imag / pivots.real).sum() / 1e-30
        return found

    checks = _CHECKS[_CHECKS.imag == 0].real
    held_out = slopes(checks)
    fits = []
    for size in _LADDER:
        points = _grid(size)
        nodes = np.r_[-1.0, _grid(size - 2), 1.0]
        damping = 1 - points**2  # the slope in atanh(ρ) stays bounded
        kernel = damping[:, None] * nodes / (1 - np.outer(points, nodes))
        weights = scipy.linalg.lstsq(kernel, damping * slopes(points), cond=1e-15)[0]
        error = np.abs(checks * (nodes / (1 - np.outer(checks, nodes)) @ weights - held_out)).max()
        fits.append(Spectrum(np.r_[0.0, nodes * radius], np.r_[len(used) - weights.sum(), weights], float(error)))
        if error <= 100 * len(used) * _TOLERANCE:
            break
    return min(fits, key=lambda fit: fit.error)
