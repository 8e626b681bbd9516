"""Student errors as normal ones with a weight for each row (Geweke 1993)."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from spatialpyro.inference.streams import Streams
from spatialpyro.inference.system.candidates import around, choose, pick
from spatialpyro.inference.system.definition import LEAST_DF
from spatialpyro.inference.system.gibbs import inverse
from spatialpyro.inference.system.problem import Problem
from spatialpyro.inference.system.state import State

_CANDIDATES = 6


def draw_weights(problem: Problem, state: State, noise: Streams) -> State:
    """The degrees of freedom with the weights integrated out, and then the weights."""
    errors, _ = problem.errors_and_effects(state, noise)
    squares = (inverse(state.covariances[:, 0]) @ errors * errors).sum(1)
    if state.df is None:
        df = torch.full_like(squares[:, :1], problem.system.student or 0.0)
    else:
        df = _draw_df(problem, state.df, squares, noise)
        state = replace(state, df=df)
    return replace(state, weights=noise.gamma((df + problem.equations) / 2, problem.rows) * 2 / (df + squares))


def _draw_df(problem: Problem, current: Tensor, squares: Tensor, noise: Streams) -> Tensor:
    """A walk in the log of df − 2, at a random scale from below that of the rows' information up to the prior's."""
    shape, rate = problem.prior.student_df
    least = min(1.0, 4 / problem.rows**0.5)
    logs = around((current - LEAST_DF).log(), noise.normal(_CANDIDATES + 1, 1) * least ** noise.uniform(1, 1))
    df = logs.exp() + LEAST_DF
    size = problem.equations
    constant = torch.lgamma((df + size) / 2) - torch.lgamma(df / 2) - size / 2 * df.log()
    likelihood = problem.rows * constant - (df + size) / 2 * (squares[:, None] / df).log1p().sum(-1, keepdim=True)
    return pick(df, choose((likelihood + shape * logs - rate * logs.exp())[..., 0], noise))
