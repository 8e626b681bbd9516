"""All that the package asks of numba."""

from spatialpyro.compiling.functions import (
    address_of,
    compact,
    compiled,
    compiled_for,
    inner,
    is_compiled,
    leaf,
    part,
    reduction,
)
from spatialpyro.compiling.helper import compiling_aside
from spatialpyro.compiling.intrinsics import call_at, polynomial
from spatialpyro.compiling.records import RecordType, constructor

__all__ = [
    "RecordType",
    "address_of",
    "call_at",
    "compact",
    "compiled",
    "compiled_for",
    "compiling_aside",
    "constructor",
    "inner",
    "is_compiled",
    "leaf",
    "part",
    "polynomial",
    "reduction",
]
