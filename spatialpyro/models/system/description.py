"""A system in words, for the head of its summary."""

from __future__ import annotations

import numpy as np

from spatialpyro.formulas.observations import selections
from spatialpyro.models.system.problem import PreparedSystem


def title_of(prepared: PreparedSystem) -> str:
    """Such as "Bayesian spatial probit"."""
    system = prepared.system
    specification = prepared.design.specification
    observed = prepared.observed
    is_censored = ((observed.y <= observed.low) | (observed.y >= observed.high)).any()
    spatial = "spatial " if system.spatial.matrices or system.error_links else ""
    if len(specification.outcomes) == 1:
        link = "robit" if system.has_weights else "probit"
        kinds = {
            f"ordered {link}": system.ordered,
            link: system.discrete,
            "tobit": is_censored,
            "interval regression": specification.intervals,
        }
        return f"Bayesian {spatial}{next((name for name, holds in kinds.items() if holds), 'regression')}"
    if selections(specification, observed):
        return f"Bayesian {spatial}selection model"
    is_simultaneous = any(link.equation != link.source for link in system.spatial.links)
    return f"Bayesian {'censored ' * bool(is_censored)}{spatial}{'simultaneous system' if is_simultaneous else 'SUR'}"


def outcome_facts(prepared: PreparedSystem) -> dict[str, str]:
    """How each outcome is observed, and what the errors are."""
    specification = prepared.design.specification
    selected = selections(specification, prepared.observed)
    facts = {}
    for g, name in enumerate(specification.outcomes):
        y, low, high, lower, upper = (part[:, g] for part in prepared.observed)
        limits = zip(specification.limits.get(name, ()), (low, high), strict=False)
        shown = [
            (limit if isinstance(limit, str) else f"{limit:g}", y == side)
            for limit, side in limits
            if np.isfinite(side).any()
        ]
        if shown:
            facts[f"Censored {name}"] = ", ".join(f"{_count(is_on)} at {limit}" for limit, is_on in shown)
        if name in specification.classes:
            labels, values, _ = specification.classes[name]
            counts = ", ".join(f"{_count(y == value)} at {label}" for label, value in zip(labels, values, strict=True))
            facts[f"{'Binary' if len(labels) == 2 else 'Ordered'} {name}"] = f"{counts}; its error's scale is one"
        if name in specification.intervals:
            facts[f"Interval-coded {name}"] = _count((lower < upper) & ~np.isnan(y))
        if np.isnan(y).any():
            cause = f", selected by {specification.outcomes[selected[g]]}" if g in selected else ""
            facts[f"Missing {name}"] = f"{_count(np.isnan(y))}, drawn{cause}"
    student = prepared.system.student
    if prepared.system.has_weights:
        facts["Errors"] = f"Student, with {'estimated' if student is None else f'{student:g}'} degrees of freedom"
    return facts


def _count(is_counted: np.ndarray) -> str:
    return f"{is_counted.sum():,} ({is_counted.mean():.1%})"
