"""What every error structure answers, and the product by which structures compose."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import scipy.sparse as sp
from torch import Tensor

from spatialpyro.linalg.operators.base import Operator
from spatialpyro.linalg.selected import sparse_product


class ErrorLag(NamedTuple):
    """One term of a filter I − Σ coefficient × operator, in the errors of one ``equation``."""

    equation: int
    operator: Operator
    coefficient: Tensor


class ErrorStructure(ABC):
    """A linear map C such that C u is standard normal. The errors' covariance is (C′C)⁻¹.

    Errors are (..., n, G), and the leading axes broadcast with those of the parameters. A structure of one equation
    also takes (n, k) matrices, column by column.

    Attributes:
        size: The number of parameters η that have a `slope`.
        periods: Over how many later periods of its unit a filter passes an error on.
        lags: Its terms, if it is a filter.
        is_sparse: Whether `to_sparse` is worth its memory.
    """

    size: int = 0
    periods: int = 0
    lags: Sequence[ErrorLag] = ()
    is_sparse: bool = True

    @abstractmethod
    def whiten(self, x: Tensor, transpose: bool = False) -> Tensor:
        """C x, or C′ x."""

    @abstractmethod
    def colour(self, x: Tensor, transpose: bool = False) -> Tensor:
        """C⁻¹ x, or C′⁻¹ x."""

    @abstractmethod
    def logdet(self) -> Tensor | float:
        """log|C|; −∞ where the parameters give no covariance."""

    @abstractmethod
    def to_sparse(self) -> Any:
        """C as a SciPy array, on the errors of one equation after another. The parameters must be no batch."""

    def slope(self, m: int, x: Tensor, transpose: bool = False) -> Tensor:
        """−∂C/∂η_m times x, or its transpose times x."""
        raise IndexError(f"{type(self).__name__} has {self.size} parameters with a slope.")

    def whiten_sparse(self, matrix: Any) -> Any:
        """C times a SciPy matrix."""
        return sparse_product(self.to_sparse(), matrix)

    def log_prob(self, errors: Tensor) -> Tensor:
        """The normal log density of (..., n, G) errors."""
        count = errors.shape[-2] * errors.shape[-1]
        squares = self.whiten(errors).square().sum((-2, -1))
        return self.logdet() - (squares + count * math.log(2 * math.pi)) / 2


class Product(ErrorStructure):
    """Structures that whiten one after another, on so many ``values`` of the errors. η joins theirs, in order."""

    def __init__(self, factors: Sequence[ErrorStructure], values: int) -> None:
        self.factors = tuple(factors)
        self.values = values
        self.size = sum(factor.size for factor in factors)
        self.periods = sum(factor.periods for factor in factors)
        self.is_sparse = all(factor.is_sparse for factor in factors)

    def whiten(self, x: Tensor, transpose: bool = False) -> Tensor:
        for factor in reversed(self.factors) if transpose else self.factors:
            x = factor.whiten(x, transpose)
        return x

    def colour(self, x: Tensor, transpose: bool = False) -> Tensor:
        for factor in self.factors if transpose else reversed(self.factors):
            x = factor.colour(x, transpose)
        return x

    def logdet(self) -> Tensor | float:
        return sum(factor.logdet() for factor in self.factors)

    def slope(self, m: int, x: Tensor, transpose: bool = False) -> Tensor:
        owners = [(factor, own) for factor in self.factors for own in range(factor.size)]
        owner, own = owners[m]
        for factor in reversed(self.factors) if transpose else self.factors:
            x = factor.slope(own, x, transpose) if factor is owner else factor.whiten(x, transpose)
        return x

    def whiten_sparse(self, matrix: Any) -> Any:
        return reduce(lambda whitened, factor: factor.whiten_sparse(whitened), self.factors, matrix)

    def to_sparse(self) -> Any:
        return self.whiten_sparse(sp.eye_array(self.values, format="csr"))
