"""Geweke's (2004) test for discrete and missing outcomes, spatial errors, several lags and Student errors.

Each chain starts at the parameters and the y* behind its own data. Exact sweeps leave their joint distribution as it
is.
"""

import numpy as np
import pyro
import pytest
import scipy.linalg
import torch
from pyro.infer import Predictive
from scipy import stats
from torch.distributions import biject_to

import spatialpyro as spp
from spatialpyro.distributions.normalised import NormalisedInverseWishart
from spatialpyro.inference import streams
from spatialpyro.inference.mcmc import driver
from spatialpyro.inference.mcmc.loop import Stage, Step, run_steps
from spatialpyro.inference.mcmc.problem.problem import Problem
from spatialpyro.inference.mcmc.schemes import CollapsedScheme
from spatialpyro.inference.mcmc.segments import Segment, Settings
from spatialpyro.linalg.tensors import CPU
from tests.helpers import as_weights, directed, panel_of, random_panel, same_unit
from tests.inference.tiny import THRESHOLD, batch_of, fixed_tuning, largest_z, point_of, swept
from tests.second_device import LABEL, SecondDevice

pytestmark = pytest.mark.filterwarnings("ignore::spatialpyro.SpatialWarning")
FEEDBACK = ["b ~ W(b) + m + x", "m ~ W(m) + W(b) + b + z"]
DESIGNS = {
    "selection": (FEEDBACK, {"binary": "b"}),
    "selection-without-effects": (FEEDBACK, {"binary": "b", "effects": "none"}),
    "ordered": (["o ~ W(o) + x", "m ~ o + z"], {"ordered": "o", "error": {"o": "W"}}),
    "errors": (["b ~ W(b) + x", "m ~ W(m) + b + z"], {"binary": "b", "error": {"b": "K", "m": "W"}, "student": True}),
    "student": (["o ~ W(o) + x"], {"ordered": "o", "student": 3, "effects": "none"}),
    "student-effects": (["o ~ W(o) + x", "m ~ W(m) + o + z"], {"ordered": "o", "student": True}),
    "several-lags": (["m ~ W(m) + K(m) + W(m):d + z"], {}),
    "variance": (["b ~ W(b) + x"], {"binary": "b", "variance": "z"}),
    "serial": (["m ~ W(m) + x + C(time)"], {"serial": True, "variance": "x + d"}),
    "serial-feedback": (["b ~ W(b) + x", "m ~ W(m) + b + z"], {"binary": "b", "serial": True, "variance": {"m": "x"}}),
    "serial-with-all": (
        ["o ~ W(o) + x", "m ~ W(o) + o + z"],
        {"ordered": "o", "serial": "m", "variance": {"o": "z"}, "error": {"m": "W"}, "student": True},
    ),
    "serial-without-effects": (FEEDBACK, {"binary": "b", "serial": True, "effects": "none"}),
    "count": (["c ~ W(c) + x + C(time)"], {"counts": "c", "exposure": "size"}),
    "count-with-all": (
        ["b ~ W(b) + x", "c ~ W(c) + b + z"],
        {"binary": "b", "counts": "c", "exposure": "size", "error": {"c": "K"}},
    ),
    "count-serial": (["c ~ W(c) + x", "m ~ z"], {"counts": "c", "serial": "c"}),
    "count-feedback": (["c ~ W(c) + m + x", "m ~ c + z"], {"counts": "c", "effects": "none"}),
    "latent-lag": (["b ~ W(b) + L(latent(b)) + W(L(latent(b)))", "m ~ L(latent(b)) + z"], {"binary": "b"}),
    "latent-lag-ordered": (["o ~ W(o) + L(latent(o))"], {"ordered": "o", "error": "W"}),
    "latent-lag-count": (["c ~ W(c) + L(latent(c))"], {"counts": "c"}),
}


class Mixed:
    """Five units, unbalanced. b is binary, o has four classes, c is a count, and m is missing in some rows."""

    def __init__(self, design):
        formulas, options = DESIGNS[design]
        frame = random_panel(5, 3, ["x", "z", "m"], seed=1, keep=0.8)
        rows = np.arange(len(frame))
        self.frame = frame.assign(b=rows % 2, o=rows % 4, d=rows % 3 == 0, m=frame["m"].mask(rows % 3 == 1))
        self.frame = self.frame.assign(c=rows % 3, size=0.3 + rows % 4)
        of_units = {} if "effects" in options else {"unit_df": 9, "unit_scale": 4.0}
        priors = spp.Priors(
            coefficients={"Intercept": (0.3, 0.8)}, slope_sd=0.5 if "latent" in design else 1, cross_sd=0.4,
            standardize=False, error_df=7,
            error_scale=5.0, threshold_gap=0.8, student_df=(3, 1), variance_sd=0.6, **of_units,
        )  # fmt: skip
        weights = {name: as_weights(directed(5, seed)) for seed, name in enumerate("WK")}
        self.model = spp.SpatialSystem(formulas, panel_of(self.frame), weights, priors=priors, **options)
        self.system = self.model._prepared.system
        self.problem = self.model._problem(CPU)

    def dense(self, point):
        """B L and B X β, stacked by equation."""
        n, size = self.system.y.shape
        coefficients = point["coefficients"]

        def filtered(links, values):
            matrix = torch.eye(n * size).double().repeat(len(coefficients), 1, 1).view(-1, size, n, size, n)
            for j, link in enumerate(links):
                block = torch.eye(n) if link.operator is None else torch.tensor(link.operator.to_dense())
                matrix[:, link.equation, :, link.source] -= values[:, j, None, None] * block
            return matrix.view(-1, n * size, n * size)

        mean = torch.zeros(len(coefficients), size, n).double()
        for j, (equation, column) in enumerate(self.system.regressors):
            mean[:, equation] += coefficients[:, j, None] * self.system.x[:, column]
        of_errors = filtered(self.system.error_links, point.get("rho"))
        of_lags = filtered(self.system.spatial.links, coefficients[:, self.problem.slopes :])
        for j, link in self.system.latent_lags.items():
            block = coefficients[:, j, None, None] * torch.tensor(link.operator.to_dense())
            of_lags.view(-1, size, n, size, n)[:, link.equation, :, link.source] -= block
        return of_errors @ of_lags, of_errors @ mean.flatten(1)[..., None]

    def named(self, coef, start):
        chosen = [j for j, (_, term) in enumerate(self.model.coefficients) if term.startswith(start)]
        return coef[:, chosen] if chosen else None

    def colouring(self, point):
        """(chains, G, n, n): from each equation's independent errors to its ν."""
        chains, (n, size), model = len(point["coefficients"]), self.system.y.shape, self.system.row_errors
        matrix = torch.eye(n).double().repeat(chains, size, 1, 1)
        unit, time = self.frame["unit"].tolist(), self.frame["time"].tolist()
        for k, g in enumerate(model.serial if model else ()):
            for row in range(n):
                for before in [other for other in range(row) if unit[other] == unit[row]][-1:]:
                    carried = point["serial"][:, k, None] ** (time[row] - time[before])
                    matrix[:, g, row] = (1 - carried**2).sqrt() * matrix[:, g, row] + carried * matrix[:, g, before]
        for k, g in enumerate(model.owners[: len(model.owners) - model.loadings] if model else ()):
            matrix[:, g] *= (point["log_variance"][:, k, None] * model.terms[:, k] / 2).exp()[..., None]
        return matrix / point.get("weights", torch.ones(1, 1))[:, None, None].sqrt()

    def loadings(self, point):
        """(chains, G, n): of the unit effects."""
        (n, size), model = self.system.y.shape, self.system.row_errors
        loadings = torch.ones(len(point["coefficients"]), size, n).double()
        for k in range(-model.loadings if model else 0, 0):
            loadings[:, model.owners[k]] = (point["log_variance"][:, k, None] * model.terms[:, k]).exp()
        return loadings

    def covariance(self, point):
        """Of the first chain's α + ν, stacked by equation."""
        covariances = point["covariances"][0].numpy()
        colouring = scipy.linalg.block_diag(*self.colouring(point)[0])
        of_errors = colouring @ np.kron(covariances[0], np.eye(len(self.frame))) @ colouring.T
        loadings = self.loadings(point)[0].flatten().numpy()
        return of_errors + np.kron(covariances[1:].sum(0), same_unit(self.frame)) * np.outer(loadings, loadings)

    def draw(self, chains):
        """Points from the prior, and their y* from the model written out densely."""
        sites = Predictive(self.model.model, num_samples=chains, parallel=True)(observed=False)
        sites = {name: value.reshape(chains, -1) for name, value in sites.items()}
        n, size = self.system.y.shape
        names = ["error_cov", "unit_cov"][: len(self.problem.prior.df)]
        covariances = torch.stack([sites.get(name, torch.ones(chains, 1).double()) for name in names], 1)
        point = {
            "coefficients": sites["coef"][:, np.argsort(self.model._prepared.order)],
            "covariances": covariances.view(chains, -1, size, size),
            "log_variance": self.named(sites["coef"], ("log_variance", "log_loading")),
            "serial": self.named(sites["coef"], "rho[L]"),
            "rho": self.named(sites["coef"], ("rho[W]", "rho[K]")),
            "thresholds": sites["threshold_gap"].cumsum(1) if self.system.ordered else None,
            "df": sites.get("df"),
            "weights": sites.get("error_weight"),
        }
        point = {name: values for name, values in point.items() if values is not None}
        roots = torch.linalg.cholesky(point["covariances"])
        errors = roots[:, 0] @ torch.randn(chains, size, n).double()
        errors = (self.colouring(point) @ errors[..., None])[..., 0]
        if len(names) > 1:
            errors += (
                self.loadings(point)
                * (roots[:, 1] @ torch.randn(chains, size, 5).double())[..., self.frame["unit"].to_numpy().copy()]
            )
        matrix, mean = self.dense(point)
        y = torch.linalg.solve(matrix, mean + errors.flatten(1)[..., None]).view(chains, size, n)
        return point_of(self.problem, y=y, **point), y

    def batch(self, scheme, point, y, sweeps):
        """In which each chain has its own y*, and the classes of that."""
        tuning = fixed_tuning(CollapsedScheme(self.problem), self.draw(1)[0], len(y))
        batch = batch_of(scheme, point, tuning, sweeps)
        rows = batch.rows
        for latent, start in zip(self.problem.latent, scheme.layout.outcomes.starts, strict=False):
            own = y[:, latent.equation]
            rows.varying[:, latent.columns] = torch.stack([own, *(lag(own) for lag in latent.lags)], 1)
            if latent.counts is not None:
                rates = latent.counts.exposure * own.exp()
                rows.counts[:, start : start + own.shape[1]] = torch.poisson(rates, torch.Generator().manual_seed(0))
            if latent.equation in self.system.discrete:
                edges = torch.nn.functional.pad(point.get("thresholds", own[:, :0]), (1, 0))
                codes = (own[..., None] > edges[:, None]).sum(-1)
                place = slice(start, start + own.shape[1])
                rows.codes[:, place] = codes
                rows.lower[:, place] = torch.nn.functional.pad(edges, (1, 0), value=-torch.inf).gather(1, codes)
                rows.upper[:, place] = torch.nn.functional.pad(edges, (0, 1), value=torch.inf).gather(1, codes)
        return batch

    def statistics(self, point, y):
        matrix, mean = self.dense(point)
        errors = (matrix @ y.flatten(1)[..., None] - mean).view(y.shape)
        covariances = point["covariances"]
        variances = covariances.diagonal(dim1=-2, dim2=-1)
        weights = point.get("weights", torch.ones(len(y), 1))
        colouring = self.colouring(point)
        of_rows = variances[:, 0, :, None] * colouring.square().sum(-1)
        of_rows += variances[:, 1:, :, None].sum(1) * self.loadings(point).square()
        correlations = covariances[..., 0, -1] / (variances[..., 0] * variances[..., -1]).sqrt()
        parts = [point["coefficients"], variances.log().flatten(1), correlations, (errors.square() / of_rows).mean(-1)]
        parts += [point[name] for name in ("rho", "log_variance", "serial") if name in point]
        if self.system.row_errors:  # the errors' changes within units, which the effects leave alone
            same = torch.tensor(same_unit(self.frame)).double()
            within = torch.eye(len(same)) - same / same.sum(0)
            parts.append(((errors @ within).square().sum(-1) / (within @ colouring).square().sum((-2, -1))).log())
        parts += [point[name].log() for name in ("thresholds", "df") if name in point]
        basic = torch.cat([*parts, weights.log().mean(1, keepdim=True), y.square().mean(-1).log()], 1)
        return torch.cat([basic, (basic - basic.mean(0)).square()], 1)


def joint_z(design, chains, sweeps=8, fault=None):
    mixed = Mixed(design)
    scheme = CollapsedScheme(mixed.problem)
    before, y = mixed.draw(chains)
    is_tame = (y[:, list(mixed.system.counts)] < 20).flatten(1).all(1)  # beyond that, a count is all but exact
    before, y = {name: values[is_tame] for name, values in before.items()}, y[is_tame]
    steps = scheme.steps() if fault is None else fault(scheme) or scheme.steps()
    batch = mixed.batch(scheme, before, y, sweeps)
    after = swept(batch, steps)
    assert (after["coefficients"] != before["coefficients"]).any(1).double().mean() > 0.8
    moved = batch.rows.varying[:, [latent.column for latent in mixed.problem.latent]]
    return largest_z(mixed.statistics(before, y), mixed.statistics(after, moved))


# Each step once, and the device's passes in two designs. The slow runs take every design on both back ends.
QUICK = ["selection", "ordered", "errors", "student", "variance", "serial", "count", "latent-lag"]
RUNS = [(design, "compiled", 1000) for design in QUICK] + [
    (design, "device", 1000) for design in ("selection", "serial")
]
RUNS += [
    pytest.param(design, passes, 8000, marks=pytest.mark.slow)
    for design in DESIGNS
    for passes in ("compiled", "device")
]


@pytest.mark.parametrize(("design", "passes", "chains"), RUNS)
def test_sweeps_keep_the_joint_distribution(design, passes, chains, monkeypatch):
    is_compiled = passes == "compiled"
    monkeypatch.setattr(streams, "_BLOCK", 200)
    monkeypatch.setattr(Problem, "has_compiled_rows", is_compiled)
    factorises = design == "several-lags"  # for every move, since no polynomial fits so wide a posterior
    chains, sweeps = (chains // 5, 3) if factorises else (chains, 8)
    # Some statistics have heavy tails. With four times the chains a fault's z doubles, and a fluke is gone.
    assert any(joint_z(design, count, sweeps) < THRESHOLD for count in (chains, 4 * chains))


def without(scheme, function):
    return [step for step in scheme.steps() if step.function is not function]


def without_rescaling_the_priors(scheme):
    scheme.layout.prior.sd[:] *= 100


def with_a_wrong_working_scale(scheme):
    scheme.layout.prior.df[0] *= 5


def thresholds_without_their_bounds(scheme):
    return without(scheme, scheme.passes.bounds)


def thresholds_without_their_prior(scheme):
    scheme.layout.prior = scheme.layout.prior._replace(threshold_gap=100.0)


def without_the_errors_determinant(scheme):
    scheme.layout.error_spectra.weights[:] = 0


def degrees_of_freedom_under_a_wrong_prior(scheme):
    scheme.layout.prior = scheme.layout.prior._replace(student_df=(3.0, 2.0))


def latent_values_without_the_weights(scheme):
    return [step for step in scheme.steps() if step != Step(Stage.WEIGHTS, scheme.passes.refilter)]


def filters_left_at_a_rejected_proposal(scheme):
    steps = scheme.steps()
    del steps[max(k for k, step in enumerate(steps) if step.stage == Stage.ROW_ERRORS)]
    return steps


def persistence_without_its_determinant(scheme):
    scheme.layout.error_model.gap_counts[:] = 0


def a_variance_model_under_a_wrong_prior(scheme):
    scheme.layout.error_model.sd[:] *= 2


def counts_without_their_exposure(scheme):
    def forget(batch):
        batch.rows.exposure.fill_(1.0)

    return [Step(Stage.GRAM, forget), *scheme.steps()]


def innovations_alone(scheme):
    return [step for step in scheme.steps() if step.stage in (Stage.FILTERS, Stage.EFFECTS, Stage.GIVEN_INNOVATIONS)]


def innovations_under_a_wrong_prior(scheme):
    scheme.layout.prior.df[:] += 2
    return innovations_alone(scheme)


def first_rows_with_a_wrong_determinant(scheme):
    scheme.layout.error_model.totals[:] *= 2


def weights_that_ignore_the_errors(scheme):
    return without(scheme, scheme.passes.tails)


@pytest.mark.parametrize(
    ("design", "fault"),
    [
        ("student", without_rescaling_the_priors),
        ("selection-without-effects", with_a_wrong_working_scale),
        ("student", thresholds_without_their_bounds),
        ("student", thresholds_without_their_prior),
        ("ordered", without_the_errors_determinant),
        ("errors", degrees_of_freedom_under_a_wrong_prior),
        ("student", latent_values_without_the_weights),
        ("student", weights_that_ignore_the_errors),
        ("serial", filters_left_at_a_rejected_proposal),
        ("serial", persistence_without_its_determinant),
        ("variance", a_variance_model_under_a_wrong_prior),
        ("count", counts_without_their_exposure),
        ("count", innovations_under_a_wrong_prior),
        ("latent-lag", first_rows_with_a_wrong_determinant),
    ],
)
@pytest.mark.slow
def test_a_broken_step_fails(design, fault):
    assert (
        joint_z(design, 3000 if design == "student" else 1000, 50 if "innov" in fault.__name__ else 8, fault)
        > THRESHOLD
    )


@pytest.mark.parametrize("design", ["count", "count-with-all", "count-serial", "latent-lag-count"])
@pytest.mark.slow
def test_the_move_given_the_innovations_keeps_it_too(design):
    assert joint_z(design, 8000, 150, innovations_alone) < THRESHOLD


@pytest.mark.parametrize("design", DESIGNS)
def test_both_back_ends_make_the_same_passes(design, monkeypatch):
    mixed = Mixed(design)
    point, y = mixed.draw(3)
    found = []
    for is_compiled in (True, False):
        monkeypatch.setattr(Problem, "has_compiled_rows", is_compiled)
        scheme = CollapsedScheme(mixed.problem)
        batch = mixed.batch(scheme, point, y, 1)
        batch.changes.df[:] = 2.5 + np.arange(batch.changes.df.shape[1])
        batch.changes.mixing[:] *= 1.3
        generator = torch.Generator().manual_seed(0)
        for drawn in (batch.rows.errors, batch.rows.effects):
            drawn.normal_(generator=generator)
        passes = scheme.passes
        certain = [
            passes.directions,
            passes.refilter,
            passes.gram,
            passes.weighted_gram,
            passes.remix,
            passes.total_errors,
            passes.deviance,
            passes.scatter,
            passes.tails,
        ]
        swept(batch, [step for step in scheme.steps() if step.function in [*certain, passes.bounds]])
        found.append([*batch.sums, *batch.rows])
    for compiled, in_torch in zip(*found, strict=True):
        np.testing.assert_allclose(compiled, in_torch, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(("design", "transfers"), [("selection", 1), ("ordered", 2), ("errors", 3), ("student", 3)])
def test_a_sweep_sends_the_host_only_a_few_small_sums(design, transfers, monkeypatch):
    mixed = Mixed(design)
    with SecondDevice() as device:
        scheme = CollapsedScheme(mixed.model._problem(LABEL))
        run = driver.start(scheme, Settings("collapsed", 1, 1, 2, 0))
        batch = scheme.batch(Segment.single(run.point, sweeps=3, tuning=run.tuning))
        steps = [step for step in scheme.steps() if step.when == "always"]
        run_steps(steps, batch)  # what is laid out once goes through the host
        before = device.waits
        run_steps(steps, batch)
        assert device.waits - before == 3 * transfers
        assert batch.rows.varying.isfinite().all()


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
    values = point["latent"]
    matrix, mean = (part[0].numpy() for part in mixed.dense(point))
    covariance = mixed.covariance(point)
    y = mixed.system.y.masked_scatter(mixed.system.is_latent, values[0]).T.flatten().numpy()
    wanted = stats.multivariate_normal(mean[:, 0], covariance).logpdf(matrix @ y) + np.linalg.slogdet(matrix)[1]
    for g, (counts, exposure) in mixed.system.counts.items():
        wanted += stats.poisson.logpmf(counts, exposure.numpy() * np.exp(y.reshape(-1, len(counts))[g])).sum()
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
