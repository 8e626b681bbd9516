"""Elementary functions without calls or branches, so that the compiler vectorises a loop over them."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from spatialpyro.compiling import inner, polynomial

_ROUNDER = 1.5 * 2.0**52  # adding it rounds to a whole number, which then stands in the lowest bits
_LOG_2_HIGH = 0.6931471803691238  # its multiples are exact
_LOG_2_LOW = 1.9082149292705877e-10
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_WHOLE_BITS = int(np.float64(2.0**52).view(np.int64))  # or-ed to a small whole number, they make it a float
_ONE_BITS = int(np.float64(1.0).view(np.int64))
_GOLDEN = 0x9E3779B97F4A7C15
_LOG = tuple(2 / k for k in range(21, 0, -2))
_EXP = tuple(1 / math.factorial(k) for k in range(12, -1, -1))


class _Fit(NamedTuple):
    """A polynomial in (x − ``middle``) × ``scale``, which runs from −1 to 1."""

    middle: float
    scale: float
    coefficients: tuple[float, ...]


def _fitted(function: Callable[[Any], Any], low: float, high: float, degree: int) -> _Fit:
    middle = (low + high) / 2
    half = (high - low) / 2
    series = chebyshev.chebinterpolate(lambda x: function(middle + half * x), degree)
    return _Fit(middle, 1 / half, tuple(chebyshev.cheb2poly(series)[::-1].tolist()))


# With t = 4/(4 + a): Φ(−a) exp(a²/2)/t. With r = √(−2 log p): −Φ⁻¹(p)/r, in u = 1/√r. Both are good to 10⁻¹².
_TAIL = _fitted(lambda t: special.erfcx((4 / t - 4) / math.sqrt(2)) / 2 / t, 0.09, 1.0, 20)
_QUANTILE = _fitted(lambda u: -special.ndtri_exp(-(u**-4) / 2) * u**2, 0.163, 0.922, 22)


@inner
def exp(x: float) -> float:
    """To about two units in the last place. Beyond ±700 it stays at its value there."""
    x = min(max(x, -700.0), 700.0)
    shifted = x * (1 / math.log(2)) + _ROUNDER
    twos = shifted - _ROUNDER
    power = np.int64((np.float64(shifted).view(np.int64) + 1023) << 52).view(np.float64)
    return power * polynomial(_EXP, x - twos * _LOG_2_HIGH - twos * _LOG_2_LOW)


@inner
def log(x: float) -> float:
    """Of a positive normal number, to about two units in the last place."""
    biased = (np.float64(x).view(np.int64) + (_ONE_BITS - _ROOT_HALF_BITS)) >> 52
    twos = np.int64(biased | _WHOLE_BITS).view(np.float64) - (2.0**52 + 1023)
    rest = np.int64(np.float64(x).view(np.int64) - (biased << 52) + _ONE_BITS).view(np.float64)
    ratio = (rest - 1) / (rest + 1)
    return twos * math.log(2) + ratio * polynomial(_LOG, ratio * ratio)


@inner
def normal_cdf(x: float) -> float:
    """Φ, with its relative accuracy down to −37."""
    size = min(abs(x), 40.0)
    t = 4 / (4 + size)
    tail = t * polynomial(_TAIL.coefficients, (t - _TAIL.middle) * _TAIL.scale) * exp(-size * size / 2)
    return tail if x < 0 else 1 - tail


@inner
def tail_radius(p: float) -> float:
    """The r of the nearer tail, down to 10⁻³⁰⁰. It is negative in the lower one."""
    radius = math.sqrt(-2 * log(max(min(p, 1 - p), 1e-300)))
    return -radius if p < 0.5 else radius


@inner
def quantile_at(radius: float) -> float:
    """Φ⁻¹(p), from its `tail_radius`. In a loop each, the two are short enough for the processor to overlap values."""
    u = 1 / math.sqrt(abs(radius))
    return radius * polynomial(_QUANTILE.coefficients, (u - _QUANTILE.middle) * _QUANTILE.scale)


@inner
def uniform(seed: int, number: int) -> float:
    """A stream's draw with this number, strictly between 0 and 1: SplitMix64 (Steele, Lea and Flood 2014)."""
    bits = np.uint64(seed) + np.uint64(number) * np.uint64(_GOLDEN)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    bits = bits ^ (bits >> np.uint64(31))
    return np.uint64((bits >> np.uint64(12)) | np.uint64(_ONE_BITS)).view(np.float64) - (1 - 2.0**-53)
