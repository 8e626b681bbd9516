"""Geweke's (2004) test for discrete and missing outcomes, spatial errors, several lags and Student errors.

Each chain starts at the parameters and the y* behind its own data. Exact sweeps leave their joint distribution as it
is.
"""

from dataclasses import replace

import numpy as np
import pyro
import pytest
import torch
from pyro.infer import Predictive
from scipy import stats
from torch.distributions import biject_to

import spatialpyro as spp
from spatialpyro.distributions.normalised import NormalisedInverseWishart
from spatialpyro.inference import streams
from spatialpyro.inference.system import classes, collapsed, latent, scales, tails
from spatialpyro.inference.system.compiled_scheme import CompiledScheme
from spatialpyro.inference.system.state import State
from spatialpyro.linalg.tensors import CPU
from tests.helpers import as_weights, directed, panel_of, random_panel, same_unit
from tests.inference.test_compiled import swept
from tests.inference.test_devices import Synchronisations
from tests.inference.tiny import THRESHOLD

pytestmark = pytest.mark.filterwarnings("ignore::spatialpyro.SpatialWarning")
FEEDBACK = ["b ~ W(b) + m + x", "m ~ W(m) + W(b) + b + z"]
DESIGNS = {
    "selection": (FEEDBACK, {"binary": "b"}),
    "selection-without-effects": (FEEDBACK, {"binary": "b", "effects": "none"}),
    "ordered": (["o ~ W(o) + x", "m ~ o + z"], {"ordered": "o", "error": {"o": "W"}}),
    "errors": (["b ~ W(b) + x", "m ~ W(m) + b + z"], {"binary": "b", "error": {"b": "K", "m": "W"}, "student": True}),
    "student": (["o ~ W(o) + x"], {"ordered": "o", "student": 3, "effects": "none"}),
    "several-lags": (["m ~ W(m) + K(m) + W(m):d + z"], {}),
}


class Mixed:
    """Five units, unbalanced. b is binary, o has four classes, and m is missing in some rows."""

    def __init__(self, design):
        formulas, options = DESIGNS[design]
        frame = random_panel(5, 3, ["x", "z", "m"], seed=1, keep=0.8)
        rows = np.arange(len(frame))
        self.frame = frame.assign(b=rows % 2, o=rows % 4, d=rows % 3 == 0, m=frame["m"].mask(rows % 3 == 1))
        of_units = {} if "effects" in options else {"unit_df": 9, "unit_scale": 4.0}
        priors = spp.Priors(
            coefficients={"Intercept": (0.3, 0.8)}, slope_sd=1, cross_sd=0.4, standardize=False, error_df=7,
            error_scale=5.0, threshold_gap=0.8, student_df=(3, 1), **of_units,
        )  # fmt: skip
        weights = {name: as_weights(directed(5, seed)) for seed, name in enumerate("WK")}
        self.model = spp.SpatialSystem(formulas, panel_of(self.frame), weights, priors=priors, **options)
        self.system = self.model._prepared.system
        self.problem = self.model._problem(CPU)

    def dense(self, state):
        """B L and B X β, stacked by equation."""
        n, size = self.system.y.shape

        def filtered(links, values):
            matrix = torch.eye(n * size).double().repeat(len(state.coefficients), 1, 1).view(-1, size, n, size, n)
            for j, link in enumerate(links):
                block = torch.eye(n) if link.operator is None else torch.tensor(link.operator.to_dense())
                matrix[:, link.equation, :, link.source] -= values[:, j, None, None] * block
            return matrix.view(-1, n * size, n * size)

        mean = torch.zeros(len(state.coefficients), size, n).double()
        for j, (equation, column) in enumerate(self.system.regressors):
            mean[:, equation] += state.coefficients[:, j, None] * self.system.x[:, column]
        of_errors = filtered(self.system.error_links, state.rho)
        of_lags = filtered(self.system.spatial.links, state.coefficients[:, self.problem.slopes :])
        return of_errors @ of_lags, of_errors @ mean.flatten(1)[..., None]

    def draw(self, chains):
        """States from the prior, with y* from the model written out densely."""
        sites = Predictive(self.model.model, num_samples=chains, parallel=True)(observed=False)
        sites = {name: value.reshape(chains, -1) for name, value in sites.items()}
        n, size = self.system.y.shape
        names = ["error_cov", "unit_cov"][: len(self.problem.prior.df)]
        covariances = torch.stack([sites.get(name, torch.ones(chains, 1).double()) for name in names], 1)
        state = State(
            sites["coef"][:, np.argsort(self.model._prepared.order)],
            covariances.view(chains, -1, size, size),
            None,
            rho=sites["coef"][:, self.problem.size :] if self.system.error_links else None,
            thresholds=sites["threshold_gap"].cumsum(1) if self.system.ordered else None,
            df=sites.get("df"),
            weights=sites.get("error_weight"),
        )
        roots = torch.linalg.cholesky(state.covariances)
        errors = (
            roots[:, 0]
            @ torch.randn(chains, size, n).double()
            / sites.get("error_weight", torch.ones(1, 1))[:, None].sqrt()
        )
        if len(names) > 1:
            errors += (roots[:, 1] @ torch.randn(chains, size, 5).double())[..., self.frame["unit"].to_numpy().copy()]
        matrix, mean = self.dense(state)
        y = torch.linalg.solve(matrix, mean + errors.flatten(1)[..., None]).view(chains, size, n)
        columns = [
            part
            for cells in self.problem.cells
            for part in (y[:, cells.equation], *(lag(y[:, cells.equation]) for lag in cells.lags))
        ]
        return replace(state, moving=torch.stack(columns, 1))

    def observe(self, state):
        """Give each chain the classes of its own y*."""
        for cells in (cells for cells in self.problem.cells if cells.equation in self.system.discrete):
            one = self.problem.classes.outcomes.get(cells.equation)
            edges = torch.zeros(len(state.moving), 1) if one is None else one.edges(state.thresholds)
            codes = (state.moving[:, cells.column, :, None] > edges[:, None]).sum(-1)
            object.__setattr__(cells, "lower", torch.where(codes > 0, codes - 1.0, -torch.inf).double())
            object.__setattr__(cells, "upper", torch.where(codes < edges.shape[1], codes, torch.inf).double())
            if one is not None:
                self.problem.classes.outcomes[cells.equation] = one._replace(codes=codes)

    def statistics(self, state):
        y = state.moving[:, [cells.column for cells in self.problem.cells]]
        matrix, mean = self.dense(state)
        errors = (matrix @ y.flatten(1)[..., None] - mean).view(y.shape)
        variances = state.covariances.diagonal(dim1=-2, dim2=-1)
        weights = torch.ones(1, 1) if state.weights is None else state.weights
        of_rows = variances[:, 0, :, None] / weights[:, None] + variances[:, 1:, :, None].sum(1)
        correlations = state.covariances[..., 0, -1] / (variances[..., 0] * variances[..., -1]).sqrt()
        parts = [state.coefficients, variances.log().flatten(1), correlations, (errors.square() / of_rows).mean(-1)]
        parts += [part for part in (state.rho,) if part is not None]
        parts += [part.log() for part in (state.thresholds, state.df) if part is not None]
        parts += [] if state.weights is None else [state.weights.log().mean(1, keepdim=True)]
        basic = torch.cat([*parts, y.square().mean(-1).log()], 1)
        return torch.cat([basic, (basic - basic.mean(0)).square()], 1)

    def tuning(self, scheme):
        """One that does not depend on the chains' states, as after a warm-up."""
        state = self.draw(1)
        history = {
            "coefficients": 0.3 * state.coefficients[:, None],
            "rho": None if state.rho is None else state.rho[:, None],
        }
        return scheme.tune(state, None, history, {}, 0)

    def largest_z(self, before, after):
        changes = self.statistics(after) - self.statistics(before)
        assert (after.coefficients != before.coefficients).double().mean() > 0.9
        return float((changes.mean(0) / (changes.std(0) + 1e-9) * len(changes) ** 0.5).abs().nan_to_num(99).max())


def torch_z(design, monkeypatch, sequential=False, chains=1000, sweeps=8, fault=None):
    monkeypatch.setattr(streams, "_BLOCK", 200)
    mixed = Mixed(design)
    mixed.problem.sequential = sequential
    scheme = collapsed.CollapsedScheme(mixed.problem)
    tuning = {name: value.expand(chains, *value.shape[1:]) for name, value in mixed.tuning(scheme).items()}
    before = state = mixed.draw(chains)
    mixed.observe(before)
    if fault is not None:
        fault(mixed.problem, monkeypatch)
    noise = streams.Streams(0, range(chains), (), CPU)
    for sweep in range(sweeps):
        state, _ = scheme.step(state, tuning, noise, sweep % 2)
    return mixed.largest_z(before, state)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.slow
def test_the_device_path_keeps_the_joint_distribution(design, monkeypatch):
    assert torch_z(design, monkeypatch, chains=400 if design == "several-lags" else 1000) < THRESHOLD


@pytest.mark.parametrize("design", ["ordered", "errors"])
def test_so_does_the_compiled_sweep_over_the_cells(design, monkeypatch):
    assert torch_z(design, monkeypatch, sequential=True) < THRESHOLD


def without_rescaling_the_priors(problem, monkeypatch):
    monkeypatch.setattr(scales.Scales, "log_weights", lambda self, state, candidates: 0 * candidates[:, :, 0, 0, 0])


def with_a_wrong_working_scale(problem, monkeypatch):
    problem.scales._error_df = 5 * problem.scales._error_df


def thresholds_without_their_cells(problem, monkeypatch):
    monkeypatch.setattr(
        classes.ClassCells, "actual", lambda self, nominal, thresholds: nominal + 0 * thresholds[..., :1]
    )


def thresholds_without_their_prior(problem, monkeypatch):
    problem.prior = replace(problem.prior, threshold_gap=100.0)


def without_the_errors_determinant(problem, monkeypatch):
    problem.error_logdet = lambda rho: 0 * rho.sum(-1)


def degrees_of_freedom_from_wrong_errors(problem, monkeypatch):
    draw_df = tails._draw_df
    monkeypatch.setattr(
        tails, "_draw_df", lambda problem, df, squares, noise: draw_df(problem, df, 20 * squares, noise)
    )


def cells_without_the_weights(problem, monkeypatch):
    monkeypatch.setattr(
        collapsed,
        "draw_latent",
        lambda problem, state, noise: latent.draw_latent(problem, replace(state, weights=4 * state.weights), noise),
    )


def weights_that_ignore_the_errors(problem, monkeypatch):
    monkeypatch.setattr(tails, "inverse", torch.zeros_like)


@pytest.mark.parametrize(
    ("design", "fault"),
    [
        ("selection", without_rescaling_the_priors),
        ("selection-without-effects", with_a_wrong_working_scale),
        ("student", thresholds_without_their_cells),
        ("student", thresholds_without_their_prior),
        ("ordered", without_the_errors_determinant),
        ("errors", degrees_of_freedom_from_wrong_errors),
        ("student", cells_without_the_weights),
        ("student", weights_that_ignore_the_errors),
    ],
)
def test_a_broken_step_fails(design, fault, monkeypatch):
    assert torch_z(design, monkeypatch, chains=700, sweeps=6, fault=fault) > THRESHOLD


@pytest.mark.parametrize("is_broken", [False, True])
@pytest.mark.parametrize("design", ["selection", "selection-without-effects"])
def test_the_compiled_sampler(design, is_broken):
    mixed, chains = Mixed(design), 1500
    scheme = CompiledScheme(mixed.problem)
    if is_broken:
        scheme.model = scheme.model._replace(prior=scheme.model.prior._replace(sd=100 * scheme.model.prior.sd))
    tuning, before = mixed.tuning(scheme), mixed.draw(chains)
    mixed.observe(before)
    lower, upper = (
        torch.cat([getattr(cells, side).expand(chains, -1) for cells in mixed.problem.cells], 1)
        for side in ("lower", "upper")
    )
    states = []
    for chain in range(chains):
        scheme.latent = scheme.latent._replace(lower=lower[chain].numpy(), upper=upper[chain].numpy())
        own = State(*(part[[chain]] for part in (before.coefficients, before.covariances, before.moving)))
        states.append(swept(scheme, own, tuning, 10, chain))
    after = State(
        *(torch.cat([getattr(state, name) for state in states]) for name in ("coefficients", "covariances", "moving"))
    )
    assert (mixed.largest_z(before, after) > THRESHOLD) == is_broken


@pytest.mark.parametrize("design", ["selection", "ordered", "errors", "student"])
def test_a_sweep_never_waits_for_the_device(design):
    mixed = Mixed(design)
    mixed.problem.sequential = False
    scheme, noise = collapsed.CollapsedScheme(mixed.problem), streams.Streams(0, range(1), (), CPU)
    tuning, state = mixed.tuning(scheme), mixed.draw(1)
    mixed.observe(state)
    state, _ = scheme.step(state, tuning, noise, 0)
    with torch.device("meta"), Synchronisations() as seen:
        for sweep in range(2):
            state, _ = scheme.step(state, tuning, noise, sweep)
    assert seen.calls == []
    assert state.moving.isfinite().all()


@pytest.mark.parametrize("design", DESIGNS)
def test_the_pyro_model_has_the_dense_density_and_the_kernels_sites(design):
    mixed = Mixed(design)
    run = pyro.infer.MCMC(mixed.model.kernel(), num_samples=3, warmup_steps=3, disable_progbar=True)
    run.run()
    sites = {name: values[-1] for name, values in run.get_samples().items()}
    with torch.device("meta"):
        trace = pyro.poutine.trace(pyro.condition(mixed.model.model, sites)).get_trace()
    assert set(sites) == {name for name, node in trace.iter_stochastic_nodes()} | set(trace.observation_nodes) - {"y"}
    assert trace.log_prob_sum().isfinite()

    point = run.kernel._point(sites)
    values = point.pop("latent")
    state = State(moving=mixed.problem.columns.fill(values), **point)
    matrix, mean = (part[0].numpy() for part in mixed.dense(state))
    covariances, n = state.covariances[0].numpy(), len(mixed.frame)
    covariance = np.kron(
        covariances[0], np.diag(1 / np.ones(n) if state.weights is None else 1 / state.weights[0].numpy())
    )
    covariance += np.kron(covariances[1:].sum(0), same_unit(mixed.frame))
    y = mixed.system.y.masked_scatter(mixed.system.is_latent, values[0]).T.flatten().numpy()
    wanted = stats.multivariate_normal(mean[:, 0], covariance).logpdf(matrix @ y) + np.linalg.slogdet(matrix)[1]
    if "threshold_gap" in sites:
        wanted += np.log(sites["threshold_gap"].numpy()) @ [(mixed.frame["o"] == code).sum() for code in (1, 2)]
    assert float(trace.nodes["y"]["log_prob_sum"]) == pytest.approx(wanted)


@pytest.mark.parametrize("is_fixed", [[True, False, True], [False, True, True]])
def test_the_normalised_prior_and_its_bijection(is_fixed):
    """Importance sampling in the unconstrained space integrates the density to one, and gives the draws' moments."""
    prior = NormalisedInverseWishart(8.0, torch.diag(torch.tensor([3.0, 6.0, 9.0]).double()), torch.tensor(is_fixed))
    bijection, draws = biject_to(prior.support), prior.sample((40_000,))
    free = bijection.inv(draws)
    torch.testing.assert_close(bijection(free), draws)
    proposal = torch.distributions.StudentT(5.0, free.mean(0), free.std(0))
    points = proposal.sample((100_000,))
    matrices = bijection(points)
    weights = (
        prior.log_prob(matrices) + bijection.log_abs_det_jacobian(points, matrices) - proposal.log_prob(points).sum(1)
    ).exp()
    assert float(weights.mean()) == pytest.approx(1, abs=0.03)
    np.testing.assert_allclose(weights @ points.square() / weights.sum(), free.square().mean(0), rtol=0.07)
