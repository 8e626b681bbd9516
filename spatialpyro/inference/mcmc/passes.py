"""The passes over rows that the components can ask for, and their two back ends."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Callable
from typing import Any, NamedTuple

from spatialpyro.inference.mcmc.device import passes as in_torch
from spatialpyro.inference.mcmc.device import sweep as torch_sweep
from spatialpyro.inference.mcmc.problem.problem import Problem
from spatialpyro.inference.mcmc.rows import compiled, effects, filters, gram, sweep

Pass = Callable[[Any], None]


class RowPasses(NamedTuple):
    """Each reads the `State` and the `Changes`, and writes the `Rows` or the `Sums`.

    Attributes:
        directions: The moving columns' derivatives in the thresholds, and the classes' sizes.
        gram: The products of the varying columns with all.
        refilter: Bring the rows' filters and bands up to date with δ, ρ and the weights.
        weighted_gram: The products of all columns under the errors' precision, with the unit effects integrated out.
        total_errors: Leave α − μ + ν in the errors.
        deviance: Of those.
        remix: Carry out the ``mixing`` of the moving columns, and reset it.
        effects: Draw α − μ, and leave ν in the errors.
        scatter: Of those.
        tails: Each row's ν′Σ⁻¹ν, and the sums for the candidate degrees of freedom.
        weights: Draw the rows' weights.
        bounds: Those of the ordered outcomes, from the thresholds.
        sweep: Draw the latent values, given the unit effects.
        keep_rows: Keep the latent values and the weights.
        keep_effects: Draw the unit effects aside, and keep them.
    """

    directions: Pass
    gram: Pass
    refilter: Pass
    weighted_gram: Pass
    total_errors: Pass
    deviance: Pass
    remix: Pass
    effects: Pass
    scatter: Pass
    tails: Pass
    weights: Pass
    bounds: Pass
    sweep: Pass
    keep_rows: Pass
    keep_effects: Pass


def passes_for(problem: Problem) -> RowPasses:
    """Those in numba on the CPU, and those in torch elsewhere."""
    modules = (compiled, effects, filters, gram, sweep) if problem.has_compiled_rows else (in_torch, torch_sweep)
    functions = ChainMap(*map(vars, modules))
    return RowPasses(*(functions[name] for name in RowPasses._fields))
