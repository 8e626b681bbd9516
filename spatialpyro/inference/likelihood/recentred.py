"""Fixed effects in any panel, static or dynamic: the likelihood's scores, less their expectations.

Estimated effects bias the scores (Meng and Yang 2021; Dhaene and Jochmans 2016). With e the whitened residual, d the
rank of Q and G_j = B_j S⁻¹, the estimate solves

    (C z_j)′e − t_j e′e = 0,    t_j = tr(Q C G_j C⁻¹)/d,

and likewise for each parameter of the errors, with −∂C/∂η in the place of C G_j.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from spatialpyro.inference.likelihood.model import Point, QMLModel, UncorrectedProfile, forward_jacobian
from spatialpyro.inference.likelihood.probing import effect_probes
from spatialpyro.inference.likelihood.search import Bounds, Search
from spatialpyro.linalg.operators.eigen import is_admissible
from spatialpyro.linalg.tensors import host
from spatialpyro.linalg.traces.probes import Probes

_STEP = 1e-6
_ROOT = 1e-3  # scores below this many standard deviations count as zero
_TANGENT_STEP = 1e-4  # of finite differences in shares that rest on rough solves
_MOST_TANGENTS = 20
_JACOBIAN_ERROR = 0.01  # relative, from a tangent that was taken a little way off

Shares = Callable[[Point], np.ndarray]  # t, for each parameter or for each row and parameter


class Traces:
    """The expectations d × t of the scores: tr(G) from the determinant, less a trace over the effects.

    That one is tr[(D′C′CD)⁻¹ D′C′ · C G D], which has a row for each effect. Many effects are probed.
    """

    def __init__(self, model: QMLModel, search: Search) -> None:
        self.model = model
        self.search = search
        self.exact, self.probed = effect_probes(model)

    def whole(self, point: Point) -> np.ndarray:
        """The traces over all rows, as if there were no effects. A time lag has none."""
        current = self.search.layout.lag_count
        whitening = self.model.at(point.eta).whitening
        of_lags = -self.search.lag.at(point.lags[:current]).gradient
        of_errors = -self.search.error.at(host(whitening.spatial.rho)).gradient
        return np.r_[of_lags, np.zeros(len(point.lags) - current), of_errors, whitening.ratio_logdet_slope]

    def _over_effects(self, point: Point, probes: Probes) -> np.ndarray:
        model = self.model
        fit = model.at(point.eta)
        whitening = fit.whitening
        total = np.zeros(len(point.lags) + whitening.size)
        for columns in probes.placed(model.rows, model.device):
            effects = model.effects.expand(columns)
            tests = fit.effects.projection.expand(fit.effects.projection.solve(columns))
            if len(point.lags):
                outcomes = model.filter.solve(point.lags, effects)
                unwhitened = whitening.whiten(tests, transpose=True)
                for j in range(len(point.lags)):
                    total[j] += float(unwhitened.flatten() @ model.filter.lag(j, outcomes).flatten())
            for m in range(whitening.size):
                total[len(point.lags) + m] += float((tests * whitening.slope(m, effects)).sum())
        return total

    def by_probe_set(self, point: Point) -> np.ndarray:
        """(sets, parameters): d × t by each independent set of probes."""
        known = self.whole(point) - self._over_effects(point, self.exact)
        return np.array([known - self._over_effects(point, probes) for probes in self.probed] or [known])

    def corrected(self, point: Point) -> np.ndarray:
        """t."""
        return self.by_probe_set(point).mean(0) / self.model.dimension

    def uncorrected(self, point: Point) -> np.ndarray:
        """What the plain likelihood has in the place of t."""
        return self.whole(point) / self.model.rows


@dataclass(frozen=True)
class Tangent:
    """Costly `Shares` to first order around the vector (φ, η) ``origin``."""

    origin: np.ndarray
    value: np.ndarray
    slopes: np.ndarray

    @classmethod
    def of(cls, shares: Shares, point: Point, sizes: np.ndarray) -> Tangent:
        """For parameters of these natural ``sizes``."""
        origin = np.concatenate(point)
        value = shares(point)

        def flat(vector: np.ndarray) -> np.ndarray:
            return shares(Point(*np.split(vector, [len(point.lags)]))).ravel()

        return cls(origin, value, forward_jacobian(flat, origin, _TANGENT_STEP * sizes, value.ravel()))

    def moved(self, shares: Shares, point: Point) -> Tangent:
        """Through the shares at another point, with the same slopes."""
        return Tangent(np.concatenate(point), shares(point), self.slopes)

    def __call__(self, point: Point) -> np.ndarray:
        return self.value + (self.slopes @ (np.concatenate(point) - self.origin)).reshape(self.value.shape)


@dataclass(frozen=True)
class Root:
    """A solution of the score equations, or the point of least score.

    Attributes:
        shares: The t of those equations.
        sizes: The parameters' natural sizes.
        jacobian: The equations' derivatives in (φ, η).
        free: The positions of the parameters that were solved for. A variance ratio of zero is held there.
        exists: Whether the scores are zero.
    """

    point: Point
    shares: Shares
    sizes: np.ndarray
    jacobian: np.ndarray
    free: np.ndarray
    exists: bool

    def distance(self, other: Point) -> float:
        """The largest difference of a parameter from it, in natural sizes."""
        return float(np.abs((np.concatenate(self.point) - np.concatenate(other)) / self.sizes).max(initial=0.0))


class ScoreEquations:
    """The scores less their expectations, as a function of (φ, η), for the ``shares`` of some estimator."""

    def __init__(self, model: QMLModel, bounds: Bounds, shares: Shares, near: Point) -> None:
        self.model = model
        self.shares = shares
        self._layout = layout = UncorrectedProfile(model).layout
        self._last: tuple[bytes, np.ndarray] | None = None
        self._count = model.filter.size
        delayed = np.full(self._count - layout.lag_count, np.inf)
        self.low = np.insert(host(bounds.low), layout.lag_count, -delayed)
        self.high = np.insert(host(bounds.high), layout.lag_count, delayed)

        # Rough sizes of the parameters and of their scores' standard deviations make the search free of units.
        fit = model.at(near.eta)
        squares = fit.squares(near.lags)
        natural = np.sqrt(squares / fit.gram.diagonal()[: self._count])
        self.sizes = np.r_[natural, host(bounds.high[layout.rho]), [1.0] * layout.has_ratio]
        self.score_sds = squares / np.sqrt(model.dimension) / self.sizes

    def with_shares(self, shares: Shares) -> ScoreEquations:
        """The same for another estimator."""
        other = copy.copy(self)
        other.shares = shares
        other._last = None
        return other

    def point(self, vector: np.ndarray) -> Point:
        """(φ, η) in its parts."""
        return Point(vector[: self._count], vector[self._count :])

    def __call__(self, vector: np.ndarray) -> np.ndarray:
        if self._last is None or self._last[0] != vector.tobytes():
            self._last = (vector.tobytes(), self._scores(self.point(vector)))
        return self._last[1]

    def _scores(self, point: Point) -> np.ndarray:
        filters = (self.model.filter.current, self.model.error)
        pairs = zip(point, filters, strict=True)
        if not all(is_admissible(values[: len(spatial.links)], spatial.matrices) for values, spatial in pairs):
            return np.full(len(self.sizes), np.inf)  # the solver steps back from here
        fit = self.model.at(point.eta)
        return fit.raw_scores(point.lags) - fit.recentring(point.lags, self.shares(point))

    def jacobian(self, vector: np.ndarray) -> np.ndarray:
        """The equations' derivatives."""
        return forward_jacobian(self, vector, _STEP * self.sizes, self(vector))

    def at(self, point: Point) -> Root:
        """The equations at a point that is known to solve them."""
        vector = np.concatenate(point)
        is_held = self._layout.has_ratio and vector[-1] == 0
        return Root(
            point, self.shares, self.sizes, self.jacobian(vector), np.arange(len(vector) - is_held), exists=True
        )

    def solve(self, start: Point) -> Root:
        """The root that Newton's method reaches from ``start``."""
        vector = np.concatenate(start)
        root = self._least_squares(vector, np.arange(len(vector)))
        if self._layout.has_ratio and not root.exists and root.point.eta[-1] < 1e-3:
            vector = np.concatenate(root.point)
            vector[-1] = 0.0
            return self._least_squares(vector, np.arange(len(vector) - 1))
        return root

    def solve_by_tangents(self, start: Point) -> Root:
        """The same where the shares are costly: with their tangent, which is taken anew until its error is
        negligible."""
        for _ in range(_MOST_TANGENTS):
            root = self.with_shares(Tangent.of(self.shares, start, self.sizes)).solve(start)
            distance = root.distance(start)
            if distance**2 * self.model.dimension**0.5 < _ROOT and distance * self._weakness(root) < _JACOBIAN_ERROR:
                return root
            start = root.point
        return replace(root, exists=False)

    def _weakness(self, root: Root) -> float:
        """By how much the Jacobian's inverse magnifies an error in the shares' slopes."""
        if not root.exists or not len(root.free):
            return 1.0
        scaled = root.jacobian * self.sizes / self.score_sds[:, None] / self.model.dimension**0.5
        return 1 / max(np.linalg.svd(scaled[np.ix_(root.free, root.free)], compute_uv=False)[-1], 1e-3)

    def _least_squares(self, start: np.ndarray, free: np.ndarray) -> Root:
        jacobians = {}

        def whole(values: np.ndarray) -> np.ndarray:
            vector = start.copy()
            vector[free] = values * self.sizes[free]
            return vector

        def scores(values: np.ndarray) -> np.ndarray:
            return (self(whole(values)) / self.score_sds)[free]

        def slopes(values: np.ndarray) -> np.ndarray:
            jacobians[values.tobytes()] = self.jacobian(whole(values))
            return (jacobians[values.tobytes()] * self.sizes / self.score_sds[:, None])[np.ix_(free, free)]

        if not len(free):
            return self.at(self.point(start))
        bounds = ((self.low / self.sizes)[free], (self.high / self.sizes)[free])
        first = np.clip((start / self.sizes)[free], *bounds)
        found = optimize.least_squares(
            scores, first, slopes, bounds, "dogbox", ftol=1e-6, xtol=1e-10, gtol=1e-6, max_nfev=100
        )
        point = self.point(whole(found.x))
        return Root(
            point, self.shares, self.sizes, jacobians[found.x.tobytes()], free, bool(np.abs(found.fun).max() < _ROOT)
        )
