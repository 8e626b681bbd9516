"""Two things that compiled code needs, and that numba cannot make from Python."""

from __future__ import annotations

import functools
from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, overload


def _call_at(typing: Any, address: Any, argument: Any) -> Any:
    """In compiled code, call the function at an `address_of`. It must return nothing."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        convention = context.call_conv
        kind = convention.get_function_type(types.none, [argument])
        function = builder.inttoptr(values[0], kind.as_pointer())
        status, _ = convention.call_function(builder, function, types.none, [argument], [values[1]])
        with builder.if_then(status.is_error, likely=False):
            convention.return_status_propagate(builder, status)
        return context.get_dummy_value()

    return types.none(address, argument), generate


call_at: Any = intrinsic(_call_at)


def polynomial(coefficients: tuple[float, ...], x: float) -> float:
    """From the highest power. Compiled, it has no loop, which would keep a loop around it from being vectorised."""
    return functools.reduce(lambda value, coefficient: value * x + coefficient, coefficients)


def _spelt_out(typing: Any, coefficients: Any, x: Any) -> Any:
    """By Estrin's scheme, which joins the terms in pairs. In Horner's, each product would wait for the one before."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        terms = cgutils.unpack_tuple(builder, values[0])[::-1]
        power = values[1]
        while len(terms) > 1:
            raised = [builder.fmul(term, power, flags=["contract"]) for term in terms[1::2]]
            pairs = [builder.fadd(high, low, flags=["contract"]) for high, low in zip(raised, terms[::2], strict=False)]
            terms = pairs + terms[2 * len(pairs) :]
            power = builder.fmul(power, power)
        return terms[0]

    return types.float64(coefficients, types.float64), generate


_spelt_out_polynomial: Any = intrinsic(_spelt_out)


@overload(polynomial, jit_options={"forceinline": True})
def _compiled_polynomial(coefficients, x):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
    return lambda coefficients, x: _spelt_out_polynomial(coefficients, x)
