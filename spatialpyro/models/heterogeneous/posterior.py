"""Putting the labels back on the draws of the model with coefficients by unit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import fields

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from spatialpyro.errors import Unavailable
from spatialpyro.fitted.uncertainty import evenly_spaced
from spatialpyro.inference.heterogeneous.fit import CommonPart, UnitCovariance
from spatialpyro.linalg.tensors import eye, host, tensor
from spatialpyro.models.draws import Draws
from spatialpyro.report.labels import labelled
from spatialpyro.results.convergence import judged
from spatialpyro.results.heterogeneous import HeterogeneousResults
from spatialpyro.results.sampled.heterogeneous import HeterogeneousPosterior, UnitDraws

_NO_MAXIMUM = Unavailable("A Bayesian fit maximises no likelihood. Compare such fits by loo(), or use fit().")
_COVARIANCE_DRAWS = 1000
_OF_QML = ("Covariance", "Log-likelihood", "Identification")


def unit_posterior(
    by_qml: HeterogeneousResults, draws: Draws, is_free: Tensor, notes: Sequence[str]
) -> HeterogeneousPosterior:
    """The results of these draws. The same model's fit ``by_qml`` gives the data, the labels and the tests."""
    data = by_qml._data
    sites = dict(draws.sites)
    if "loading" in sites:
        sites["loading"] = _oriented(sites["loading"] * host(is_free))
    unit_draws = UnitDraws(sites, data, by_qml._order)
    others = [("population", "psi_mean"), ("population", "psi_sd")]
    others += [(unit, "scale") for unit in (["all"] if data.pooled else by_qml.variances.index)]
    index = labelled([*by_qml.params.index, *others], by_qml.params.index.names)
    convergence, doubts = judged(unit_draws.scalars(), index, draws.is_approximate)

    coefficients = unit_draws.coefficients()
    mean = coefficients.mean(0)
    kept = coefficients[evenly_spaced(len(coefficients), _COVARIANCE_DRAWS)]
    covariance = UnitCovariance(torch.zeros_like(mean), influence=(kept - mean).movedim(0, -1) / len(kept) ** 0.5)
    variances = unit_draws.flat("scale").square().mean(0).expand(len(mean))
    errors = data.y - mean[:, :1] * data.lag - (data.x @ mean[:, 1:, None])[..., 0]
    common = _common_part(unit_draws.flat("loading").mean(0), variances, errors) if data.factors else None
    residuals = errors if common is None else errors - common.values

    parts = {field.name: getattr(by_qml, field.name) for field in fields(by_qml)}
    parts |= {
        "title": "Bayesian heterogeneous spatial autoregression",
        "params": pd.Series(host(mean)[:, by_qml._order].ravel(), by_qml.params.index, name="mean"),
        "variances": pd.Series(host(variances).copy(), by_qml.variances.index, name="mean"),
        "facts": {name: fact for name, fact in by_qml.facts.items() if name not in _OF_QML}
        | {"Sampler": draws.sampler},
        "notes": (*notes, *doubts, *draws.notes),
        "on_bound": by_qml.on_bound & False,
        "resids": pd.Series(host(residuals).T.ravel(), by_qml.resids.index, name="residual"),
        "_loglik": _NO_MAXIMUM,
        "_common": common,
        "_unit_covariance": covariance,
        "_jackknifed": None,
    }
    return HeterogeneousPosterior(
        **parts,
        seed=draws.seed,
        is_approximate=draws.is_approximate,
        _convergence=convergence,
        _sites=sites,
        _diverging=draws.diverging,
    )


def _oriented(loadings: np.ndarray) -> np.ndarray:
    """Each draw rotated, which the likelihood cannot tell, to lie nearest the principal axes of all draws."""
    flat = np.concatenate(loadings)
    axes, sizes, _ = np.linalg.svd(np.hstack(list(flat[evenly_spaced(len(flat), 200)])), full_matrices=False)
    target = (axes * sizes)[:, : loadings.shape[-1]]
    target *= np.where(target.sum(0) < 0, -1, 1)
    left, _, right = np.linalg.svd(loadings.swapaxes(-1, -2) @ target)
    return loadings @ left @ right


def _common_part(loadings: Tensor, variances: Tensor, errors: Tensor) -> CommonPart:
    weighted = loadings / variances[:, None]
    uncertainty = torch.linalg.inv(eye(loadings.shape[1], loadings) + loadings.T @ weighted)
    return CommonPart(loadings, errors.T @ weighted @ uncertainty, tensor(host(uncertainty).diagonal()))
