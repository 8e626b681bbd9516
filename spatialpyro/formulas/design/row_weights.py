"""Row weights: a column or an expression w, such that a row's innovation has the variance σ²/w."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spatialpyro.errors import DataError, OptionError, muted, some
from spatialpyro.formulas.design.build import build_design
from spatialpyro.formulas.design.design import Design
from spatialpyro.formulas.syntax.parser import parse
from spatialpyro.linalg.tensors import host
from spatialpyro.tables.panel import Panel


@dataclass(frozen=True)
class RowWeights:
    """The ``text`` that gives them, and their ``values`` in the sample's rows."""

    text: str
    values: np.ndarray

    @classmethod
    def of(cls, text: str, design: Design) -> RowWeights:
        """In a design's rows, where all must be positive."""
        values = evaluated(text, design.panel)[0][design.rows]
        if not (values > 0).all():
            raise DataError(
                f"The row weights {text} are not positive for {some(design.index[~(values > 0)])}. Fill them in, or "
                "leave those rows out with subset=."
            )
        return cls(text, values)

    @property
    def scale(self) -> float:
        """Their mean."""
        return float(self.values.mean())

    @property
    def relative(self) -> np.ndarray:
        """The values with a mean of one, in which estimators work."""
        return self.values / self.scale


def evaluated(text: str, panel: Panel) -> tuple[np.ndarray, list[str]]:
    """The weights in all the panel's rows, with NaN where they are unknown, and the columns that they are made of."""
    if not isinstance(text, str):
        raise OptionError(
            f"row_weights takes a column's name or an expression, not a {type(text).__name__}. Put it in the table."
        )
    expression = f"`{text}`" if text in panel.frame.columns else f"I({text})"
    with muted():
        design = build_design([parse(f"{expression} ~ 1")], panel, None)
    values = np.full(panel.nobs, np.nan)
    values[design.rows] = host(design.equation.y)
    return values, sorted(design.specification.vocabulary.columns)
