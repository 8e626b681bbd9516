"""The kernel for a user's own censored model, and pickling."""

import pickle

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import spatialpyro as spp
from spatialpyro.distributions import CensoredSpatialNormal, LatentCells, SpatialNormal, SpatialSystemNormal
from spatialpyro.errors import OptionError
from spatialpyro.inference.mcmc.problem.problem import Problem
from spatialpyro.inference.mcmc.user_latent import UserLatent
from spatialpyro.linalg.tensors import tensor
from spatialpyro.results.convergence import arviz
from tests import cases
from tests.helpers import as_weights, directed, panel_of, random_panel

pytestmark = pytest.mark.filterwarnings("ignore::spatialpyro.SpatialWarning")
FRAME = random_panel(5, 2, ["x", "a", "b"])
W = as_weights(directed(5)).operator(panel_of(FRAME))
X, Y = tensor(FRAME["x"].to_numpy()), tensor(FRAME["a"].clip(0).to_numpy())


@pytest.mark.slow
@pytest.mark.parametrize(("form", "compiled"), [("lag", True), ("error", True), ("lag", False)])
def test_the_sweep_has_the_latent_conditional_as_its_target(form, compiled, monkeypatch):
    """Against rejection sampling from the normal whose precision is the Hessian of the model's own log density."""
    monkeypatch.setattr(Problem, "has_compiled_rows", compiled)
    y = tensor(FRAME[["a", "b"]].to_numpy())
    y[[0, 1, 5], 0], y[[1, 2], 1] = -9.0, 9.0
    base = SpatialSystemNormal(
        torch.stack([X - 9 * (y[:, 0] == -9), 9.0 * (y[:, 1] == 9) - X], 1),
        tensor([0.4, -0.3]),
        tensor([[1, 0.4], [0.4, 2]]),
        W,
        feedback=tensor([[0, 0.1], [-0.1, 0]]),
        form=form,
        unit_covariance=tensor([[0.5, 0.1], [0.1, 0.3]]),
        units=FRAME["unit"].to_numpy(),
    )
    is_cell = y.abs() == 9

    def log_density(cells):
        return base.log_prob(y.masked_scatter(is_cell, cells))

    precision = -torch.autograd.functional.hessian(log_density, y[is_cell])
    mean = y[is_cell] + torch.linalg.solve(precision, torch.autograd.functional.jacobian(log_density, y[is_cell]))
    free = np.random.default_rng(0).multivariate_normal(mean.numpy(), precision.inverse().numpy(), 1_000_000)
    wanted = free[(free * y[is_cell].sign().numpy() > 9).all(1)]
    assert len(wanted) > 500

    cells, latent, draws = UserLatent(), y[is_cell], []
    for seed in range(500):
        latent = cells.redraw(CensoredSpatialNormal(base, -9, 9, latent), y, 2, seed)
        draws.append(latent.numpy())
    assert (np.abs(np.mean(draws, 0) - wanted.mean(0)) < 0.3 * wanted.std(0)).all()
    np.testing.assert_allclose(np.std(draws, 0), wanted.std(0), rtol=0.3)


def model(y=Y, leak=0.0, scale=1.0):
    slope = pyro.sample("slope", dist.Normal(tensor(0.0), 1.0))
    sd = pyro.sample("sd", dist.LogNormal(tensor(0.0), 0.5))
    latent = pyro.sample("latent", LatentCells(y, low=0))
    base = SpatialNormal(slope * X + leak * latent.sum(), 0.4, sd, W)
    with pyro.poutine.scale(scale=scale):
        pyro.sample("y", CensoredSpatialNormal(base, low=0, latent=latent), obs=y)


def run(kernel, draws, *arguments, **options):
    pyro.set_rng_seed(0)
    mcmc = pyro.infer.MCMC(kernel, draws, min(draws, 60), disable_progbar=True, **options)
    mcmc.run(*arguments)
    return mcmc.get_samples()


@pytest.mark.slow
def test_the_kernel_agrees_with_plain_nuts():
    ours, plain = (run(kernel, 250) for kernel in (spp.CensoredNUTS(model), pyro.infer.NUTS(model, max_tree_depth=3)))
    assert ours.keys() == plain.keys()
    for name in ours:
        for pair in zip(ours[name].reshape(250, -1).T.numpy(), plain[name].reshape(250, -1).T.numpy(), strict=True):
            error = np.hypot(*(draws.std() / arviz().ess(draws[None]) ** 0.5 for draws in pair))
            assert abs(pair[0].mean() - pair[1].mean()) < 4.5 * error


def test_a_start_is_taken_and_a_used_kernel_pickles():
    start = {"slope": tensor(3.0), "sd": tensor(2.0), "latent": -torch.ones(int((Y == 0).sum()), dtype=torch.float64)}
    kernel = spp.CensoredNUTS(model)
    first = run(kernel, 3, initial_params=start)
    assert kernel.initial_params["slope"] == 3
    assert torch.equal(run(pickle.loads(pickle.dumps(kernel)), 3)["sd"], first["sd"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((Y, 0.1), "depends on the latent values"), ((Y, 0.0, 2.0), "scaled"), ((Y + 1,), "no censored values")],
)
def test_a_model_that_the_sweep_would_get_wrong_is_refused(arguments, message):
    with pytest.raises(OptionError, match=message):
        run(spp.CensoredNUTS(model), 2, *arguments)


PANEL = panel_of(cases.frame().query("time < 8"))
MODELS = {
    "system": lambda: spp.SpatialSystem("c ~ W(c) + x", PANEL, cases.weights(), censored={"c": (0, None)}),
    "random": lambda: spp.SpatialRegression("y ~ W(y) + x", PANEL, cases.weights(), error="W", effects="random"),
    "fixed": lambda: spp.SpatialRegression("y ~ W(y) + x", PANEL, cases.weights(), effects="fixed"),
    "heterogeneous": lambda: spp.HeterogeneousSAR("y ~ W(y) + x", PANEL, cases.weights()),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_used_model_pickles_and_keeps_off_the_default_device(name):
    made = MODELS[name]()
    trace = pyro.poutine.trace(made.model).get_trace()
    copied = pickle.loads(pickle.dumps(made.model))
    with torch.device("meta"), pyro.validation_enabled(False):
        again = pyro.poutine.trace(pyro.poutine.replay(copied, trace)).get_trace(device="cpu").log_prob_sum()
    assert float(again) == pytest.approx(float(trace.log_prob_sum()))


@pytest.mark.parametrize("name", cases.MODELS)
def test_a_used_fit_pickles(name):
    fit = cases.MODELS[name](panel_of(cases.frame()), cases.weights())
    summary = str(fit.summary())
    if name in cases.SPATIAL:
        fit.impacts()
        fit.predict()
    if name == "system":
        assert fit.idata is not None
    assert str(pickle.loads(pickle.dumps(fit)).summary()) == summary


def test_a_used_system_kernel_pickles():
    kernel = MODELS["system"]().kernel()
    first = run(kernel, 4)
    assert torch.equal(run(pickle.loads(pickle.dumps(kernel)), 4)["coef"], first["coef"])
