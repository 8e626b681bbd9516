"""A system's whitened residuals. If the model is right they are independent standard normals in any draw."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from spatialpyro.fitted.structure import Coefficient, coefficients_of
from spatialpyro.formulas.design.design import Design
from spatialpyro.linalg.tensors import host, tensor
from spatialpyro.results.posterior.draws import SystemPosterior
from spatialpyro.structure.errors.model import Errors

_SPANNED = 1e-10  # the share of a column's squares that may be left of it


class Residuals(NamedTuple):
    """One equation in some draws: its (draws, n) ``whitened`` residuals, the ``errors`` that whiten them, and y*."""

    whitened: np.ndarray
    errors: Errors
    latent: np.ndarray


def residuals_in(posterior: SystemPosterior, numbers: np.ndarray) -> list[Residuals]:
    """For each equation, in some of the spaced draws."""
    form = posterior.structure.form
    parameters = tensor(posterior.flat("coef")[numbers])
    latent = posterior.latent(numbers)
    raw = form.residuals(parameters, tensor(latent))
    errors = posterior.errors(numbers, posterior.weights(numbers))
    by_equation = [errors.of(g) for g in range(form.spatial.equations)]
    return [
        Residuals(host(own.whiten(raw[..., g, None]))[..., 0], own, latent[..., g]) for g, own in enumerate(by_equation)
    ]


def orthonormal(columns: np.ndarray, squares: np.ndarray | None = None) -> np.ndarray:
    """T such that ``columns @ T`` is an orthonormal basis of what they span, beside their former ``squares``."""
    gram = columns.T @ columns
    sizes = np.sqrt(np.maximum(gram.diagonal() if squares is None else squares, 1e-300))
    values, vectors = np.linalg.eigh(gram / np.outer(sizes, sizes))
    is_kept = values > _SPANNED
    return vectors[:, is_kept] / np.sqrt(values[is_kept]) / sizes[:, None]


class CheckedEquation:
    """Equation ``number`` of a fit, with the residuals of a ``few`` draws, from which a test takes its direction."""

    def __init__(self, posterior: SystemPosterior, design: Design, number: int, few: np.ndarray) -> None:
        self.posterior = posterior
        self.design = design
        self.number = number
        self.few = few
        self.outcome = design.specification.outcomes[number]
        self.errors = posterior.typical_errors.of(number)
        self.coefficients = [entry for entry in coefficients_of(design) if entry.equation == number]
        self.exogenous = [
            entry for entry in self.coefficients if entry.column.is_regressor or entry.column.term.is_intercept
        ]

    def values(self, entries: list[Coefficient]) -> np.ndarray:
        """(n, entries)."""
        return np.column_stack([np.zeros((self.design.nobs, 0)), *(host(entry.values) for entry in entries)])

    def whiten(self, columns: np.ndarray) -> np.ndarray:
        """At the posterior mean."""
        return host(self.errors.whiten(tensor(columns))) if columns.size else columns

    def is_of_interest(self, entry: Coefficient) -> bool:
        """Whether it is no control, and no function of the period alone."""
        varies = entry.column.term.data_columns - {self.design.panel.time}
        return bool(varies) and not self.design.specification.is_control(entry.column)

    @cached_property
    def x(self) -> np.ndarray:
        """The ``exogenous`` columns, whitened."""
        return self.whiten(self.values(self.exogenous))

    @cached_property
    def influence(self) -> np.ndarray:
        """(n, exogenous): how each whitened residual moves their least-squares coefficients."""
        root = orthonormal(self.x)
        return self.x @ (root @ root.T)

    def sandwich_ratios(self, by_unit: bool) -> dict[int, float]:
        """By position: each regressor's robust or clustered standard error, over that under the model."""
        ratios = {}
        for entry, influence in zip(self.exogenous, self.influence.T, strict=True):
            if self.is_of_interest(entry):
                scores = self.few * influence
                scores = host(self.design.units.sums(tensor(scores.T))).T if by_unit else scores
                ratios[entry.position] = float(np.sqrt(np.square(scores).sum(1).mean() / (influence @ influence)))
        return ratios
