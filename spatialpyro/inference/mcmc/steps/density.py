"""The posterior of (φ, ρ, Σ, V) given y*, with β and the unit effects integrated out."""

import numpy as np

from spatialpyro.compiling import compact, inner, part
from spatialpyro.inference.mcmc.chain import NO_ERROR, Chain, Entries, Point
from spatialpyro.inference.mcmc.steps.determinant import log_error_weight, log_weight, prior_sds
from spatialpyro.inference.mcmc.steps.scales import draw_working_scale
from spatialpyro.inference.mcmc.steps.small import add_to, cholesky, combined, inverted, wishart_kernel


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
def factorised(form: np.ndarray, spillovers: np.ndarray, chain: Chain) -> tuple[np.ndarray, float]:
    """The ``root`` of a `Point` with this ``form``, and the Gaussian part of its log density."""
    prior = chain.prior
    sds = prior_sds(spillovers, chain)
    scaled = form.copy()
    density = 0.0
    for j in prior.period_effects:
        scaled[j, j] += 1 / (sds[j] * sds[j]) - prior.gram[j, j]
        density -= np.log(sds[j])
    root = cholesky(scaled)
    for j in range(chain.terms.slopes):
        density -= np.log(root[j, j])
    return root, density - 0.5 * misfit(root, spillovers)


@part
def log_covariance_prior(covariances: np.ndarray, chain: Chain) -> float:
    """Of Σ and V, at the working scale."""
    prior = chain.prior
    density = 0.0
    for k in range(len(covariances)):
        density += wishart_kernel(covariances[k], prior.scale[k], prior.df[k] + covariances.shape[1] + 1)
    return density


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
    density = log_weight(spillovers, chain) + log_error_weight(rho, chain) + log_covariance_prior(covariances, chain)
    form = prior.gram.copy()
    add_quadratic_form(form, entries, entry_factors(entries, rho), gram, precisions)
    root, gaussian = factorised(form, spillovers, chain)
    return Point(spillovers, rho, covariances, precisions, form, root, density + gaussian)


@part
def _precisions(chain: Chain) -> np.ndarray:
    """(Σ + T_k V)⁻¹. If the rows are weighted, each pair of equations has its precision in its own Gram matrix."""
    covariances = chain.state.covariances
    panel = chain.panel
    equations = covariances.shape[1]
    precisions = np.zeros((equations, equations, chain.sums.gram.shape[2]))
    for k in range(precisions.shape[2]):
        if panel.is_weighted:
            precisions[k // equations, k % equations, k] = 1.0
            continue
        inverse = inverted(combined(covariances[0], panel.periods[k], covariances[-1])).inverse
        for g in range(equations):
            for h in range(equations):
                precisions[g, h, k] = inverse[g, h]
    return precisions


@part
def point_of(chain: Chain) -> Point:
    """That of the chain's state."""
    state = chain.state
    spillovers = state.coefficients[chain.terms.slopes :].copy()
    return evaluated(spillovers, state.rho.copy(), state.covariances.copy(), _precisions(chain), chain.sums.gram, chain)


@compact
def collapse(chain: Chain) -> None:
    """Set the chain's `Point`, from which the following steps go on. Whitened, β is independent of all that they
    move."""
    draw_working_scale(chain)
    chain.point = point_of(chain)
    root = chain.point.root
    whitened = chain.room.slopes
    whitened.fill(0.0)
    add_to(whitened, -1.0, root[-1])
    for j, coefficient in enumerate(chain.state.coefficients):
        add_to(whitened, coefficient, root[j])


@compact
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
