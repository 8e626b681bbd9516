"""log|L(φ)| behind one interface, batched and differentiable.

The determinant is a product over the sets of equations that feed back on each other. A set with one matrix needs
only that matrix's spectrum. A set with several needs a factorisation at each φ, which ``focus`` replaces by a
checked polynomial over the region that a sampler visits.
"""

from __future__ import annotations

import copy
import itertools
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.sparse import csgraph
from torch import Tensor

from spatialpyro.linalg.filters.costs import SECOND, factor_cost
from spatialpyro.linalg.filters.filter import Filter
from spatialpyro.linalg.logdet.series import EXACT, TraceSeries, trace_series
from spatialpyro.linalg.logdet.spectrum import Spectrum, partial_spectrum, spectrum
from spatialpyro.linalg.operators.base import Operator
from spatialpyro.linalg.surface import Surface, fit_surface
from spatialpyro.linalg.tensors import CPU, eye, host, indices, tensor
from spatialpyro.linalg.traces.products import product_trace
from spatialpyro.progress import say

_FOCUS_SDS = 6.0
_FOCUS_TOLERANCE = 1e-3
_FACTORISATIONS = 36  # that a `Spectrum` takes


class SeriesError(NamedTuple):
    """The most by which series move an estimate, in its standard errors, and the size |ρ| r at which they are used."""

    effect: float
    radius: float


class Polynomial(NamedTuple):
    """Σ_m weights_m log|det(I − Γ − z_m Λ)| for a set of equations with one matrix, whose links are ``members``.

    The determinant is a polynomial of degree G in z, so its values at G + 1 points give it at all nodes z_m.

    Attributes:
        basis: (points, members, G, G): what each coefficient takes from the identity at each point.
        lagrange: (points, nodes), complex: the weight of each point's value at each node.
    """

    members: list[int]
    basis: np.ndarray
    lagrange: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, is_lag: np.ndarray, places: np.ndarray, found: Spectrum, members: list[int]) -> Polynomial:
        """``places`` is (members, G, G), with a one where each link enters."""
        radius = np.abs(found.nodes).max() or 1.0
        points = np.cos(np.linspace(0, np.pi, places.shape[-1] + 1))
        lagrange = np.linalg.solve(np.vander(points).T, np.vander(found.nodes / radius, len(points)).T)
        factors = np.where(is_lag, radius * points[:, None], 1.0)
        return cls(members, factors[..., None, None] * places, lagrange, found.weights)


class Surrogate(NamedTuple):
    """What a set of equations with several matrices has beyond its lags' spectra, in all d entries of φ.

    See `_Factored`. The polynomial's ``powers`` are (terms, d), and it ``is_trusted`` within the ellipsoid.
    """

    share: float
    rows: float
    cross: np.ndarray
    pairs: np.ndarray
    lag_equations: np.ndarray
    nodes: np.ndarray
    node_weights: np.ndarray
    centre: np.ndarray
    whitener: np.ndarray
    surface_centre: np.ndarray
    surface_whitener: np.ndarray
    powers: np.ndarray
    coefficients: np.ndarray
    is_trusted: bool

    @classmethod
    def zeros(cls, d: int, equations: int, nodes: int, terms: int) -> Surrogate:
        """One that adds nothing."""
        return cls(
            share=0.0,
            rows=0.0,
            cross=np.zeros((d, equations, equations)),
            pairs=np.zeros((d, d)),
            lag_equations=np.zeros(d, np.int64),
            nodes=np.zeros((d, nodes)),
            node_weights=np.zeros((d, nodes)),
            centre=np.zeros(d),
            whitener=np.zeros((d, d)),
            surface_centre=np.zeros(d),
            surface_whitener=np.zeros((d, d)),
            powers=np.zeros((terms, d), np.int64),
            coefficients=np.zeros(terms),
            is_trusted=False,
        )


class LogDet:
    """``LogDet(filter)(φ)`` is log|L(φ)| for φ of shape (..., d) inside the stable region.

    It equals ``surrogate(φ) + correction(φ)``. The surrogate is always cheap, and is the whole of it unless
    ``needs_correction``. If only the rows at the positions ``used`` have equations, it is their part of it,
    tr(P log L), and ``spatial`` is the filter among them. Below the ``level`` `EXACT`, large weights may enter by a
    `TraceSeries`.
    """

    def __init__(
        self, spatial: Filter, device: torch.device = CPU, used: np.ndarray | None = None, level: int = EXACT
    ) -> None:
        used = None if used is None or len(used) == spatial.rows else used
        self.spatial = spatial if used is None else spatial.among(used)
        self.device = device
        self._arguments = (spatial, device, used)
        self._parts: list[_Spectral | _Factored] = []
        self._series: list[tuple[TraceSeries, Filter, list[int]]] = []
        lone: dict[Operator, list[int]] = {}
        sets = _feedback_sets(spatial)
        if any(len(set(part.matrices)) > 1 for _, part in sets):
            level = EXACT  # they are factorised in any case
        for members, part in sets:
            operators = list(dict.fromkeys(part.matrices))
            if len(operators) > 1:
                self._parts += _by_periods(part, members, device, used) or _several_matrices(
                    part, members, device, used
                )
                continue
            series = trace_series(operators[0], used, level, _FACTORISATIONS, device) if operators else None
            if series is not None:
                self._series.append((series, part, members))
            if len(members) == 1:
                lone.setdefault(operators[0], []).extend(members)
            else:
                self._parts.append(_Shared(part, _spectrum_of(part, used, level, device), members, device))
        for operator, members in lone.items():
            found = _spectrum_of(Filter.of([operator], spatial.rows), used, level, device)
            self._parts.append(_Spectral(found, members, device))
        self.needs_correction = any(isinstance(part, _Factored) for part in self._parts)

    @property
    def has_series(self) -> bool:
        """Whether any part comes from a `TraceSeries`."""
        return bool(self._series)

    def at_level(self, level: int) -> LogDet:
        """With series of another accuracy."""
        return LogDet(*self._arguments, level)

    def series_error(self, draws: np.ndarray) -> SeriesError:
        """What the series do to a posterior with these (draws × d) spillovers."""
        effect = 0.0
        radius = 0.0
        for series, part, members in self._series:
            own, lagged = (np.tensordot(draws[:, members], _placement(part, lag), 1) for lag in (False, True))
            rhos = np.linalg.eigvals(np.linalg.solve(np.eye(part.equations) - own, lagged))
            effect += series.effect(rhos) ** 2
            radius = max(radius, float(np.abs(rhos).max(1).mean()) * series.radius)
        return SeriesError(effect**0.5, radius)

    def surrogate(self, coefficients: Tensor) -> Tensor:
        """The cheap part of log|L|."""
        values = [part(coefficients) for part in self._parts]
        return sum(values[1:], values[0]) if values else coefficients.new_zeros(coefficients.shape[:-1])

    def correction(self, coefficients: Tensor) -> Tensor:
        """log|L| less its surrogate."""
        total = coefficients.new_zeros(coefficients.shape[:-1])
        return sum((part.correction(coefficients) for part in self._parts if isinstance(part, _Factored)), total)

    def __call__(self, coefficients: Tensor) -> Tensor:
        value = self.surrogate(coefficients.double())
        return (value + self.correction(coefficients.double()) if self.needs_correction else value).to(coefficients)

    def focus(self, draws: Tensor) -> LogDet:
        """A copy that needs no factorisation within six standard deviations of ``draws`` (draws × d)."""
        focused = copy.copy(self)
        focused._parts = [part.focus(draws) if isinstance(part, _Factored) else part for part in self._parts]
        return focused

    def without_correction(self) -> LogDet:
        """A copy that is the surrogate alone: good enough for a pilot run, and for nothing that is reported."""
        rough = copy.copy(self)
        rough.needs_correction = False
        return rough

    def polynomials(self) -> list[Polynomial]:
        """The spectral parts of the surrogate, for compiled code."""
        return [one for part in self._parts for one in part.polynomials()]

    def surrogates(self) -> list[Surrogate]:
        """The rest of it."""
        return [part.arrays(len(self.spatial.links)) for part in self._parts if isinstance(part, _Factored)]

    @property
    def error(self) -> float:
        """The error against exact factorisations at held-out points; zero if nothing is interpolated."""
        return sum(part.error for part in self._parts)


def exact_logdet(spatial: Filter, coefficients: np.ndarray) -> float:
    """log|L(φ)| at one φ, by factorisation."""
    return sum(len(periods) * pencil.factor(coefficients).logdet() for pencil, periods in spatial.pencils)


def exact_with_gradient(spatial: Filter, coefficients: np.ndarray) -> tuple[float, np.ndarray]:
    """log|L| and its gradient at one φ: a tiny imaginary step turns each pivot's phase into its log-derivative."""
    step = 1e-30
    value = 0.0
    gradient = np.zeros(len(coefficients))
    for j, direction in enumerate(np.eye(len(coefficients))):
        for pencil, periods in spatial.pencils:
            if factor_cost(pencil) > 2 * SECOND:
                say(f"Factorising a matrix of {pencil.size:,} rows at {np.round(coefficients, 4).tolist()}.")
            pivots = pencil.factor(coefficients + 1j * step * direction).pivots
            value += len(periods) * np.log(np.abs(pivots.real)).sum() / len(coefficients)
            gradient[j] += len(periods) * (pivots.imag / pivots.real).sum() / step
    return value, gradient


def _feedback_sets(spatial: Filter) -> list[tuple[list[int], Filter]]:
    """The links inside each strongly connected set of equations, and that set's own filter."""
    graph = np.zeros((spatial.equations, spatial.equations))
    for link in spatial.links:
        graph[link.equation, link.source] = 1
    count, labels = csgraph.connected_components(graph, connection="strong")
    sets = []
    for label in range(count):
        place = {int(equation): i for i, equation in enumerate(np.flatnonzero(labels == label))}
        members = [j for j, link in enumerate(spatial.links) if link.equation in place and link.source in place]
        links = [spatial.links[j] for j in members]
        links = [replace(link, equation=place[link.equation], source=place[link.source]) for link in links]
        if members:
            sets.append((members, Filter(links, spatial.rows, len(place))))
    return sets


def _spectrum_of(spatial: Filter, used: np.ndarray | None, level: int, device: torch.device) -> Spectrum:
    """The spectrum of the filter's one matrix; without any, that of a zero matrix."""
    if not spatial.matrices:
        return Spectrum(np.zeros(1), np.array([float(spatial.rows if used is None else len(used))]), 0.0)
    operator = spatial.matrices[0]
    if series := trace_series(operator, used, level, _FACTORISATIONS, device):
        return series.spectrum
    return spectrum(operator) if used is None else partial_spectrum(operator, used)


def _by_periods(spatial: Filter, members: list[int], device: torch.device, used: np.ndarray | None) -> list[Any]:
    """If each period has just one matrix, as when λ varies by period: a part for each set of links that act
    together."""
    acting: dict[tuple[int, ...], list[slice]] = {}
    for pencil, periods in spatial.pencils:
        blocks = [block for _, _, block in pencil.terms]
        own = tuple(j for j, block in enumerate(blocks) if block is None or block.absolute_sums().any())
        if len({id(blocks[j]) for j in own if blocks[j] is not None}) > 1:
            return []
        acting.setdefault(own, []).extend(periods)
    parts = []
    for own, periods in acting.items():
        rows = np.sort(np.r_[tuple(periods)])
        links = [spatial.links[j] for j in own]
        matrix = next((link.operator.among(rows) for link in links if link.operator is not None), None)
        part = Filter(
            [replace(link, operator=link.operator and matrix) for link in links], len(rows), spatial.equations
        )
        is_used = np.ones(len(rows), bool) if used is None else np.isin(rows, used)
        if own and is_used.any():
            found = _spectrum_of(part, None if is_used.all() else np.flatnonzero(is_used), EXACT, device)
            parts.append(_Shared(part, found, [members[j] for j in own], device))
    return parts


def _several_matrices(
    spatial: Filter, members: list[int], device: torch.device, used: np.ndarray | None
) -> list[_Spectral | _Factored]:
    """With boundary units, each lag's own part is exact, and the sample gets its share of what the feedback adds."""
    if used is None:
        return [_Factored(spatial, members, device, 1.0)]
    share = len(used) / spatial.rows
    parts: list[_Spectral | _Factored] = [_Factored(spatial, members, device, share)]
    for member, link in zip(members, spatial.links, strict=True):
        if link.operator is not None and link.equation == link.source:
            own = partial_spectrum(link.operator, used)
            whole = spectrum(link.operator)
            rest = Spectrum(np.r_[own.nodes, whole.nodes], np.r_[own.weights, -share * whole.weights], own.error)
            parts.append(_Spectral(rest, [member], device))
    return parts


def _placement(spatial: Filter, lagged: bool) -> np.ndarray:
    """(d, G, G): ones where the links with a matrix, or those without, enter."""
    places = np.zeros((len(spatial.links), spatial.equations, spatial.equations))
    for j, link in enumerate(spatial.links):
        places[j, link.equation, link.source] = (link.operator is not None) == lagged
    return places


def _pair_traces(spatial: Filter) -> np.ndarray:
    """(d, d): tr of the product of two different lags' parts of L."""
    traces = np.zeros((len(spatial.links), len(spatial.links)))
    for pencil, periods in spatial.pencils:
        for (j, (into, source, first)), (k, (*ends, second)) in itertools.combinations(enumerate(pencil.terms), 2):
            if first is not None and second is not None and ends == [source, into]:
                traces[j, k] += len(periods) * product_trace(first, second)
    return traces + traces.T


class _Spectral:
    """Σ_j log|I − φ_j W| over equations without feedback that share W."""

    def __init__(self, found: Spectrum, members: list[int], device: torch.device) -> None:
        self.members = indices(members, device)
        self.found = found
        self.error = found.error * len(members)
        self.weights = tensor(found.weights, device)
        self.real = tensor(found.nodes.real, device)
        self.imaginary = tensor(found.nodes.imag, device) if found.nodes.imag.any() else None

    def _sum(self, real: Tensor, imaginary: Tensor | None) -> Tensor:
        return (real.abs() if imaginary is None else torch.hypot(real, imaginary)).log() @ self.weights

    def __call__(self, coefficients: Tensor) -> Tensor:
        rho = coefficients.index_select(-1, self.members)[..., None]
        return self._sum(1 - rho * self.real, None if self.imaginary is None else rho * self.imaginary).sum(-1)

    def polynomials(self) -> list[Polynomial]:
        return [Polynomial.of(np.ones(1), np.ones((1, 1, 1)), self.found, [j]) for j in self.members.tolist()]

    def mean_multiplier(self, coefficients: Tensor, rows: int) -> Tensor:
        """About tr (I − φW)⁻¹ / n."""
        scaled = coefficients.index_select(-1, self.members) * self.real
        return 1 + (scaled.square() / (1 - scaled)) @ self.weights / rows


class _Shared(_Spectral):
    """A `Polynomial`, for equations with feedback that share W."""

    def __init__(self, spatial: Filter, found: Spectrum, members: list[int], device: torch.device) -> None:
        super().__init__(found, members, device)
        self.error = found.error * spatial.equations
        self.equations = spatial.equations
        is_lag = np.array([link.operator is not None for link in spatial.links])
        self.polynomial = Polynomial.of(is_lag, _placement(spatial, False) + _placement(spatial, True), found, members)
        self.real = tensor(self.polynomial.lagrange.real, device)
        self.imaginary = None if self.imaginary is None else tensor(self.polynomial.lagrange.imag, device)
        self.basis = tensor(self.polynomial.basis.swapaxes(0, 1).copy(), device)
        self.identity = eye(self.equations, self.basis)

    def polynomials(self) -> list[Polynomial]:
        return [self.polynomial]

    def __call__(self, coefficients: Tensor) -> Tensor:
        matrices = self.identity - torch.tensordot(coefficients.index_select(-1, self.members), self.basis, 1)
        if self.equations == 2:
            a, b, c, d = matrices.flatten(-2).unbind(-1)
            values = a * d - b * c
        else:
            values = torch.linalg.det(matrices)
        return self._sum(values @ self.real, None if self.imaginary is None else values @ self.imaginary)


class _Factored:
    """A set with several matrices. Its surrogate treats each (I − λW)⁻¹ as a multiple of the identity,
    and takes two different lags together to the second order."""

    def __init__(self, spatial: Filter, members: list[int], device: torch.device, share: float) -> None:
        self.spatial = spatial
        self.share = share
        self.members = indices(members, device)
        self.cross = tensor(_placement(spatial, False), device)
        self.lags = [
            (link.equation, _Spectral(spectrum(link.operator), [j], device))
            for j, link in enumerate(spatial.links)
            if link.operator is not None and link.equation == link.source
        ]
        self.pairs = tensor(_pair_traces(spatial), device)
        self.surface: Surface | None = None
        self.centre = self.pairs.new_zeros(len(members))
        self.whitener = eye(len(members), self.pairs)
        self.error = 0.0

    def _rough(self, own: Tensor) -> Tensor:
        multipliers = [torch.ones_like(own[..., 0])] * self.spatial.equations
        for equation, lag in self.lags:
            multipliers[equation] = multipliers[equation] + lag.mean_multiplier(own, self.spatial.rows) - 1
        feedback = torch.stack(multipliers, -1)[..., None] * torch.tensordot(own, self.cross, 1)
        cross = self.spatial.rows * torch.linalg.slogdet(eye(self.spatial.equations, own) - feedback)[1]
        return sum((lag(own) for _, lag in self.lags), cross) - (own @ self.pairs * own).sum(-1) / 2

    def __call__(self, coefficients: Tensor) -> Tensor:
        own = coefficients.index_select(-1, self.members)
        if self.surface is None:
            return self.share * self._rough(own)
        # Beyond its ellipsoid the polynomial runs wild, and would trap a chain that starts there.
        nearest = self.centre + (own - self.centre) / self._distance(own)[..., None].clamp(min=1)
        return self.share * (self._rough(own) + self.surface(nearest))

    def polynomials(self) -> list[Polynomial]:
        members = self.members.tolist()
        own = [one for _, lag in self.lags for one in lag.polynomials()]
        return [
            one._replace(members=[members[j] for j in one.members], weights=self.share * one.weights) for one in own
        ]

    def arrays(self, d: int) -> Surrogate:
        members = host(self.members)
        square = np.ix_(members, members)
        surface = self.surface
        nodes = max((len(lag.weights) for _, lag in self.lags), default=0)
        found = Surrogate.zeros(d, self.spatial.equations, nodes, 0 if surface is None else len(surface.powers))
        found.cross[members] = host(self.cross)
        found.pairs[square] = host(self.pairs)
        found.centre[members] = host(self.centre)
        found.whitener[square] = host(self.whitener)
        for equation, lag in self.lags:
            link = members[int(lag.members)]
            found.lag_equations[link] = equation
            found.nodes[link, : len(lag.weights)] = host(lag.real)
            found.node_weights[link, : len(lag.weights)] = host(lag.weights) / self.spatial.rows
        if surface is not None:
            dimension = surface.powers.shape[1]
            found.surface_centre[members] = host(surface.centre)
            found.surface_whitener[members, :dimension] = host(surface.whitener)
            found.powers[:, :dimension] = host(surface.powers)
            found.coefficients[:] = host(surface.inverse @ surface.values)
        is_trusted = surface is not None and surface.error <= 1
        return found._replace(share=self.share, rows=float(self.spatial.rows), is_trusted=is_trusted)

    def _distance(self, own: Tensor) -> Tensor:
        """At most one within the ellipsoid on which the surface was fitted."""
        return ((own - self.centre) @ self.whitener).norm(dim=-1)

    def correction(self, coefficients: Tensor) -> Tensor:
        own = coefficients.index_select(-1, self.members)
        if self.surface is None or self.surface.error > 1:
            return self.share * _Exact.apply(own, self.spatial) - self(coefficients)
        outside = self._distance(own) > 1
        result = own.new_zeros(outside.shape)
        if outside.any():
            result[outside] = self.share * _Exact.apply(own[outside], self.spatial) - self(coefficients[outside])
        return result

    def focus(self, draws: Tensor) -> _Factored:
        own = host(draws.index_select(-1, self.members))
        rng = np.random.default_rng(0)
        (_, d) = own.shape
        ball = rng.standard_normal((4000, d))
        ball *= rng.random((4000, 1)) ** (1 / (2 * d)) / np.linalg.norm(ball, axis=1, keepdims=True)
        root = np.linalg.cholesky(np.cov(own.T) + np.diag(1e-6 * own.var(axis=0) + 1e-18))
        cloud = own.mean(axis=0) + _FOCUS_SDS * ball @ root.T
        cloud = cloud[host(self.spatial.region.contains(tensor(cloud)))]

        def remainder(point: np.ndarray) -> np.ndarray:
            return exact_logdet(self.spatial, point) - host(self._rough(tensor(point, draws.device)))

        focused = copy.copy(self)
        focused.centre = tensor(own.mean(axis=0), draws.device)
        focused.whitener = tensor(np.linalg.inv(_FOCUS_SDS * root).T, draws.device)
        focused.surface = fit_surface(remainder, cloud, lambda _: _FOCUS_TOLERANCE, budget=800)
        if focused.surface is not None and focused.surface.error <= 1:
            focused.error = focused.surface.error * _FOCUS_TOLERANCE
        return focused


class _Exact(torch.autograd.Function):
    """log|L| by one factorisation for each φ."""

    @staticmethod
    def forward(ctx: Any, coefficients: Tensor, spatial: Filter) -> Tensor:
        ctx.spatial = spatial
        ctx.shape = coefficients.shape
        ctx.points = host(coefficients).reshape(-1, coefficients.shape[-1]).copy()
        values = [exact_logdet(spatial, point) for point in ctx.points]
        return tensor(values, coefficients.device).reshape(coefficients.shape[:-1])

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        gradients = tensor([exact_with_gradient(ctx.spatial, point)[1] for point in ctx.points], grad.device)
        return grad[..., None] * gradients.reshape(ctx.shape), None
