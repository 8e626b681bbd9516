"""The spatial Hausman-Taylor model of Baltagi, Egger and Kesina (2014)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd
import torch

from spatialpyro.arguments import checked
from spatialpyro.errors import (
    DataError,
    FormulaError,
    IdentificationError,
    OptionError,
    Unavailable,
    WeightsError,
    some,
    warn,
)
from spatialpyro.formulas.design.build import build_design
from spatialpyro.formulas.design.checks import (
    require_balanced,
    require_full_rank,
    require_repeated_units,
    require_varying_outcome,
    require_zero_diagonal,
)
from spatialpyro.formulas.design.design import Design
from spatialpyro.formulas.design.groupings import Grouping, effect_columns
from spatialpyro.formulas.design.redundant import without_redundant_levels
from spatialpyro.formulas.sample.neighbours import WeightsArgument
from spatialpyro.formulas.sample.selection import Subset
from spatialpyro.formulas.syntax.parser import parse
from spatialpyro.inference.covariance.estimators import Clustered, Robust
from spatialpyro.inference.covariance.linearised import Linearised
from spatialpyro.inference.covariance.wild import ClusterScores
from spatialpyro.inference.moments.hausman_taylor import Estimate, HausmanTaylor, HausmanTaylorData
from spatialpyro.inference.statistics import Statistic, Verdict, breusch_pagan, first_stage
from spatialpyro.inference.tests.panel import PanelRows
from spatialpyro.linalg.panel import commutes
from spatialpyro.linalg.rank import independent
from spatialpyro.linalg.tensors import CPU, host, moved, resolve_device
from spatialpyro.models.checks.clusters import cluster_facts, counted_clusters, few_clusters_warning
from spatialpyro.models.checks.errors import ErrorChecks
from spatialpyro.models.equation import EquationFit, dependence_follow_up, equation_results, error_matrices
from spatialpyro.models.regression.covariance import Covariance, few_groups_warnings
from spatialpyro.models.warnings import (
    TEST_LEVEL,
    WEAK_F,
    dynamics_warning,
    negative_variance_warning,
    rho_warnings,
    unknown_error_warning,
)
from spatialpyro.options import as_list, check_choice
from spatialpyro.results.regression.results import RegressionResults
from spatialpyro.tables.panel import Panel

_TITLES = {"ht": "Hausman-Taylor", "fixed": "fixed effects", "random": "random effects"}
_INSTRUMENTS = {"ht": "Hausman-Taylor", "am": "Amemiya-MaCurdy", "bms": "Breusch-Mizon-Schmidt"}


@checked
class SpatialHausmanTaylor:
    """y = Xβ + Zθ + u, with u = Σ ρ_m W_m u + μ + ν, where some terms are correlated with the unit effect μ.

    X varies over time and Z does not; the model finds out which is which. Unlike fixed effects it estimates θ, using
    the unit means of the uncorrelated X as instruments for the correlated Z.

    Args:
        formula: Contextual effects enter as ``W(x)``; ``spp.translog`` writes squares and cross-products.
        panel: A balanced panel.
        weights: One constant matrix, named ``W``; a dict of them by name; or None.
        correlated: The terms correlated with μ. Their lags, squares and interactions count as correlated too.
        error: The name of the spatial error's matrix, a list of names, or None.

    Attributes:
        classes: For each term, whether it is ``time_varying`` and ``correlated``.

    Example:
        >>> data = spp.simulate.hausman_taylor(units=200, rho=0.4, seed=0)
        >>> fit = spp.SpatialHausmanTaylor(data.formula, data.panel, data.weights, **data.options).fit()
        >>> bool(((fit.params - data.truth).abs() < 3 * fit.std_errors).all())
        True
    """

    def __init__(
        self,
        formula: str,
        panel: Panel,
        weights: WeightsArgument = None,
        *,
        correlated: str | Sequence[str],
        error: str | Sequence[str] | None = "W",
        neighbours: Literal["all", "sample"] = "all",
        subset: Subset = None,
    ) -> None:
        self._errors = error_matrices(error)
        if self._errors and weights is None:
            raise OptionError("A spatial error needs weights. Pass them, or use error=None.")
        design = build_design(
            [parse(formula)], panel, weights, errors=self._errors, neighbours=neighbours, subset=subset
        )
        design = without_redundant_levels(design)
        _check_design(design, self._errors)
        equation = design.equation
        is_varying = design.units.within(equation.x).norm(dim=0) > 1e-10 * equation.x.norm(dim=0)
        is_correlated = design.specification.built_from(as_list(correlated), "correlated", through_time=True)
        self.classes = pd.DataFrame({"time_varying": is_varying.tolist(), "correlated": is_correlated}, equation.names)
        self._design = design
        self._notes = dynamics_warning(design) + unknown_error_warning(design, self._errors, uses_boundary=False)
        self._check_identification()

    def _members(self, **wanted: bool) -> list[int]:
        """The positions of the terms whose ``time_varying`` and ``correlated`` are as given."""
        matches = (self.classes[list(wanted)] == pd.Series(wanted)).all(axis=1)
        return np.flatnonzero(matches).tolist()

    def _check_identification(self) -> None:
        equation = self._design.equation
        units = self._design.units
        varying = equation.select(self._members(time_varying=True))
        if not varying.columns:
            raise IdentificationError("Hausman-Taylor needs at least one term that varies over time. Add one.")
        require_full_rank(units.within(varying.x), varying.names, " within units")
        own_instruments = self._members(time_varying=False, correlated=False)
        needed = self._members(time_varying=False, correlated=True)
        clean = equation.x[:, own_instruments + self._members(time_varying=True, correlated=False)]
        available = len(independent(units.means(clean), clean.norm(dim=0))) - len(own_instruments)
        if available < len(needed):
            raise IdentificationError(
                f"The {len(needed)} correlated time-invariant terms ({some(equation.names[j] for j in needed)}) need "
                f"as many uncorrelated time-varying ones, but there are {available}; time dummies do not count. Add "
                "such terms, list fewer in correlated=, or use fixed effects."
            )

    def __repr__(self) -> str:
        return f"<SpatialHausmanTaylor: {self._design.equation.formula.parsed.text}, {self._design.nobs:,} rows>"

    def fit(
        self,
        heteroskedastic: bool = False,
        instruments: Literal["ht", "am", "bms"] = "ht",
        *,
        estimator: Literal["ht", "fixed", "random"] = "ht",
        cov: Literal["cluster"] | None = None,
        cluster: str | Sequence[str] | None = None,
        bias_correction: bool = True,
        device: str = "cpu",
    ) -> RegressionResults:
        """Estimate, and test random effects (``hausman``) and Hausman-Taylor (``hausman_taylor``) against
        fixed effects.

        Args:
            heteroskedastic: Let the variance of ν differ in any way. It needs three periods.
            instruments: ``"am"`` adds each period's uncorrelated X; ``"bms"`` each period's deviation of every X.
            estimator: ``"fixed"`` and ``"random"`` are the spatial estimators that the paper compares with.
            cov: ``"cluster"`` lets the errors persist, and the unit effects' variance differ.
            cluster: The column of groups, or two; by default the unit. It implies ``cov="cluster"``.
            bias_correction: Recentre the moments of ρ for any period dummies. False gives the paper's estimator.
        """
        check_choice("heteroskedastic", heteroskedastic, (False, True))
        check_choice("instruments", instruments, list(_INSTRUMENTS))
        check_choice("estimator", estimator, list(_TITLES))
        check_choice("bias_correction", bias_correction, (True, False))
        check_choice("cov", cov, ("cluster", None))
        design = self._design
        if heteroskedastic and design.periods < 3:
            raise DataError("heteroskedastic=True needs at least three periods. Add one, or use heteroskedastic=False.")
        placement = resolve_device(device)
        chosen = Covariance("cluster" if cov or cluster is not None else "unadjusted", cluster)
        clusters = chosen.estimator(design, placement)
        all_three = HausmanTaylor(self._data(placement, bias_correction), heteroskedastic, instruments, clusters)
        estimate = all_three.hausman_taylor if estimator == "ht" else getattr(all_three, estimator)
        found = estimate.components
        notes = [*self._notes, *negative_variance_warning(float(found.unit))]
        notes += rho_warnings(self._errors, all_three.data.operators, found.rho, bool(found.solution.converged))
        tests = self._tests(all_three)
        if estimator == "ht":
            stages = self._first_stages(all_three)
            tests |= {f"first_stage_f[{name}]": stage for name, stage in stages.items()}
            constant = self.classes.index[self._members(time_varying=False, correlated=True)]
            notes += _instrument_warnings({name: stages[name] for name in constant}, tests["hausman_taylor"])
        variances = {"error": float(found.within)}
        if estimator != "fixed":
            variances["unit"] = max(float(found.unit), 0.0)
        covariance = all_three.covariance(estimate, notes)
        facts = self._facts(heteroskedastic, instruments)
        if clusters is not None:
            facts["Covariance"] = chosen.describe(design, clusters)
            notes += few_groups_warnings(clusters)
        fit = EquationFit(
            title=f"Spatial {_TITLES[estimator]}" if self._errors else _TITLES[estimator].capitalize(),
            estimate=torch.cat([estimate.final.coefficients, found.rho]),
            covariance=covariance,
            variances=variances,
            facts=facts,
            notes=notes,
            tests=tests,
            likelihoods=Unavailable("This estimator has no likelihood."),
        )
        groupings = [Grouping.of(design, [design.panel.unit])] if estimator == "fixed" else []
        design = design.select(estimate.columns)
        return equation_results(design, self._errors, groupings, _with_checks(design, estimate, clusters, fit))

    def _data(self, device: torch.device, bias_correction: bool) -> HausmanTaylorData:
        design = self._design
        terms = design.equation.x.to(device)
        dummies = effect_columns(design, has_constant=False) if bias_correction else []
        return HausmanTaylorData(
            y=design.equation.y.to(device),
            a=terms,
            varying=self._members(time_varying=True),
            clean=self._members(correlated=False),
            operators=[design.operators[name] for name in self._errors],
            units=design.units.to(device),
            effects=terms[:, dummies] if dummies else None,
        )

    def _facts(self, heteroskedastic: bool, instruments: str) -> dict[str, str]:
        facts = {
            "Errors": "heteroskedastic" if heteroskedastic else "homoskedastic",
            "Instruments": _INSTRUMENTS[instruments],
        }
        for is_varying, in_time in ((True, "Time-varying"), (False, "Time-invariant")):
            for is_correlated, with_effects in ((False, "uncorrelated"), (True, "correlated")):
                members = self._members(time_varying=is_varying, correlated=is_correlated)
                facts[f"{in_time}, {with_effects}"] = ", ".join(self.classes.index[members]) or "none"
        return facts

    def _tests(self, all_three: HausmanTaylor) -> dict[str, Verdict]:
        data = all_three.data
        tests = all_three.tests()
        tests["breusch_pagan"] = breusch_pagan(all_three.fixed.final.residuals, data.a, data.units)
        return tests

    def _first_stages(self, all_three: HausmanTaylor) -> dict[str, Verdict]:
        """The F test of the instruments, for each correlated term."""
        data = all_three.data
        base = all_three.hausman_taylor
        varying = self._members(time_varying=True, correlated=True)
        stages = first_stage(base.final.z[:, varying], base.final.z[:, data.clean], base.final.basis, 0)

        # A time-invariant term has one value per unit, so its first stage has N rows and not NT.
        constant = self._members(time_varying=False, correlated=True)
        means = data.units.means(base.filtered_terms)
        included = means[:, self._members(time_varying=False, correlated=False)]
        stages += first_stage(means[:, constant], included, all_three.between_basis(base.filtered_terms), 0)
        names = self.classes.index[varying + constant]
        return dict(zip(names, stages, strict=True))


def _with_checks(design: Design, estimate: Estimate, estimator: Robust | None, fit: EquationFit) -> EquationFit:
    """The fit with the tests of its errors, and with the warnings that follow."""
    count = len(estimate.columns)
    variances = fit.covariance.diagonal()[:count]
    columns = estimate.filtered_terms[:, estimate.columns]
    linearised = moved(Linearised(estimate.errors[:, 0], estimate.influence, columns, variances), CPU)
    dummies = effect_columns(design, has_constant="unit" not in fit.variances)
    terms = [j for j in design.equation.formula.where(lambda term: not term.is_intercept) if j not in dummies]
    rows = PanelRows(design.units, design.previous_rows(), [torch.ones_like(design.equation.y)])
    checks = ErrorChecks(design, linearised, host(fit.estimate)[:count], host(variances.sqrt()), terms, rows, True)

    cure = "Compare the time-varying terms with SpatialRegression, with effects='twoway' and factors=1."
    notes = checks.common_factor(None, range(count), None, cure)
    facts = dict(fit.facts)
    clusters = counted_clusters(estimator, linearised, None)
    if clusters is None:
        notes += checks.standard_errors('Use cov="cluster".')
    else:
        if isinstance(estimator, Clustered):
            scores = ClusterScores.of_linear(
                estimate.influence, columns, estimate.errors[:, 0], estimator.groups, count
            )
            clusters = replace(clusters, scores=scores)
        facts |= cluster_facts(clusters, terms)
        notes += few_clusters_warning(design, clusters, leaves_out=False)
    return replace(
        fit,
        facts=facts,
        notes=[*fit.notes, *notes],
        tests={**fit.tests, **checks.tests()},
        follow_ups=dependence_follow_up(design, has_period_effects=bool(dummies)),
        clusters=clusters,
    )


def _check_design(design: Design, errors: Sequence[str]) -> None:
    equation = design.equation
    require_repeated_units(design, "Hausman-Taylor", "Use SpatialRegression.")
    require_balanced(design, "Hausman-Taylor")
    require_varying_outcome(design, within=True)
    if endogenous := [column.name for column in equation.columns if column.term.is_endogenous]:
        raise FormulaError(
            f"Hausman-Taylor takes no current outcome on the right, as in {some(endogenous)}. Use SpatialRegression."
        )
    if changing := [name for name, matrix in design.operators.items() if not commutes([matrix], design.units)]:
        raise WeightsError(
            f"Weights {some(changing)} change by period, and Hausman-Taylor needs constant ones. Build them from "
            "one period's data, or use SpatialRegression with effects='random'."
        )
    require_zero_diagonal(design, errors, "error")
    require_full_rank(equation.x, equation.names)


def _instrument_warnings(first_stages: Mapping[str, Verdict], against_fixed: Verdict) -> list[str]:
    weak = [name for name, stage in first_stages.items() if isinstance(stage, Statistic) and stage.statistic < WEAK_F]
    notes = []
    if weak:
        notes.append(
            f"The instruments of {some(weak)} are weak (F < {WEAK_F:g}), so their intervals may mislead. Add "
            "uncorrelated time-varying terms whose means predict them."
        )
    if isinstance(against_fixed, Statistic) and against_fixed.pvalue < TEST_LEVEL:
        notes.append(
            f"The over-identification test against fixed effects rejects (p = {against_fixed.pvalue:.2g}): some terms "
            "that are taken as uncorrelated are not. List more in correlated=, or use estimator='fixed'."
        )
    return [warn(note) for note in notes]
