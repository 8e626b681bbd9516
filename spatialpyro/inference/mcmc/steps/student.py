"""The degrees of freedom of Student errors, with the rows' weights integrated out.

A pass over the rows costs little more for several candidates than for one, so the step weighs a few that are
exchangeable with the current value (Tjelmeland 2004).
"""

import math

from spatialpyro.compiling import compact
from spatialpyro.inference.mcmc.chain import LEAST_DF, Chain


@compact
def propose_df(chain: Chain) -> None:
    """A walk in log(df − 2), at a random scale from below that of the rows' information up to the prior's."""
    rng = chain.rng
    candidates = chain.changes.df
    scale = min(1.0, 4 / math.sqrt(chain.panel.rows)) ** rng.random()
    candidates[0] = chain.state.df[0]
    centre = math.log(candidates[0] - LEAST_DF) + scale * rng.standard_normal()
    for k in range(1, len(candidates)):
        candidates[k] = LEAST_DF + math.exp(centre + scale * rng.standard_normal())


@compact
def choose_df(chain: Chain) -> None:
    """Draw a candidate in proportion to its density, as the one that is highest after Gumbel noise."""
    shape, rate = chain.prior.student_df
    equations = chain.state.covariances.shape[1]
    candidates = chain.changes.df
    highest = -math.inf
    for k, df in enumerate(candidates):
        of_row = math.lgamma((df + equations) / 2) - math.lgamma(df / 2) - equations / 2 * math.log(df)
        density = chain.panel.rows * of_row - (df + equations) / 2 * chain.sums.tails[k]
        density += shape * math.log(df - LEAST_DF) - rate * (df - LEAST_DF)
        density -= math.log(chain.rng.standard_exponential())
        if density > highest:
            highest = density
            chain.state.df[0] = df
    candidates[0] = chain.state.df[0]
