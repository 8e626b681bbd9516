"""A fit's likelihood, and the test of one fit against another."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from scipy import stats

from spatialpyro.errors import OptionError
from spatialpyro.results.hypotheses import TestResult


class LikelihoodValue(NamedTuple):
    """A maximum, the ``parameters`` that were free, and the ``rows`` whose density it is."""

    value: float
    parameters: int
    rows: int


class Likelihoods(NamedTuple):
    """The ``reported`` likelihood, and the ``uncorrected`` one, which counts period and absorbed effects as parameters.

    They differ where the corrected estimator has a likelihood of its own. ``is_corrected`` says that the estimates are
    not the uncorrected likelihood's.
    """

    reported: LikelihoodValue
    uncorrected: LikelihoodValue
    is_corrected: bool

    def record(self) -> dict[str, Any]:
        """For a file."""
        values = {"reported": self.reported._asdict(), "uncorrected": self.uncorrected._asdict()}
        return values | {"is_corrected": self.is_corrected}

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> Likelihoods:
        """The inverse of `record`."""
        return cls(
            LikelihoodValue(**record["reported"]), LikelihoodValue(**record["uncorrected"]), record["is_corrected"]
        )


def likelihood_ratio(full: Likelihoods, restricted: Likelihoods, null: str, on_boundary: bool) -> TestResult:
    """Likelihoods of different rows cannot be compared, so such fits are compared by their uncorrected ones."""
    larger = full.reported
    smaller = restricted.reported
    if larger.rows != smaller.rows:
        larger = full.uncorrected
        smaller = restricted.uncorrected
    if any(fit.is_corrected and used == fit.uncorrected for fit, used in ((full, larger), (restricted, smaller))):
        null += ", by the uncorrected likelihoods"
    gain = 2 * (larger.value - smaller.value)
    df = larger.parameters - smaller.parameters
    if df <= 0:
        raise not_nested("it has as many parameters")
    if gain < -1e-5:
        raise not_nested("its likelihood is higher, so this fit's search may have stopped at a lesser peak")
    test = TestResult.chi_squared(null, max(gain, 0.0), df)
    if not on_boundary:
        return test
    # A variance of zero is on its boundary, so the statistic mixes χ²(df) and χ²(df − 1) equally.
    fewer = stats.chi2.sf(test.statistic, df - 1) if df > 1 else float(test.statistic == 0)
    return TestResult(null, test.statistic, df, float(test.pvalue + fewer) / 2)


def not_nested(reason: str) -> OptionError:
    """The error for a restricted fit that is none."""
    return OptionError(
        f"The restricted fit is not nested in this one: {reason}. Swap them, or compare their aic or bic."
    )
