"""`SpatialRegression.fit(method="gm")`: instruments, the estimator, its covariance and its tests."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import pandas as pd
import torch
from torch import Tensor

from spatialpyro.data.design import INTERCEPT
from spatialpyro.data.instruments import Instruments, spatial_instruments
from spatialpyro.errors import IdentificationError, OptionError, some, warn
from spatialpyro.inference import diagnostics, gm
from spatialpyro.inference.bootstrap import Resampled, bootstrap
from spatialpyro.inference.covariance import Meat, with_leading_block
from spatialpyro.inference.diagnostics import Outcome
from spatialpyro.inference.linear import orthonormal, regress, two_step
from spatialpyro.linalg.rank import independent
from spatialpyro.models.covariance import Covariance
from spatialpyro.models.equation import negative_variance_warning, result_fields, rho_warnings
from spatialpyro.results.regression import RegressionResults

if TYPE_CHECKING:
    from spatialpyro.models.regression import SpatialRegression

_WEAK = 10.0  # the rule of thumb of Staiger and Stock (1997)


@dataclass(frozen=True)
class Options:
    """The options of ``fit`` for this method."""

    heteroskedastic: bool
    weighting: str
    iv: str | None
    fgls: str | None
    covariance: Covariance
    device: torch.device


class GMEstimation:
    """One fit, from the model's design to its results."""

    def __init__(self, model: SpatialRegression, options: Options) -> None:
        self.model = model
        self.options = options
        self.design = model._design
        self.equation = model._equation
        self.units = self.design.units.to(options.device)
        self.y = self.equation.y.to(options.device)
        self.z = self.equation.x.to(options.device)
        self.errors = [self.design.operators[name] for name in model._errors]
        self.endogenous = [j for j, flag in enumerate(model._endogenous) if flag and options.iv is not None]
        self.exogenous = [j for j in range(self.z.shape[1]) if j not in self.endogenous]
        self.absorbed = self.units.count if model._effects == "fixed" else 0
        self.notes = list(model._notes)
        self.used: list[str] = []
        self.dropped: list[str] = []
        self._check()

    def _check(self) -> None:
        options = self.options
        effects = self.model._effects
        if options.iv == "gmm" and (self.errors or effects == "random" or not self.endogenous):
            raise OptionError(
                "iv='gmm' needs an endogenous term, and no spatial error or random effects. Use iv='2sls'."
            )
        if options.fgls != "cochrane-orcutt" and (not self.errors or effects != "none"):
            raise OptionError("fgls= applies to a spatial error without unit effects. Leave it out.")
        if options.fgls == "residual" and (options.covariance.kind != "unadjusted" or not options.heteroskedastic):
            raise OptionError(
                "fgls='residual' replicates one estimator: it needs heteroskedastic=True and cov='unadjusted'."
            )
        if options.fgls is None and options.covariance.kind == "bootstrap":
            raise OptionError("Unfiltered residuals are dependent, so fgls=None has no bootstrap. Use cov='robust'.")
        if options.iv is None and any(self.model._endogenous):
            self.notes.append(warn("iv=None ignores that some terms are endogenous. Use this fit for comparison only."))

    def _instruments(self) -> Instruments:
        names = self.equation.names
        known = Instruments.of(self.z[:, self.exogenous], [names[j] for j in self.exogenous])
        for extra in self.design.equations[1:]:
            extra = extra.select([j for j, name in enumerate(extra.names) if name != INTERCEPT])
            known += Instruments.of(extra.x.to(self.options.device), extra.names)
        return spatial_instruments(self.design, self.equation, known)

    def _basis(self, instruments: Instruments) -> Tensor:
        basis, self.used, self.dropped = instruments.basis()
        if len(self.used) < self.z.shape[1]:
            raise IdentificationError(
                f"There are too few instruments: {len(self.used)} for {self.z.shape[1]} terms, of which "
                f"{some(self.equation.names[j] for j in self.endogenous)} are endogenous. Dropped as collinear: "
                f"{some(self.dropped) or 'none'}. Add instruments or exogenous regressors, or use method='qml'."
            )
        return basis

    def _estimate(self) -> gm.GMFit:
        options = self.options
        units = self.units
        effects = self.model._effects
        instruments = self._instruments() if self.endogenous else None
        if effects == "random":
            return self._random(instruments)
        data = gm.Data(self.y, self.z, self.errors, None)
        if effects == "fixed":
            demeaned = units.within(data.joined)
            data = replace(data, y=demeaned[:, 0], z=demeaned[:, 1:])
            instruments = instruments and instruments.transformed(units.within(instruments.values), "{}")
        data = replace(data, instruments=None if instruments is None else self._basis(instruments))
        if self.errors and effects == "fixed":
            return gm.fixed_effects(data, units, options.heteroskedastic, options.weighting)
        if self.errors:
            fit = gm.cross_section(data, options.heteroskedastic, options.weighting == "optimal", options.fgls)
            return self._residual_weighted(fit, data.instruments) if options.fgls == "residual" else fit
        final = regress(data.y, data.z, data.instruments)
        if options.iv == "gmm":
            final = two_step(final, Meat(units))
        variance = final.residuals.square().sum() / (len(self.y) - self.z.shape[1] - self.absorbed)
        covariance = variance * final.influence.T @ final.influence
        return gm.GMFit(final.coefficients, final, self.y[:0], covariance, variance, data.joined)

    def _residual_weighted(self, fit: gm.GMFit, instruments: Tensor | None) -> gm.GMFit:
        self.notes.append(
            warn(
                "fgls='residual' weights each row by its own residual, which makes the standard errors far too small. "
                "Use it only to replicate Badinger and Egger (2008)."
            )
        )
        weighted = gm.residual_weighted(fit, instruments)
        variance = weighted.residuals.square().sum() / (len(self.y) - self.z.shape[1])
        covariance = with_leading_block(fit.covariance, variance * weighted.influence.T @ weighted.influence)
        return replace(fit, coefficients=weighted.coefficients, covariance=covariance)

    def _random(self, instruments: Instruments | None) -> gm.GMFit:
        units = self.units
        basis = None
        self.within_basis = None
        if instruments is None:
            first = regress(self.y, self.z).influence
        else:
            within = orthonormal(units.within(instruments.values), instruments.norms)
            between = orthonormal(units.between(instruments.values))
            first = gm.within_then_between(self.y, self.z, units, within, between)
            full = sum((instruments.lagged(self.design, name) for name in self.model._errors), instruments)
            inside = full.transformed(units.within(full.values), "within {}")
            basis = self._basis(inside + full.transformed(units.between(full.values), "between {}"))  # eq. 19
            self.within_basis = orthonormal(inside.values, inside.norms)
        data = gm.Data(self.y, self.z, self.errors, basis)
        return gm.random_effects(data, units, first, self.options.heteroskedastic, self.options.weighting)

    def _hausman(self, fit: gm.GMFit) -> Outcome:
        """Random against fixed effects, by one bootstrap of both on the spatially filtered data."""
        units = self.units
        chosen = self.options.covariance
        z = fit.filtered[:, 1:]
        demeaned = units.within(fit.filtered)
        varying = independent(demeaned[:, 1:], z.norm(dim=0))
        means = units.means(z[:, varying])
        tested = independent(means - means.mean(0), means.norm(dim=0))
        if not tested or chosen.draws < 5 * len(tested) or units.count < 3 * len(tested):
            return "it needs terms that vary over time and between units, and several units and draws for each"
        within = regress(demeaned[:, 0], demeaned[:, 1:][:, varying], self.within_basis)
        draws = bootstrap(Resampled([within, fit.final], units, chosen.seed), chosen.draws, chosen.executor)
        fixed = draws[:, tested]
        random = draws[:, len(varying) :][:, varying][:, tested]
        usable = (fixed - random).isfinite().all(1)
        if usable.sum() < len(draws) / 2:
            return "most bootstrap samples lack the few units behind some term"
        gap = (within.coefficients - fit.coefficients[varying])[tested]
        spread, reference = (torch.atleast_2d(part[usable].T.cov()) for part in (fixed - random, fixed))
        return diagnostics.contrast(gap, spread, reference, len(tested))

    def _tests(self, fit: gm.GMFit, meat: Meat | None) -> dict[str, Outcome]:
        effects = self.model._effects
        final = fit.final
        found = dict[str, Outcome]()
        units = self.units if effects == "fixed" else None
        if not self.errors and effects != "random" and (self.endogenous or not any(self.model._endogenous)):
            matrices = {name: W for name, W in self.design.operators.items() if abs(W.diagonal()).max() < 1e-12}
            for name, operator in matrices.items():
                suffix = f"[{name}]" if len(matrices) > 1 else ""
                found |= {
                    test + suffix: x for test, x in diagnostics.spatial_tests(final, operator, units, self.y).items()
                }
        residuals = final.residuals
        if effects == "random":
            residuals = self.units.within(residuals[:, None])[:, 0]
            units = self.units
        found["breusch_pagan"] = diagnostics.breusch_pagan(residuals, self.z[:, self.exogenous], units)
        if self.endogenous:
            names = [self.equation.names[j] for j in self.endogenous]
            stages = diagnostics.first_stage(
                final.z[:, self.endogenous], final.z[:, self.exogenous], final.basis, self.absorbed
            )
            found |= {f"first_stage_f[{name}]": stage for name, stage in zip(names, stages, strict=True)}
            if weak := [
                name for name, x in zip(names, stages, strict=True) if not isinstance(x, str) and x.value < _WEAK
            ]:
                self.notes.append(
                    f"The instruments of {some(weak)} are weak (F < {_WEAK:g}), so intervals may mislead."
                )
            meat = Meat(self.units) if self.options.iv == "gmm" else meat
            found["overidentification"] = diagnostics.overidentification(final, meat, self.absorbed)
        return found | ({"hausman": self._hausman(fit)} if effects == "random" else {})

    def _title(self) -> str:
        core = "OLS" if not self.endogenous else "two-step GMM" if self.options.iv == "gmm" else "2SLS"
        if self.model._effects == "random" or (self.errors and self.options.fgls is not None):
            core = "FG2SLS" if self.endogenous else "FGLS"
        effects = "" if self.model._effects == "none" else f"{self.model._effects}-effects "
        return f"Spatial regression by {effects}{core}" + (", with GM for the error" if self.errors else "")

    def results(self) -> RegressionResults:
        """Estimate, and put the labels back on."""
        options = self.options
        chosen = self.options.covariance
        model = self.model
        meat = chosen.meat(self.design, options.device)
        fit = self._estimate()
        if fit.variance <= 0 and fit.final.residuals.any():
            raise IdentificationError("The GM estimate of the error variance is negative. Use weighting='identity'.")
        covariance = fit.covariance
        is_plain = not self.errors and model._effects != "random"
        if meat is not None:
            block = chosen.of(self.design, fit.final, meat, self.absorbed, is_plain, options.iv == "gmm", self.notes)
            covariance = with_leading_block(covariance, block)
        elif options.heteroskedastic and self.errors and options.fgls != "residual":
            covariance = with_leading_block(covariance, fit.variance * fit.final.influence.T @ fit.final.influence)

        facts = {"Covariance": chosen.describe(self.design, meat)}
        variances = {"error": float(fit.variance)}
        if model._effects == "random":
            self.notes += negative_variance_warning(float(fit.variances["unit"]))
            variances["unit"] = max(float(fit.variances["unit"]), 0.0)
        if self.errors:
            kind = "robust to heteroskedasticity" if options.heteroskedastic else "homoskedastic"
            facts["Moments and errors of rho"] = f"{kind}, {options.weighting} weighting"
            self.notes += rho_warnings(model._errors, self.errors, fit.rho, fit.converged)
        tests = self._tests(fit, meat)
        if self.used:
            facts["Instruments"] = str(len(self.used))
        if self.dropped:
            self.notes.append(f"Instruments dropped as collinear: {some(self.dropped, 8)}.")
        fields = result_fields(
            self.design,
            self.equation,
            model._errors,
            torch.cat([fit.coefficients, fit.rho]),
            covariance,
            fixed=model._effects == "fixed",
            facts=facts,
            notes=self.notes,
            tests=tests,
            rebuild=model._structure_on,
        )
        return RegressionResults(
            title=self._title(),
            variances=pd.Series(variances, name="variance"),
            instruments=tuple(self.used),
            dropped_instruments=tuple(self.dropped),
            _loglik="Moment estimators have no likelihood. Use method='qml'.",
            **fields,
        )
