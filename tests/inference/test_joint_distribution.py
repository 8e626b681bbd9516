"""Geweke's (2004) test: if data are redrawn from the model between sweeps, an exact sampler stays at the prior."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from spatialpyro.inference.streams import Streams
from spatialpyro.inference.system import collapsed, latent, paper
from spatialpyro.inference.system.state import State
from spatialpyro.linalg.tensors import CPU
from tests.helpers import same_unit
from tests.inference.tiny import THRESHOLD, Tiny, fixed_tuning, largest_z, statistics

pytestmark = pytest.mark.filterwarnings("ignore::spatialpyro.SpatialWarning")
SCHEMES = {"collapsed": collapsed.CollapsedScheme, "paper": paper.PaperScheme}  # the steps in torch


def parameter_steps_z(tiny, name, monkeypatch, chains=300, sweeps=80, is_broken=False):
    """All of y* is redrawn from the model, which lets hundreds of chains with their own data run as one batch.

    A broken sampler can drive a chain so near the region's edge that rounding ends it. Such a chain stays at its last
    sound point, so that the verdict comes from the distribution alone. An exact sampler must lose none.
    """
    for module in (collapsed, paper):
        monkeypatch.setattr(module, "draw_latent", lambda problem, state, *_: state.moving)
    scheme = SCHEMES[name](tiny.problem)
    noise = Streams(0, range(chains), (), CPU)
    tuning = fixed_tuning(scheme, tiny, chains)
    coefficients, covariances = tiny.draw_prior(chains)
    total = 0
    for sweep in range(sweeps):
        state = State(coefficients, covariances, tiny.moving(tiny.draw_outcomes(coefficients, covariances)))
        state, _ = scheme.step(state, tuning, noise, sweep % 2)
        is_sound = statistics(state.coefficients, state.covariances).isfinite().all(1)
        is_sound &= (torch.linalg.cholesky_ex(state.covariances).info == 0).all(1)
        assert is_broken or is_sound.all()
        coefficients = torch.where(is_sound[:, None], state.coefficients, coefficients)
        covariances = torch.where(is_sound[:, None, None, None], state.covariances, covariances)
        total = total + statistics(coefficients, covariances) / sweeps
    return largest_z(tiny, total)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(
    "options",
    [{}, {"region": "paper"}, {"equations": 1, "keep": 1.0}, {"equations": 3, "effects": "none", "region": "paper"}],
    ids=["default", "paper-region", "tobit", "three-equations"],
)
def test_parameter_steps_keep_the_joint_distribution(scheme, options, monkeypatch):
    assert parameter_steps_z(Tiny(**options), scheme, monkeypatch) < THRESHOLD


def test_the_surrogate_determinant_is_corrected_exactly(monkeypatch):
    tiny = Tiny(own_weights=True, keep=1.0)
    assert tiny.logdet.needs_correction
    # A surrogate that is badly off: the correction step must undo it. Left alone, it pulls away from the region's edge.
    surrogate, correction = tiny.logdet.surrogate, tiny.logdet.correction
    monkeypatch.setattr(tiny.logdet, "surrogate", lambda phi: surrogate(phi) - 1.5 * phi[..., 0] ** 2)
    monkeypatch.setattr(tiny.logdet, "correction", lambda phi: correction(phi) + 1.5 * phi[..., 0] ** 2)
    assert parameter_steps_z(tiny, "collapsed", monkeypatch, chains=100, sweeps=60) < THRESHOLD
    tiny.logdet.needs_correction = False
    assert parameter_steps_z(tiny, "collapsed", monkeypatch, chains=100, sweeps=60, is_broken=True) > THRESHOLD


def without_determinant(tiny, monkeypatch):
    monkeypatch.setattr(tiny.logdet, "surrogate", lambda phi: phi.sum(-1) * 0)


def without_prior_factor(tiny, monkeypatch):
    tiny.problem.coefficient_prior.powers = None


def one_degree_too_many(tiny, monkeypatch):
    degrees, shifted = tiny.problem.degrees, {}
    monkeypatch.setattr(tiny.problem, "degrees", lambda *df: shifted.setdefault(df, degrees(*df) + 1))


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("fault", [without_determinant, without_prior_factor, one_degree_too_many])
@pytest.mark.slow
def test_a_broken_conditional_fails(scheme, fault, monkeypatch):
    tiny = Tiny(region="paper")
    fault(tiny, monkeypatch)
    assert parameter_steps_z(tiny, scheme, monkeypatch, chains=600, sweeps=80, is_broken=True) > THRESHOLD


def whole_sweep_z(name, chains=40, sweeps=25):
    """The whole sampler, with censored data that change from sweep to sweep."""
    tiny = Tiny(keep=1.0)
    tuning, means = fixed_tuning(SCHEMES[name](tiny.problem), tiny, 1), []
    low, high = torch.tensor([0.0, -1.0]).double(), torch.tensor([torch.inf, 1.0]).double()
    for chain in range(chains):
        (coefficients, covariances), total = tiny.draw_prior(1), 0
        for sweep in range(sweeps):
            y = tiny.draw_outcomes(coefficients, covariances)
            problem = tiny.censoring(y[0].T, low, high)
            state = State(coefficients, covariances, tiny.moving(y, [cells.equation for cells in problem.cells]))
            scheme, noise = SCHEMES[name](problem), Streams(chain, [sweep], (), CPU)
            for step in range(2):  # the second sweep's parameters see the first one's latent draws
                state, _ = scheme.step(state, tuning, noise, step)
            coefficients, covariances = state.coefficients, state.covariances
            total = total + statistics(coefficients, covariances) / sweeps
        means.append(total)
    return largest_z(tiny, torch.cat(means))


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.slow
def test_whole_sweeps_keep_the_joint_distribution(scheme):
    assert whole_sweep_z(scheme) < THRESHOLD + 0.5  # a t statistic with 39 degrees of freedom


def test_a_broken_latent_step_fails(monkeypatch):
    given = latent.Given
    monkeypatch.setattr(
        latent, "Given", lambda *parts: given(*parts)._replace(covariances=given(*parts).covariances / 4)
    )
    assert whole_sweep_z("paper", chains=20, sweeps=25) > THRESHOLD + 0.5


@pytest.mark.parametrize("sequential", [True, False], ids=["compiled", "device-path"])
@pytest.mark.parametrize("effects", ["random", "none"])
def test_latent_cells_follow_the_dense_truncated_normal(sequential, effects):
    """Against rejection sampling from the conditional normal, with strong dependence between the cells."""
    tiny = Tiny(effects=effects)
    y = torch.tensor(tiny.frame[["x1", "x2"]].to_numpy()).clamp(-0.9, 0.9) * 0.5
    y[[0, 1, 3, 6], 0], y[[0, 2, 5], 1], y[1, 1] = -0.5, -0.5, 0.5
    limits = torch.full((2,), 0.5, dtype=torch.float64)
    problem = tiny.censoring(y, -limits, limits)
    problem.sequential = sequential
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

    chains, noise = 300, Streams(0, range(300), (), CPU)
    state = State(
        coefficients.repeat(chains, 1),
        covariances.repeat(chains, 1, 1, 1),
        problem.columns.observed.repeat(chains, 1, 1),
    )
    draws = []
    for _ in range(130):
        state = replace(state, moving=latent.draw_latent(problem, state, noise))
        draws.append(state.moving[:, ::2].flatten(1)[:, free])
    torch.testing.assert_close(state.moving, tiny.moving(state.moving[:, ::2]))

    def moments(x):
        return torch.cat([x, (x[..., :, None] * x[..., None, :])[..., *np.triu_indices(8)]], -1)

    found, wanted = moments(torch.stack(draws[30:])).mean(0), moments(exact)
    assert len(exact) > 3000
    z = (found.mean(0) - wanted.mean(0)) / (found.var(0) / chains + wanted.var(0) / len(exact)).sqrt()
    assert z.abs().max() < THRESHOLD
