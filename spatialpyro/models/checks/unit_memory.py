"""Whether the errors of a model with coefficients by unit have memory, and whether that matters."""

from __future__ import annotations

from torch import Tensor

from spatialpyro.errors import warn
from spatialpyro.formulas.design.design import Design
from spatialpyro.inference.covariance.estimators import default_lags
from spatialpyro.inference.covariance.linearised import Linearised
from spatialpyro.inference.heterogeneous.fit import Fit
from spatialpyro.inference.statistics import Statistic, Verdict
from spatialpyro.inference.tests.panel import Omission, PanelRows, serial_correlation
from spatialpyro.models.checks.errors import LEVEL, NOTICEABLE
from spatialpyro.models.warnings import further_lag


def memory_test(fit: Fit, design: Design) -> Verdict:
    """Of the standardised residuals. Each unit's own terms count as its effects."""

    def by_row(values: Tensor) -> Tensor:
        return values.transpose(0, 1).flatten(0, 1).cpu()

    residuals = by_row(fit.residuals / fit.variances[:, None].sqrt())
    nothing = residuals.new_zeros((len(residuals), 0))
    rows = PanelRows(design.units, design.previous_rows(), by_row(fit.data.x).unbind(1))
    found = serial_correlation(Linearised.of_one_variance(residuals, nothing, nothing, 1.0), rows, is_plain=False)
    return found.test if isinstance(found, Omission) else found


def memory_warning(fit: Fit, design: Design, test: Verdict, names: list[str]) -> list[str]:
    """Warn if the standard errors of Newey and West (1987) are larger, for any of the (ψ, β) with these ``names``."""
    if not isinstance(test, Statistic) or test.pvalue >= LEVEL:
        return []
    influence = fit.covariance(robust=True).influence
    assert influence is not None
    lags = default_lags(fit.periods)
    products = [
        (influence[..., lag:] * influence[..., :-lag]).sum(-1) * (1 - lag / (lags + 1)) for lag in range(1, lags + 1)
    ]
    ratios = (1 + 2 * sum(products) / influence.square().sum(-1)).sqrt().median(0).values
    j = int(ratios.argmax())
    if ratios[j] <= NOTICEABLE:
        return []
    message = (
        f"The errors are serially correlated, so a unit's own standard error of {names[j]} should typically be "
        f"{ratios[j]:.1f} times as large. The mean group allows for that. Add the lag {further_lag(design)}."
    )
    return [warn(message)]
