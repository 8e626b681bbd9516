"""What each way of solving costs, to choose between them before any is run.

The unit is one multiply-add of a sparse product, about half a nanosecond. Costs come from sizes and never from a
clock, so the same problem always takes the same route. They are right to within a factor of about three.
"""

from __future__ import annotations

from collections.abc import Iterable

from spatialpyro.linalg.filters.factor import Pencil
from spatialpyro.linalg.operators.base import Block, DenseOperator
from spatialpyro.linalg.operators.groups import GroupOperator
from spatialpyro.linalg.operators.locality import Local

LARGE_ROWS = 10_000  # in all distinct periods; with fewer, no estimate rests on a series
SECOND = 2e9
CALL = 5e4  # the overhead of one operation on tensors

_DENSE = 0.1  # a multiply-add of a dense product


def product_cost(block: Block) -> float:
    """Of W x, for each column."""
    if isinstance(block, DenseOperator):
        return _DENSE * block.n**2
    return 3.0 * block.n + (6 * block.n if isinstance(block, GroupOperator) else block.to_sparse().nnz)


def _blocks(pencil: Pencil) -> Iterable[Block]:
    return (block for _, _, block in pencil.terms if block is not None)


def factor_cost(pencil: Pencil) -> float:
    """Of one real factorisation."""
    if pencil.is_dense:
        return 4 * CALL + _DENSE * pencil.size**3 / 2 + 10 * pencil.size**2
    equations = pencil.size // pencil.rows
    bandwidth = max(
        (Local.of(block).bandwidth for block in _blocks(pencil) if not isinstance(block, GroupOperator)), default=0
    )
    return 10 * CALL + 200 * sum(map(product_cost, _blocks(pencil))) + 40 * (equations * bandwidth) ** 3


def solve_cost(pencil: Pencil) -> float:
    """Of a solve with that factorisation, for each column."""
    return (
        2 * _DENSE * pencil.size**2 if pencil.is_dense else 20 * sum(map(product_cost, _blocks(pencil))) + pencil.size
    )


def term_cost(pencil: Pencil, columns: int) -> float:
    """Of one term of the Neumann series."""
    return (len(pencil.terms) + 1) * CALL + columns * (sum(map(product_cost, _blocks(pencil))) + 2 * pencil.size)


def eigen_cost(block: Block) -> float:
    """Of all eigenvalues and eigenvectors, and of a few products with them."""
    return 3.0 * block.n**3
