"""What the models share on the way from a Design to results."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd
from torch import Tensor

from spatialpyro.errors import IdentificationError, Unavailable, warn
from spatialpyro.formulas.design.design import Design
from spatialpyro.inference.statistics import Statistic, Verdict
from spatialpyro.results.base import tests_table


def sample_facts(design: Design) -> dict[str, str]:
    """The sample and the weights, for the head of a summary."""
    shape = "balanced" if design.is_balanced else "unbalanced"
    panel = f": {design.units.count:,} units, {design.periods} periods, {shape}" if design.panel.time else ""
    facts = {"Observations": f"{design.nobs:,}{panel}"}
    weights = design.specification.weights
    policies = {name: f"normalize={matrix.normalize}, islands={matrix.islands}" for name, matrix in weights.items()}
    return facts | {f"Weights {name}": policy for name, policy in policies.items()}


def common_fields(design: Design) -> dict[str, Any]:
    """The fields of `Results` that come from the design alone."""
    return {
        "nobs": design.nobs,
        "dropped": dict(design.dropped),
        "_specification": design.specification,
        "_table": design.panel,
    }


def sorted_tests(verdicts: Mapping[str, Verdict]) -> tuple[pd.DataFrame, list[str]]:
    """The tests that exist as a table, and the reasons for those that do not."""
    tests = {name: found for name, found in verdicts.items() if isinstance(found, Statistic)}
    reasons = [f"No {name} test: {found.reason}." for name, found in verdicts.items() if isinstance(found, Unavailable)]
    return tests_table(tests), reasons


def usable_draws(draws: Tensor, notes: list[str]) -> Tensor:
    """The bootstrap draws in which every term is identified."""
    usable = draws.isfinite().all(1)
    if usable.sum() < len(draws) / 2:
        raise IdentificationError("Most bootstrap samples lack the few units behind some term. Use cov='cluster'.")
    if not usable.all():
        notes.append(
            warn(f"{int((~usable).sum())} bootstrap draws lack the few units behind some term, and are left out.")
        )
    return draws[usable]
