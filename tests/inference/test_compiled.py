"""The compiled sampler against the steps in torch, and against the joint distribution of parameters and data."""

import numpy as np
import pytest
import torch
from scipy import stats

import spatialpyro as spp
from spatialpyro import compiling
from spatialpyro.inference.system.collapsed import CollapsedScheme
from spatialpyro.inference.system.compiled import density, draws, joint_moves, rows
from spatialpyro.inference.system.compiled_scheme import CompiledScheme
from spatialpyro.inference.system.problem import Problem
from spatialpyro.inference.system.segments import Segment, Settings
from spatialpyro.inference.system.state import State
from spatialpyro.linalg.tensors import CPU
from tests.inference.tiny import THRESHOLD, Tiny, fixed_tuning, largest_z, statistics
from tests.models.test_system import QUICK, assert_same_posterior, simultaneous, system

pytestmark = pytest.mark.filterwarnings("ignore::spatialpyro.SpatialWarning")
DESIGNS = {
    "default": {},
    "paper-region": {"region": "paper"},
    "tobit": {"equations": 1, "keep": 1.0},
    "three-equations": {"equations": 3, "effects": "none", "region": "paper"},
}


def swept(scheme, state, tuning, sweeps, seed=0):
    chains = range(len(state.coefficients))
    settings = Settings("collapsed", 1, 0, len(chains), seed)
    segment = Segment(settings, 0, 0, 1, True, sweeps, period=2, level=0, chains=chains, point={}, tuning=tuning)
    return scheme.run(state, segment)[0]


def parameter_steps_z(tiny, change=lambda model: model):
    """Each chain starts at the truth behind its own y*. Exact steps leave the parameters at their prior."""
    scheme, chains = CompiledScheme(tiny.problem), 5000
    scheme.model = change(scheme.model)
    cells = scheme.latent.cells._replace(columns=scheme.latent.cells.columns[:0].copy())
    scheme.latent = scheme.latent._replace(cells=cells, rescaling_steps=np.zeros(0))
    coefficients, covariances = tiny.draw_prior(chains)
    state = State(coefficients, covariances, tiny.moving(tiny.draw_outcomes(coefficients, covariances)))
    after = swept(scheme, state, fixed_tuning(scheme, tiny, chains), 4)
    assert (after.coefficients != coefficients).all(1).double().mean() > 0.95
    return largest_z(tiny, statistics(after.coefficients, after.covariances))


@pytest.mark.parametrize("design", DESIGNS)
def test_parameter_steps_keep_the_joint_distribution(design):
    assert parameter_steps_z(Tiny(**DESIGNS[design])) < THRESHOLD


@pytest.mark.parametrize(
    "fault",
    [
        lambda model: model._replace(determinants=model.determinants._replace(weights=0 * model.determinants.weights)),
        lambda model: model._replace(prior=model.prior._replace(powers=0 * model.prior.powers)),
        lambda model: model._replace(prior=model.prior._replace(df=model.prior.df + 1)),
    ],
    ids=["without-determinant", "without-prior-factor", "one-degree-too-many"],
)
def test_a_broken_conditional_fails(fault):
    assert parameter_steps_z(Tiny(region="paper"), fault) > THRESHOLD


def judged(tiny, state):
    """The parameters, the size of y*, and that of the errors within and between units over their variances."""
    y = state.moving[:, ::2]
    matrix, mean = tiny.dense(state.coefficients)
    errors = ((matrix @ y.flatten(1)[..., None]).view(y.shape) - mean).unflatten(-1, (3, 5))
    of_errors, of_units = state.covariances.diagonal(dim1=-2, dim2=-1).unbind(1)
    within, between = (
        errors.var(-2).mean(-1) / of_errors,
        errors.mean(-2).square().mean(-1) / (of_units + of_errors / 3),
    )
    return torch.cat([statistics(state.coefficients, state.covariances), y.square().mean(-1).log(), within, between], 1)


def whole_sweep_z(change=lambda latent: latent, replications=500):
    """The same with heavy censoring on both sides, so that every move runs. y* is judged beside the parameters."""
    tiny = Tiny(keep=1.0)
    tuning, changes = fixed_tuning(CompiledScheme(tiny.problem), tiny, 1), []
    low, high = torch.tensor([0.8, -0.5]).double(), torch.tensor([torch.inf, 0.5]).double()
    for seed, (coefficients, covariances) in enumerate(zip(*tiny.draw_prior(replications), strict=True)):
        y = tiny.draw_outcomes(coefficients[None], covariances[None])
        scheme = CompiledScheme(tiny.censoring(y[0].T, low, high))
        if len(scheme.problem.cells) < 2:
            continue
        scheme.latent = change(scheme.latent)
        before = State(coefficients[None], covariances[None], tiny.moving(y))
        after = swept(scheme, before, tuning, 15, seed)
        torch.testing.assert_close(after.moving, tiny.moving(after.moving[:, ::2]))

        changes.append(judged(tiny, after) - judged(tiny, before))
    changes = torch.cat(changes)
    return float((changes.mean(0) / changes.std(0) * len(changes) ** 0.5).abs().max())


def test_whole_sweeps_keep_the_joint_distribution():
    assert whole_sweep_z() < THRESHOLD


def test_a_broken_step_on_the_cells_fails():
    def narrowed(latent):
        return latent._replace(cells=latent.cells._replace(overlaps=5 * latent.cells.overlaps))

    assert whole_sweep_z(narrowed, 200) > THRESHOLD


@pytest.mark.slow
def test_it_has_the_posterior_of_the_device_path(monkeypatch):
    """Half of b is censored, many units in every period, so the rescaling and the units' shifts matter."""
    frame = simultaneous(20, 3)
    frame["b"] = (frame["b"] - frame["b"].median()).clip(0)
    priors = spp.Priors(error_df=8, error_scale=3.0, unit_df=8, unit_scale=2.0)
    compiled = system(frame, priors=priors).sample(4000, 200, seed=0, thin=1)
    monkeypatch.setattr(Problem, "sequential", False)
    in_torch = system(frame, priors=priors).sample(500, 200, chains=40, seed=0, thin=1)
    assert_same_posterior(compiled._posterior.draws, in_torch._posterior.draws)


@pytest.mark.parametrize("design", DESIGNS)
def test_its_pieces_equal_those_in_torch(design):
    tiny = Tiny(**DESIGNS[design])
    problem, scheme = tiny.problem, CompiledScheme(tiny.problem)
    coefficients, covariances = tiny.draw_prior(1)
    moving = problem.columns.fill(-torch.rand(1, problem.columns.latent_count).double())
    theta, spillovers = coefficients[0].numpy(), coefficients[:, problem.slopes :]
    gram = scheme.data.gram.copy()
    rows.update_gram(gram, moving[0].numpy(), scheme.data, scheme.model.strata)

    steps, moments = CollapsedScheme(problem), problem.moments(problem.gram(moving))
    state = State(coefficients, covariances, moving)
    point = density.collapsed(spillovers[0].numpy(), covariances[0].numpy(), gram, scheme.model)
    np.testing.assert_allclose(point.root, steps._gaussian_at(state).root[0], atol=1e-9)
    np.testing.assert_allclose(density.log_weight(point.spillovers, scheme.model), steps._log_weight(spillovers)[0])
    np.testing.assert_allclose(
        rows.scatter_of(gram, theta, scheme.model.terms), steps._scatter(moments, coefficients)[0]
    )
    residuals = np.empty((problem.equations, problem.rows))
    loadings = rows.loadings_of(theta, scheme.model.terms, len(gram))
    rows.fill_residuals(residuals, loadings, moving[0].numpy(), scheme.data)
    np.testing.assert_allclose(residuals, problem.residuals(state)[0], atol=1e-12)

    columns = scheme.latent.cells.columns[0]
    rescaled = moving[0].numpy().copy()
    rescaled[columns] = 1.3 * rescaled[columns] - 0.3 * scheme.data.observed[columns]
    wanted = gram.copy()
    rows.update_gram(wanted, rescaled, scheme.data, scheme.model.strata)
    np.testing.assert_allclose(joint_moves._rescaled_gram(gram, columns, len(rescaled), 1.3), wanted, atol=1e-10)


def test_dummies_are_kept_sparse_and_give_the_same_products():
    problem = system(simultaneous(12, 9), "b ~ W(b) + z + C(time)")._problem(CPU)
    scheme = CompiledScheme(problem)
    assert len(scheme.data.sparse_columns) == 8
    moving = problem.columns.fill(-torch.rand(1, problem.columns.latent_count).double())
    gram = scheme.data.gram.copy()
    rows.update_gram(gram, moving[0].numpy(), scheme.data, scheme.model.strata)
    z = torch.cat([moving[0], problem.columns.fixed, problem.columns.observed])
    np.testing.assert_allclose(gram.sum(-1), z @ z.T, atol=1e-10)


@pytest.mark.parametrize(
    "bounds",
    [
        (-np.inf, np.inf),
        (-1, np.inf),
        (0.1, np.inf),
        (-np.inf, -30),
        (1.5, np.inf),
        (-0.3, 0.5),
        (-2, 1),
        (3, 3.1),
        (2, 2.6),
    ],
)
def test_truncated_normals(bounds):
    rng = np.random.default_rng(0)
    found = [draws.truncated_normal(*bounds, rng) for _ in range(20_000)]
    assert stats.kstest(found, stats.truncnorm(*bounds).cdf).pvalue > 1e-4


@pytest.mark.parametrize("scheme", ["collapsed", "paper"])
def test_a_seed_gives_the_same_draws_on_any_number_of_threads(scheme, monkeypatch):
    monkeypatch.setattr("spatialpyro.inference.system.latent._THREADED_CELLS", 0)
    frame, found = simultaneous(30, 3), []
    for threads in (1, 3):
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        found.append(system(frame).sample(scheme=scheme, **QUICK | {"chains": 4})._posterior.draws["coef"])
    np.testing.assert_array_equal(*found)


def test_compiling_needs_no_cache(monkeypatch):
    monkeypatch.setattr("numba.core.caching.CacheImpl._locator_classes", [])

    def twice(value):
        return 2 * value

    assert compiling.compiled(twice)(2) == 4
