"""Whether one fitted equation is a special case of another. It is decided by their numbers, and not by names."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from spatialpyro.errors import OptionError
from spatialpyro.fitted.equation import FittedEquation
from spatialpyro.inference.linear import orthonormal
from spatialpyro.linalg.operators.base import Operator
from spatialpyro.linalg.tensors import host, tensor
from spatialpyro.results.likelihood import not_nested


def require_nested(full: FittedEquation, restricted: FittedEquation) -> bool:
    """Raise unless every model that ``restricted`` can be is one that ``full`` can be.

    Returns whether that takes a common factor, as it does for an error model inside a Durbin model.
    """
    if not np.array_equal(full.y, restricted.y):
        raise OptionError(
            "A likelihood-ratio test needs the same outcome and rows in both fits. Use subset= to match them."
        )
    if any(effect.is_unit for effect in full.effects) != any(effect.is_unit for effect in restricted.effects):
        raise OptionError(
            "A likelihood-ratio test needs the same fixed effects of units in both fits, since they change the data "
            "whose likelihood it is. diagnostics() has a test of fixed effects, and Hausman's test of random ones."
        )
    own, other = (np.ones(len(one.y)) if one.weights is None else one.weights for one in (full, restricted))
    if not np.allclose(own, other):
        raise not_nested("it has other row weights")
    if restricted.unit_variance is not None and full.unit_variance is None:
        raise not_nested("it has random effects, and this one has none")
    if not _spanned(full, _columns(restricted)):
        raise not_nested("it has regressors or effects that this one lacks, or the same names hold other values")
    if not _combine(_lag_products(full), _lag_products(restricted)):
        raise not_nested("it lags the outcome by other weights, whatever their name")
    if _combine(
        _products(full.whitening.spatial.filter.matrices, full),
        _products(restricted.whitening.spatial.filter.matrices, full),
    ):
        return False

    errors = restricted.whitening.spatial.filter.matrices
    has_boundary = full.form.boundary is not None
    if restricted.form.spillovers or has_boundary or not _combine(_lag_products(full), _products(errors, full)):
        raise not_nested("its spatial error has other weights, whatever their name")
    if not all(_spanned(full, matrix.apply_host(_columns(restricted))) for matrix in errors):
        raise not_nested("an error model needs the spatial lag of each of its regressors in the Durbin model")
    return True


def _columns(fitted: FittedEquation) -> np.ndarray:
    """The regressors, and an irregular combination of each set of dummies."""
    rng = np.random.default_rng(0)
    effects = [
        rng.standard_normal(len(effect.values))[effect.codes] * effect.grouping.values for effect in fitted.effects
    ]
    return np.column_stack([fitted.x, *effects])


def _spanned(fitted: FittedEquation, columns: np.ndarray) -> bool:
    within = fitted.absorber.residualise
    return _combine(host(within(tensor(fitted.x))), host(within(tensor(columns))), np.linalg.norm(columns, axis=0))


def _products(matrices: Sequence[Operator], fitted: FittedEquation) -> np.ndarray:
    """Each matrix times one irregular vector."""
    probe = np.random.default_rng(0).standard_normal(len(fitted.y))
    return np.reshape([matrix.apply_host(probe) for matrix in matrices], (-1, len(probe))).T


def _lag_products(fitted: FittedEquation) -> np.ndarray:
    return fitted.lags_of(np.random.default_rng(0).standard_normal(len(fitted.y)))


def _combine(given: np.ndarray, wanted: np.ndarray, sizes: np.ndarray | None = None) -> bool:
    """Whether each ``wanted`` column is a combination of the ``given`` ones."""
    basis = host(orthonormal(tensor(given)))
    rest = np.linalg.norm(wanted - basis @ (basis.T @ wanted), axis=0)
    return bool((rest <= 1e-7 * (np.linalg.norm(wanted, axis=0) if sizes is None else sizes)).all())
