"""The posterior of (φ, ρ, Σ, V) given y*, with β and the unit effects integrated out."""

import numpy as np

from spatialpyro.compiling import compiled, inner, part
from spatialpyro.inference.mcmc.chain import NO_ERROR, Chain, Entries, Point
from spatialpyro.inference.mcmc.steps.determinant import log_error_weight, log_weight
from spatialpyro.inference.mcmc.steps.scales import draw_working_scale
from spatialpyro.inference.mcmc.steps.small import cholesky, combined, inverted, wishart_kernel


@part
def entry_factors(entries: Entries, rho: np.ndarray) -> np.ndarray:
    """See `Entries`."""
    factors = np.ones(len(entries.errors))
    for entry, error in enumerate(entries.errors):
        if error != NO_ERROR:
            factors[entry] = -rho[error]
    return factors


@part
def entry_loadings(entries: Entries, coefficients: np.ndarray, rho: np.ndarray) -> np.ndarray:
    """What each entry's column is multiplied by in its equation's residual."""
    loadings = entry_factors(entries, rho)
    for entry, slot in enumerate(entries.slots):
        if slot < len(coefficients):
            loadings[entry] *= -coefficients[slot]
    return loadings


@inner
def add_quadratic_form(
    form: np.ndarray, entries: Entries, factors: np.ndarray, gram: np.ndarray, precisions: np.ndarray
) -> None:
    """Add that of the residuals in (θ, −1), to the lower triangle."""
    columns, equations, slots, _ = entries
    for first in range(len(columns)):
        for second in range(len(columns)):
            if slots[second] <= slots[first]:
                total = 0.0
                for k in range(gram.shape[2]):
                    total += (
                        precisions[equations[first], equations[second], k] * gram[columns[first], columns[second], k]
                    )
                form[slots[first], slots[second]] += factors[first] * factors[second] * total


@inner
def misfit(root: np.ndarray, values: np.ndarray) -> float:
    """−2 × the Gaussian log density of the last ``values`` of θ, with those before them integrated out."""
    constant = len(root) - 1
    start = constant - len(values)
    total = 0.0
    for column in range(start, len(root)):
        gap = -root[constant, column]
        for row in range(column, constant):
            gap += values[row - start] * root[row, column]
        total += gap * gap
    return total


@part
def trailing_block(root: np.ndarray, slopes: int) -> np.ndarray:
    """The Cholesky factor of the precision of all but β, and the constant's row below it."""
    size = len(root) - 1 - slopes
    block = np.empty((size + 1, size))
    for i in range(size + 1):
        for j in range(size):
            block[i, j] = root[slopes + i, slopes + j]
    return block


@part
def evaluated(
    spillovers: np.ndarray,
    rho: np.ndarray,
    covariances: np.ndarray,
    precisions: np.ndarray,
    gram: np.ndarray,
    chain: Chain,
) -> Point:
    """The point with these parameters."""
    prior = chain.prior
    entries = chain.entries
    density = log_weight(spillovers, chain) + log_error_weight(rho, chain)
    for k in range(len(covariances)):
        density += wishart_kernel(covariances[k], prior.scale[k], prior.df[k] + covariances.shape[1] + 1)
    form = prior.gram.copy()
    add_quadratic_form(form, entries, entry_factors(entries, rho), gram, precisions)
    root = cholesky(form)
    for j in range(chain.terms.slopes):
        density -= np.log(root[j, j])
    return Point(spillovers, rho, covariances, precisions, root, density - 0.5 * misfit(root, spillovers))


@part
def _precisions(chain: Chain) -> np.ndarray:
    """(Σ + T_k V)⁻¹. Under weights, each entry of the unit means' precisions is in a Gram matrix of its own."""
    covariances = chain.state.covariances
    panel = chain.panel
    equations = covariances.shape[1]
    precisions = np.zeros((equations, equations, chain.sums.gram.shape[2]))
    for k in range(1 if panel.is_weighted else len(panel.periods)):
        inverse = inverted(combined(covariances[0], panel.periods[k], covariances[-1])).inverse
        for g in range(equations):
            for h in range(equations):
                precisions[g, h, k] = inverse[g, h]
    for g in range(equations if panel.is_weighted and len(covariances) > 1 else 0):
        for h in range(g + 1):
            k = 1 + g * (g + 1) // 2 + h
            precisions[g, h, k] = precisions[h, g, k] = 1.0
    return precisions


@compiled
def collapse(chain: Chain) -> None:
    """Set the chain's `Point`, from which the following steps go on."""
    state = chain.state
    draw_working_scale(chain)
    spillovers = state.coefficients[chain.terms.slopes :].copy()
    chain.point = evaluated(
        spillovers, state.rho.copy(), state.covariances.copy(), _precisions(chain), chain.sums.gram, chain
    )


@compiled
def root_of(chain: Chain) -> np.ndarray:
    """That of its `Point`, for tuning."""
    return chain.point.root


@inner
def blend(gram: np.ndarray, target: int, kept: float, source: int, added: float) -> None:
    """Change the Gram matrices as if column ``target`` of Z became ``kept`` × itself + ``added`` × ``source``."""
    size, _, components = gram.shape
    for other in range(size):
        for k in range(components):
            gram[target, other, k] = kept * gram[target, other, k] + added * gram[source, other, k]
    for other in range(size):
        for k in range(components):
            gram[other, target, k] = kept * gram[other, target, k] + added * gram[other, source, k]
