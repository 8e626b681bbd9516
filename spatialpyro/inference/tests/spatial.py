"""Tests of a linear fit's residuals for spatial dependence."""

from __future__ import annotations

from torch import Tensor

from spatialpyro.errors import Unavailable
from spatialpyro.inference.linear import LinearFit
from spatialpyro.inference.moments.quadratic import Space
from spatialpyro.inference.statistics import Statistic, Verdict, chi_squared, standard_normal
from spatialpyro.linalg.operators.base import Operator
from spatialpyro.linalg.traces import products as traces


class SpatialTests:
    """Moran's I and, after OLS, the LM tests of Anselin, Bera, Florax and Yoon (1996).

    The residuals of ``fit`` lie in ``space``: within units under fixed effects, and clear of any period effects. Those
    shift the mean of e′We, so the scores are recentred. ``levels`` is the outcome before any transform.
    """

    def __init__(self, fit: LinearFit, operator: Operator, space: Space, levels: Tensor) -> None:
        self.fit = fit
        self.operator = operator
        self.space = space
        self.levels = levels[:, None]
        self.rows = space.dimension
        self.residuals = fit.residuals[:, None]
        self.variance = self.residuals.square().sum() / self.rows
        self.lagged = self._symmetric(self.residuals)

        # With S = (W + W′)/2 and Q the space's projection: tr(QS), and tr(QSQS).
        moved = space.base(self._symmetrised(space.removed))
        inside = space.removed.T @ moved
        self.trace = -inside.trace()
        self.squared_trace = self._base_squared_trace() - 2 * moved.square().sum() + inside.square().sum()
        self.score_variance = 2 * (self.squared_trace - self.trace.square() / self.rows)
        self.uncentred_score = (self.residuals * self.lagged).sum() / self.variance
        self.error_score = self.uncentred_score - self.trace

    def _symmetrised(self, x: Tensor) -> Tensor:
        return (self.operator @ x + self.operator.apply(x, transpose=True)) / 2

    def _symmetric(self, x: Tensor) -> Tensor:
        return self.space.project(self._symmetrised(x))

    def _base_squared_trace(self) -> float:
        units = self.space.units

        def compute() -> float:
            halves = [traces.symmetrised(self.operator)]
            return float((traces.plain_traces(halves) if units is None else traces.within_traces(halves, units))[0, 0])

        return self.operator.cached(("squared trace", units is None), compute)

    def verdicts(self) -> dict[str, Verdict]:
        """The tests by name."""
        if not self.score_variance > 1e-12 * self.squared_trace:
            return {"moran_z": Unavailable("the weights act on the residuals as a constant")}
        if not self.fit.is_ols:
            return {"moran_z": self._moran_after_2sls()}
        moran = self._moran_after_ols()
        return {"moran_z": moran} | (self._lagrange_multipliers() if isinstance(moran, Statistic) else {})

    def _moran_after_2sls(self) -> Verdict:
        """With the variance of Anselin and Kelejian (1997)."""
        from_estimation = (self.fit.influence @ (self.fit.z.T @ self.lagged)).square().sum() / self.variance
        return standard_normal(self.error_score / (self.score_variance + 4 * from_estimation).sqrt())

    def _moran_after_ols(self) -> Verdict:
        """With the exact moments under normality (Cliff and Ord 1981)."""
        basis = self.space.project(self.fit.basis)
        df = self.rows - basis.square().sum().round()
        moved = self._symmetric(basis)
        inside = basis.T @ moved
        mean = self.trace - inside.trace()
        second = self.squared_trace - 2 * moved.square().sum() + inside.square().sum()
        variance = 2 * (df * second - mean.square()) / (df**2 * (df + 2))
        if not variance > 1e-12 * self.squared_trace / df**2:
            return Unavailable("the weights act on the residuals as a constant")
        return standard_normal((self.uncentred_score / self.rows - mean / df) / variance.sqrt())

    def _lagrange_multipliers(self) -> dict[str, Verdict]:
        basis = self.fit.basis
        lag = self.space.project(self.operator @ self.levels)
        expected = lag - self.space.project(self.operator @ self.residuals)
        signal = (expected - basis @ (basis.T @ expected)).square().sum() / self.variance
        lag_score = (self.residuals * lag).sum() / self.variance - self.trace
        information = signal + self.score_variance
        of_error = self.error_score.square() / self.score_variance
        found: dict[str, Verdict] = {
            "lm_error": chi_squared(of_error, 1),
            "lm_lag": chi_squared(lag_score.square() / information, 1),
        }
        if signal < 1e-9 * self.squared_trace:
            reason = "without informative regressors, a lag and an error cannot be told apart"
            return found | {"robust_lm_lag": Unavailable(reason)}
        share = self.score_variance / information
        robust_error = (self.error_score - share * lag_score).square() / (self.score_variance * (1 - share))
        robust_lag = (lag_score - self.error_score).square() / signal
        return found | {
            "robust_lm_error": chi_squared(robust_error, 1),
            "robust_lm_lag": chi_squared(robust_lag, 1),
            "lm_sarma": chi_squared(robust_lag + of_error, 2),
        }
