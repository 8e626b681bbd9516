"""One equation's likelihood, and the tests that follow from its fit."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from spatialpyro.arguments import checked
from spatialpyro.errors import OptionError, Unavailable, warn
from spatialpyro.formulas.sample.neighbours import Neighbours
from spatialpyro.formulas.syntax.parser import Product
from spatialpyro.formulas.terms import INTERCEPT
from spatialpyro.inference.statistics import Statistic
from spatialpyro.inference.streams import resolve_seed
from spatialpyro.linalg.operators.base import Operator
from spatialpyro.options import check_count
from spatialpyro.results import follow_ups
from spatialpyro.results.base import LikelihoodBasis
from spatialpyro.results.hypotheses import Restrictions, TestResult, wald
from spatialpyro.results.likelihood import Likelihoods, likelihood_ratio
from spatialpyro.results.nesting import require_nested
from spatialpyro.results.regression.fields import EquationFields


@checked
class EquationTests(EquationFields):
    """A part of `RegressionResults`."""

    def _require_likelihoods(self) -> Likelihoods:
        if isinstance(self._loglik, Unavailable):
            raise self._loglik.error()
        assert self._likelihoods is not None
        return self._likelihoods

    @property
    def aic(self) -> float:
        """2k − 2 log L, where k counts the coefficients and variances, but no effects that the likelihood is free
        of."""
        return 2 * self._require_likelihoods().reported.parameters - 2 * self.loglik

    @property
    def bic(self) -> float:
        """k log n − 2 log L, where n is less the effects that the likelihood is free of."""
        reported = self._require_likelihoods().reported
        return float(reported.parameters * np.log(reported.rows) - 2 * self.loglik)

    def _parameters(self) -> dict[Hashable, str]:
        """Everything that is estimated, by what it is, with its name."""
        found: dict[Hashable, str] = {
            (column.term.form, column.regressor.coding): column.name for column in self._specification.columns
        }
        if self._additive_effects:
            found[self._specification.vocabulary.form(Product(())), ()] = INTERCEPT
        found |= {("error", name): f"rho[{name}]" for name in self._errors}
        found |= {("effects", effect.name): f"effects of {effect.name}" for effect in self._effects}
        return found | {("variance", name): name for name in self.variances.index}

    def lr_test(self, restricted: EquationTests) -> TestResult:
        """The likelihood-ratio test of a ``restricted`` fit that is a special case of this one, on the same data.

        An error model is one of its Durbin model. A test of random effects allows for their variance's boundary.

        Args:
            restricted: The smaller model, fitted by QML.
        """
        if not isinstance(restricted, EquationTests):
            raise OptionError("lr_test takes another fit of SpatialRegression by QML.")
        own = self._require_likelihoods()
        other = restricted._require_likelihoods()
        has_common_factor = require_nested(self._fitted, restricted._fitted)
        estimated = self._parameters()
        kept = restricted._parameters()
        null = "a common factor" if has_common_factor else "the restricted model"
        if kept.keys() <= estimated.keys():
            null = ", ".join(f"{name} = 0" for parameter, name in estimated.items() if parameter not in kept)
        if self._clusters is not None or restricted._clusters is not None:
            warn("A likelihood ratio takes the errors as independent, and ignores the clusters. Use wald_test.")
        return likelihood_ratio(own, other, null, on_boundary=len(self.variances) > len(restricted.variances))

    def _check_test(self, null: str, jacobian: np.ndarray) -> None:
        if self._clusters is not None:
            self._clusters.warn_of_joint_test(null, jacobian)

    def bootstrap_test(self, restriction: str | Sequence[str], draws: int = 999, seed: int | None = 0) -> TestResult:
        """`wald_test` with a p-value from the wild cluster bootstrap, for a fit with few clusters.

        Args:
            restriction: As for `wald_test`. The bootstrap imposes it.
            draws: The number of bootstrap samples.
            seed: Of the clusters' signs.
        """
        check_count("draws", draws, least=19)
        clusters = self._require_clusters()
        restrictions = Restrictions(restriction, self.params.index, self._term_positions)
        gap, jacobian = restrictions.at(self.params.to_numpy())
        if untested := self._unidentified_test(restrictions.text, jacobian):
            return untested
        test = wald(restrictions.text, gap, self._restricted_covariance(jacobian))
        return replace(test, pvalue=clusters.bootstrap_pvalue(gap, jacobian, draws, resolve_seed(seed)))

    def _likelihood_basis(self) -> LikelihoodBasis | None:
        return self._likelihoods and LikelihoodBasis(self._y[:, None], self._likelihoods.reported.rows)

    def _later_tests(self) -> dict[str, Statistic]:
        if not self._error_is_admissible:
            return {}
        fitted = self._fitted
        wanted = self._follow_ups
        found: dict[str, Statistic] = {}
        if "dependence" in wanted or "signed dependence" in wanted:
            found |= follow_ups.dependence_test(fitted, self.resids, "signed dependence" in wanted)
        if self._structure.obstacle is not None:
            return found
        if "spatial" in wanted or "robust spatial" in wanted:
            found |= follow_ups.spatial_tests(fitted, self._matrices(), "robust spatial" in wanted)
        if "effects" in wanted:
            found |= follow_ups.effect_tests(fitted)
        if "hausman" in wanted:
            found |= follow_ups.hausman_test(fitted)
        if "durbin" in wanted:
            found |= follow_ups.durbin_tests(
                self._specification, fitted.form, fitted.estimate, fitted.covariance, self.degrees_of_freedom
            )
        return found

    def _matrices(self) -> dict[str, Operator]:
        """The model's weights among the sample's rows, but for any that links a row to itself."""
        specification = self._specification
        table = self._require_table()
        neighbours = Neighbours(table, specification.weights, dict(specification.coding.scales))
        rows = table.index.get_indexer(self._structure.index)
        matrices = {name: neighbours.operator(name, rows) for name in specification.weights}
        return {name: matrix for name, matrix in matrices.items() if np.abs(matrix.diagonal()).max() < 1e-12}
