"""Geweke's (2004) test, for the paper's model.

Each chain starts at the parameters and the y* behind its own data. Exact steps leave their joint distribution as it is.
Every test that must pass has a deliberately broken twin that must fail.
"""

import numpy as np
import pytest
import torch

from spatialpyro.inference import streams
from spatialpyro.inference.mcmc.driver import SCHEMES
from spatialpyro.inference.mcmc.loop import Stage
from spatialpyro.inference.mcmc.problem.problem import Problem
from spatialpyro.inference.mcmc.steps.joint_moves import rescale
from tests.helpers import same_unit
from tests.inference.tiny import THRESHOLD, Tiny, batch_of, fixed_tuning, largest_z, point_of, statistics, swept

pytestmark = pytest.mark.filterwarnings("ignore::spatialpyro.SpatialWarning")
DESIGNS = {
    "default": {},
    "paper-region": {"region": "paper"},
    "tobit": {"equations": 1, "keep": 1.0},
    "three-equations": {"equations": 3, "effects": "none", "region": "paper"},
}


@pytest.fixture(autouse=True)
def _few_numbers_ahead(monkeypatch):
    monkeypatch.setattr(streams, "_BLOCK", 200)


def drawn(tiny, chains):
    coefficients, covariances = tiny.draw_prior(chains)
    return coefficients, covariances, tiny.draw_outcomes(coefficients, covariances)


def parameter_steps_z(tiny, name, fault=None, chains=3000, sweeps=None):
    """All of y* is known, which lets thousands of chains with their own data run as one batch."""
    sweeps = sweeps or (40 if name == "paper" else 6)
    scheme = SCHEMES[name](tiny.problem)
    tuning = fixed_tuning(scheme, point_of(tiny.problem, *drawn(tiny, 1)), chains)
    if fault is not None:
        fault(scheme)
    coefficients, covariances, y = drawn(tiny, chains)
    batch = batch_of(scheme, point_of(tiny.problem, coefficients, covariances, y), tuning, sweeps)
    batch.rows.varying.copy_(tiny.moving(y))
    after = swept(
        batch, [step for step in scheme.steps() if step.stage != Stage.LATENT and step.function is not rescale]
    )
    assert (after["coefficients"] != coefficients).double().mean() > 0.9
    return largest_z(statistics(coefficients, covariances), statistics(after["coefficients"], after["covariances"]))


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("design", DESIGNS)
def test_parameter_steps_keep_the_joint_distribution(scheme, design):
    assert parameter_steps_z(Tiny(**DESIGNS[design]), scheme) < THRESHOLD


def without_determinant(scheme):
    scheme.layout.spectra.weights[:] = 0
    scheme.problem.logdet.surrogate = lambda phi: 0 * phi.sum(-1)


def without_prior_factor(scheme):
    scheme.layout.region.powers[:] = 0
    scheme.problem.coefficient_prior.powers = None


def one_degree_too_many(scheme):
    scheme.layout.prior.df[:] += 1
    if hasattr(scheme, "_parameters"):
        scheme._parameters.degrees += 1


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("fault", [without_determinant, without_prior_factor, one_degree_too_many])
@pytest.mark.slow
def test_a_broken_conditional_fails(scheme, fault):
    assert parameter_steps_z(Tiny(region="paper"), scheme, fault) > THRESHOLD


@pytest.mark.parametrize("is_corrected", [True, False])
def test_the_surrogate_determinant_is_corrected_exactly(is_corrected):
    """With a surrogate that is badly off. Left alone, it pulls the first lag towards zero."""
    tiny = Tiny(own_weights=True, keep=1.0)
    assert tiny.logdet.needs_correction
    tiny.logdet._parts[0].pairs[0, 0] += 12
    tiny.logdet.needs_correction = is_corrected
    assert (parameter_steps_z(tiny, "collapsed", chains=300, sweeps=2) < THRESHOLD) == is_corrected


def judged(tiny, coefficients, covariances, y):
    """The parameters, the size of y*, and that of the errors within and between units over their variances."""
    matrix, mean = tiny.dense(coefficients)
    errors = ((matrix @ y.flatten(1)[..., None]).view(y.shape) - mean).unflatten(-1, (3, 5))
    of_errors, of_units = covariances.diagonal(dim1=-2, dim2=-1).unbind(1)
    within = errors.var(-2).mean(-1) / of_errors
    between = errors.mean(-2).square().mean(-1) / (of_units + of_errors / 3)
    return torch.cat([statistics(coefficients, covariances), y.square().mean(-1).log(), within, between], 1)


def whole_sweep_z(name, replications, sweeps, fault=None):
    """With heavy censoring on both sides, so that every move runs. Each replication has its own pattern."""
    tiny = Tiny(keep=1.0)
    tuning = fixed_tuning(SCHEMES[name](tiny.problem), point_of(tiny.problem, *drawn(tiny, 1)), 1)
    low, high = torch.tensor([0.8, -0.5]).double(), torch.tensor([torch.inf, 0.5]).double()
    before, after = [], []
    for seed, start in enumerate(zip(*(part[:, None] for part in drawn(tiny, replications)), strict=True)):
        scheme = SCHEMES[name](tiny.censoring(start[-1][0].T, low, high))
        if len(scheme.problem.latent) < 2:
            continue
        batch = batch_of(scheme, point_of(scheme.problem, *start), tuning, sweeps, seed)
        if fault is not None:
            fault(batch)
        end = swept(batch, scheme.steps())
        y = batch.rows.varying[:, ::2]
        torch.testing.assert_close(batch.rows.varying, tiny.moving(y))
        before.append(judged(tiny, *start))
        after.append(judged(tiny, end["coefficients"], end["covariances"], y))
    return largest_z(torch.cat(before), torch.cat(after))


@pytest.mark.parametrize(("scheme", "is_compiled"), [("collapsed", True), ("collapsed", False), ("paper", True)])
@pytest.mark.slow
def test_whole_sweeps_keep_the_joint_distribution(scheme, is_compiled, monkeypatch):
    monkeypatch.setattr(Problem, "has_compiled_rows", is_compiled)
    is_all_compiled = is_compiled and scheme == "collapsed"
    assert whole_sweep_z(scheme, 1500 * (1 + is_all_compiled), 15 if is_all_compiled else 5) < THRESHOLD


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.slow
def test_a_broken_latent_step_fails(scheme):
    def narrowed(batch):
        batch.row_layout.links.overlaps[:] *= 5

    assert whole_sweep_z(scheme, *((300, 5) if scheme == "paper" else (300, 15)), narrowed) > THRESHOLD


@pytest.mark.slow
@pytest.mark.parametrize("route", ["compiled", "device by colour", "device at once"])
@pytest.mark.parametrize("effects", ["random", "none"])
def test_latent_values_follow_the_dense_truncated_normal(route, effects, monkeypatch):
    """Against rejection sampling from the conditional normal, with strong dependence between them."""
    is_compiled = route == "compiled"
    monkeypatch.setattr("spatialpyro.inference.mcmc.device.colours._MOST_COLOURS", 40 * (route != "device at once"))
    tiny = Tiny(effects=effects)
    y = torch.tensor(tiny.frame[["x1", "x2"]].to_numpy()).clamp(-0.9, 0.9) * 0.5
    y[[0, 1, 3, 6], 0], y[[0, 2, 5], 1], y[1, 1] = -0.5, -0.5, 0.5
    limits = torch.full((2,), 0.5, dtype=torch.float64)
    problem = tiny.censoring(y, -limits, limits)
    monkeypatch.setattr(Problem, "has_compiled_rows", is_compiled)
    coefficients = torch.tensor([[-0.4, 0.3, -0.3, 0.2, 0.65, 0.3, 0.6, -0.35]], dtype=torch.float64)
    covariances = torch.tensor([[[2.0, 0.9], [0.9, 3.0]], [[1.5, -0.5], [-0.5, 1.0]]]).double()[
        None, : len(tiny.prior.df)
    ]

    matrix, mean = (part[0] for part in tiny.dense(coefficients))
    errors = torch.kron(covariances[0, 0], torch.eye(len(y)))
    if effects == "random":
        errors += torch.kron(covariances[0, 1], torch.tensor(same_unit(tiny.frame)))
    precision, centre = matrix.T @ errors.inverse() @ matrix, torch.linalg.solve(matrix, mean.flatten())
    flat = y.T.flatten()
    free = flat.abs() == 0.5
    variance = precision[free][:, free].inverse()
    location = centre[free] - variance @ precision[free][:, ~free] @ (flat - centre)[~free]
    proposals = location + torch.randn(3_000_000, 8, dtype=torch.float64) @ torch.linalg.cholesky(variance).T
    exact = proposals[(proposals * flat[free].sign() > 0.5).all(1)]

    chains = 300
    scheme = SCHEMES["collapsed"](problem)
    start = (part.expand(chains, *part.shape[1:]) for part in (coefficients, covariances, y.T[None]))
    batch = batch_of(scheme, point_of(problem, *start), {}, 1)
    steps = [step for step in scheme.steps() if step.stage in (Stage.EFFECTS, Stage.LATENT)]
    draws = []
    for _ in range(130):
        swept(batch, steps)
        draws.append(batch.rows.varying[:, ::2].flatten(1)[:, free])
    torch.testing.assert_close(batch.rows.varying, tiny.moving(batch.rows.varying[:, ::2]))

    def moments(x):
        return torch.cat([x, (x[..., :, None] * x[..., None, :])[..., *np.triu_indices(8)]], -1)

    found, wanted = moments(torch.stack(draws[30:])).mean(0), moments(exact)
    assert len(exact) > 3000
    z = (found.mean(0) - wanted.mean(0)) / (found.var(0) / chains + wanted.var(0) / len(exact)).sqrt()
    assert z.abs().max() < THRESHOLD
