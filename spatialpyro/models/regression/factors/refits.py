"""Each estimator's coefficients under one set of factors after another. ``first`` has those without any."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spatialpyro.inference.likelihood.refits import Refits
from spatialpyro.linalg.tensors import host
from spatialpyro.models.regression.gm_estimation import GMEstimation
from spatialpyro.models.regression.problem import Options, Regression
from spatialpyro.models.regression.qml_model import Roles, likelihood_form, qml_effects, qml_model


class MomentRefits:
    """Refits by instruments, or by least squares."""

    def __init__(self, regression: Regression, options: Options) -> None:
        is_plain = not regression.errors and not regression.is_random
        self._options = replace(options, bias_correction=True) if is_plain else options  # which converges faster
        self.first = self.refit(regression)

    def refit(self, regression: Regression) -> np.ndarray:
        fit = GMEstimation(regression, self._options).solve().fit
        return host(fit.coefficients)[: len(regression.equation.columns)]


class LikelihoodRefits:
    """Refits by QML. ``example`` is the regression with any factors."""

    def __init__(self, regression: Regression, example: Regression, options: Options) -> None:
        form = likelihood_form(regression)
        self._roles = Roles.of(example, form, options.bias_correction)
        self._refits = Refits(qml_model(regression, form, self._roles).to(options.device), options.recentring)
        self._order = self._roles.order(len(regression.equation.columns))
        self.first = self._refits.coefficients[self._order]

    def refit(self, regression: Regression) -> np.ndarray:
        self._refits.refit(qml_effects(regression, self._roles))
        return self._refits.coefficients[self._order]
