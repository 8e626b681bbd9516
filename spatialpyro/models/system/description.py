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
            "Poisson model": specification.counts,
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
        y, low, high, lower, upper, _ = (part[:, g] for part in prepared.observed)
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
        if name in specification.counts:
            exposure = specification.counts[name]
            facts[f"Count {name}"] = f"{_count(y == 0)} zeros; y* is the log rate" + f" per {exposure}" * bool(exposure)
        if name in specification.intervals:
            facts[f"Interval-coded {name}"] = _count((lower < upper) & ~np.isnan(y))
        if np.isnan(y).any():
            cause = f", selected by {specification.outcomes[selected[g]]}" if g in selected else ""
            facts[f"Missing {name}"] = f"{_count(np.isnan(y))}, drawn{cause}"
    student = prepared.system.student
    if prepared.system.has_weights:
        facts["Errors"] = f"Student, with {'estimated' if student is None else f'{student:g}'} degrees of freedom"
    facts |= {
        f"Log variance {name}": own.parsed.text for name, own in specification.variances.items() if own.parsed.text
    }
    if specification.serial:
        facts["Serial correlation"] = f"AR(1) in the errors of {', '.join(specification.serial)}"
    return facts | _latent_regressors(prepared)


def _latent_regressors(prepared: PreparedSystem) -> dict[str, str]:
    """The terms that stand for a y* which is not what was recorded."""
    is_latent = (prepared.observed.is_latent & ~prepared.observed.is_missing).any(0)
    facts = {}
    for equation in prepared.design.equations:
        names = [
            column.name
            for column in equation.columns
            if column.term.link is not None and is_latent[column.term.link.source]
        ]
        if names:
            facts[f"Terms of {equation.outcome} that are latent"] = f"{', '.join(names)}: y*, and not what is recorded"
    return facts


def latent_regressor_notes(prepared: PreparedSystem) -> list[str]:
    """A class or a count on the right of another outcome is easily read as its recorded value."""
    specification = prepared.design.specification
    links = (column.term.link for column in specification.columns)
    sources = {link.source for link in links if link is not None and not link.lags}
    return [
        f"On the right, {name} stands for its latent value, so its coefficient is per unit of that. For the effect of "
        f"the recorded value, as of a treatment, write observed({name})."
        for g, name in enumerate(specification.outcomes)
        if g in sources and not specification.on_own_scale[g]
    ]


def _count(is_counted: np.ndarray) -> str:
    return f"{is_counted.sum():,} ({is_counted.mean():.1%})"
