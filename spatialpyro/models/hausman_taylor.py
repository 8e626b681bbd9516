"""The spatial Hausman-Taylor model of Baltagi, Egger and Kesina (2014)."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

import pandas as pd
import torch

from spatialpyro.data.checks import require_balanced, require_full_rank, require_repeated_units, require_zero_diagonal
from spatialpyro.data.design import build_design
from spatialpyro.data.instruments import as_list, built_from
from spatialpyro.data.panel import Panel
from spatialpyro.data.sample import WeightsArgument
from spatialpyro.data.syntax import parse
from spatialpyro.errors import (
    DataError,
    FormulaError,
    IdentificationError,
    OptionError,
    WeightsError,
    check_choice,
    some,
)
from spatialpyro.inference import diagnostics
from spatialpyro.inference.diagnostics import Outcome
from spatialpyro.inference.gm import commutes
from spatialpyro.inference.hausman_taylor import HausmanTaylor
from spatialpyro.linalg.rank import independent
from spatialpyro.linalg.tensors import resolve_device
from spatialpyro.models.equation import (
    dynamics_warning,
    error_matrices,
    negative_variance_warning,
    require_varying_outcome,
    result_fields,
    rho_warnings,
)
from spatialpyro.results.regression import RegressionResults

_TITLES = {"ht": "Hausman-Taylor", "fixed": "fixed effects", "random": "random effects"}
_INSTRUMENTS = {"ht": "Hausman-Taylor", "am": "Amemiya-MaCurdy", "bms": "Breusch-Mizon-Schmidt"}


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
    ) -> None:
        self._errors = error_matrices(error)
        if self._errors and weights is None:
            raise OptionError("A spatial error needs weights. Pass them, or use error=None.")
        design = self._design = build_design([parse(formula)], panel, weights, also_used=self._errors)
        equation = design.equations[0]
        require_repeated_units(design, "Hausman-Taylor", "Use SpatialRegression.")
        require_balanced(design, "Hausman-Taylor")
        require_varying_outcome(design, equation, within=True)
        if endogenous := [column.name for column in equation.columns if column.endogenous]:
            raise FormulaError(
                "Hausman-Taylor takes no current outcome on the right, as in "
                f"{some(endogenous)}. Use SpatialRegression."
            )
        if changing := [name for name, W in design.operators.items() if not commutes([W], design.units)]:
            raise WeightsError(
                f"Weights {some(changing)} change by period, and Hausman-Taylor needs constant ones. Build them from "
                "one period's data, or use SpatialRegression with effects='random'."
            )
        require_zero_diagonal(design, self._errors, "error")
        require_full_rank(equation.x, equation.names)
        self._notes = dynamics_warning(equation.names, [equation.outcome])
        varying = (design.units.within(equation.x).norm(dim=0) > 1e-10 * equation.x.norm(dim=0)).tolist()
        flagged = built_from(equation, as_list(correlated), "correlated", through_time=True)
        self.classes = pd.DataFrame({"time_varying": varying, "correlated": flagged}, equation.names)
        self._check_identification()

    def _members(self, varying: bool, correlated: bool) -> list[int]:
        return [
            j for j, pair in enumerate(self.classes.itertuples(index=False)) if tuple(pair) == (varying, correlated)
        ]

    def _check_identification(self) -> None:
        equation = self._design.equations[0]
        units = self._design.units
        varying = equation.select(sorted(self._members(True, False) + self._members(True, True)))
        if not varying.columns:
            raise IdentificationError("Hausman-Taylor needs at least one term that varies over time. Add one.")
        require_full_rank(units.within(varying.x), varying.names, " within units")
        fixed = self._members(False, False)
        needed = self._members(False, True)
        clean = equation.x[:, fixed + self._members(True, False)]
        available = len(independent(units.means(clean), clean.norm(dim=0))) - len(fixed)
        if available < len(needed):
            raise IdentificationError(
                f"The {len(needed)} correlated time-invariant terms "
                f"({some(equation.names[j] for j in needed)}) need as "
                f"many uncorrelated time-varying ones, but there are {available}; time dummies do not count. Add such "
                "terms, list fewer in correlated=, or use fixed effects."
            )

    def __repr__(self) -> str:
        return f"<SpatialHausmanTaylor: {self._design.equations[0].parsed.text}, {self._design.nobs:,} rows>"

    def fit(
        self,
        heteroskedastic: bool = False,
        instruments: Literal["ht", "am", "bms"] = "ht",
        *,
        estimator: Literal["ht", "fixed", "random"] = "ht",
        device: str = "cpu",
    ) -> RegressionResults:
        """Estimate, and test random effects (``hausman``) and Hausman-Taylor (``hausman_taylor``) against
        fixed effects.

        Args:
            heteroskedastic: Let the variance of ν differ in any way. It needs three periods.
            instruments: ``"am"`` adds each period's uncorrelated X; ``"bms"`` each period's deviation of every X.
            estimator: ``"fixed"`` and ``"random"`` are the spatial estimators that the paper compares with.
            device: ``"cpu"`` or ``"cuda"``.
        """
        check_choice("heteroskedastic", heteroskedastic, (False, True))
        check_choice("instruments", instruments, list(_INSTRUMENTS))
        check_choice("estimator", estimator, list(_TITLES))
        design = self._design
        equation = self._design.equations[0]
        place = resolve_device(device)
        if heteroskedastic and design.periods < 3:
            raise DataError("heteroskedastic=True needs at least three periods. Add one, or use heteroskedastic=False.")
        operators = [design.operators[name] for name in self._errors]
        varying, correlated = (self.classes[name].tolist() for name in self.classes)
        all_three = HausmanTaylor(
            equation.y.to(place),
            equation.x.to(place),
            varying,
            correlated,
            operators,
            design.units.to(place),
            heteroskedastic,
            instruments,
        )
        estimate = getattr(all_three, "hausman_taylor" if estimator == "ht" else estimator)
        found = estimate.components
        notes = [*self._notes, *negative_variance_warning(float(found.unit))]
        notes += rho_warnings(self._errors, operators, found.rho, bool(found.solution.converged))
        facts = {
            "Errors": "heteroskedastic" if heteroskedastic else "homoskedastic",
            "Instruments": _INSTRUMENTS[instruments],
        }
        for is_varying in (True, False):
            for is_correlated in (False, True):
                name = f"Time-{'varying' if is_varying else 'invariant'}, {'' if is_correlated else 'un'}correlated"
                facts[name] = ", ".join(equation.names[j] for j in self._members(is_varying, is_correlated)) or "none"
        fields = result_fields(
            design,
            equation.select(estimate.columns),
            self._errors,
            torch.cat([estimate.final.coefficients, found.rho]),
            all_three.covariance(estimate),
            fixed=estimator == "fixed",
            facts=facts,
            notes=notes,
            tests=self._tests(all_three, first_stages=estimator == "ht"),
        )
        variances = {"error": float(found.within)} | (
            {} if estimator == "fixed" else {"unit": max(float(found.unit), 0.0)}
        )
        return RegressionResults(
            title=f"Spatial {_TITLES[estimator]}" if self._errors else _TITLES[estimator].capitalize(),
            variances=pd.Series(variances, name="variance"),
            **fields,
        )

    def _tests(self, all_three: HausmanTaylor, first_stages: bool) -> dict[str, Outcome]:
        base = all_three.hausman_taylor
        units = all_three.units
        names = self._design.equations[0].names
        tests = all_three.tests()
        tests["breusch_pagan"] = diagnostics.breusch_pagan(all_three.fixed.final.residuals, all_three.a, units)
        if not first_stages:
            return tests
        # A time-invariant term has one value per unit, so its first stage has N rows and not NT.
        z = base.final.z
        varying = self._members(True, True)
        constant = self._members(False, True)
        stages = diagnostics.first_stage(z[:, varying], z[:, all_three.clean], base.final.basis, 0)
        means = units.means(base.filtered[:, 1:])
        between = all_three.between_basis(base.filtered[:, 1:])
        stages += diagnostics.first_stage(means[:, constant], means[:, self._members(False, False)], between, 0)
        return tests | {
            f"first_stage_f[{names[j]}]": stage for j, stage in zip(varying + constant, stages, strict=True)
        }
