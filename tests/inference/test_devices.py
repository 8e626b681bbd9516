"""Every model and every follow-up on a second device that keeps CUDA's rules; and on CUDA itself where there is one."""

import numpy as np
import pyro
import pytest
import torch
from pyro.infer import MCMC

import spatialpyro as spp
from spatialpyro.inference.covariance import bootstrap
from spatialpyro.inference.likelihood import search
from spatialpyro.inference.mcmc import driver
from spatialpyro.inference.mcmc.loop import run_steps
from spatialpyro.inference.mcmc.problem.problem import Problem
from spatialpyro.inference.mcmc.segments import Segment, Settings
from spatialpyro.linalg.operators.base import SparseOperator
from spatialpyro.linalg.panel import Units
from spatialpyro.linalg.tensors import host
from tests import cases
from tests.helpers import as_weights, delaunay, dense_weights, directed, panel_of, random_panel
from tests.models.test_system import simultaneous, system
from tests.second_device import LABEL, DeviceError, SecondDevice

pytestmark = pytest.mark.filterwarnings("ignore::spatialpyro.SpatialWarning")
PANEL = panel_of(cases.frame())
SHORT = cases.frame().query("time < 7").drop([17, 45, 60])
SHORT = SHORT.assign(b=SHORT["y"] > 1, o=np.digitize(SHORT["y"], [0, 2]), k=np.exp(SHORT["y"] / 3).round())
TWO = {"W": cases.weights(), "M": spp.weights.ring(cases.UNITS, 1)}


def regression(formula="y ~ W(y) + x", table=SHORT, **options):
    return spp.SpatialRegression(formula, panel_of(table), TWO, **options)


def limited(formula, **options):
    return spp.SpatialSystem(formula, panel_of(SHORT), TWO, **options)


def by_unit(**options):
    return spp.HeterogeneousSAR("y ~ W(y) + x", PANEL, cases.weights(), **options)


FITS = {name: lambda device, fit=fit: fit(PANEL, cases.weights(), device=device) for name, fit in cases.MODELS.items()}
FITS |= {
    "dynamic, gaps": lambda device: regression("y ~ W(y) + L(y) + W(L(y)) + x", effects="twoway").fit(
        "qml", device=device
    ),
    "dynamic, clustered": lambda device: regression("y ~ W(y) + L(y) + x", effects="fixed").fit(
        "qml", cov="cluster", device=device
    ),
    "robust, dummies": lambda device: regression("y ~ W(y) + x + C(time)", effects="random").fit(
        "qml", cov="robust", device=device
    ),
    "robust, fixed": lambda device: regression(effects="fixed").fit("qml", cov="robust", device=device),
    "two matrices": lambda device: regression("y ~ W(y) + M(y) + x", effects="twoway").fit(
        "qml", bias_correction=False, device=device
    ),
    "driscoll-kraay": lambda device: regression(effects="fixed", error="M").fit(
        "qml", cov="driscoll-kraay", device=device
    ),
    "factors": lambda device: regression(table=cases.frame(), effects="fixed", factors=1).fit("qml", device=device),
    "bootstrap": lambda device: regression(effects="twoway").fit(cov="bootstrap", draws=20, device=device),
    "best instruments": lambda device: regression(error="M").fit(iv="optimal", heteroskedastic=True, device=device),
    "factors by unit": lambda device: by_unit(factors=1).fit(device=device),
}
BAYESIAN = {
    "simultaneous": lambda: limited(["c ~ W(c) + z + x", "z ~ M(z) + c + m"], censored={"c": (0, None)}),
    "ordered, Student": lambda: limited(["o ~ W(o) + x", "b ~ z"], ordered="o", binary="b", student=True, error="M"),
    "counts, persistent": lambda: limited("k ~ W(k) + x + C(time)", counts="k", serial=True, variance="x"),
    "latent lag": lambda: limited("c ~ W(c) + L(latent(c)) + x", censored={"c": (0, None)}),
    "random": lambda: regression(effects="random"),
    "two-way": lambda: regression(effects="twoway", row_weights="1 + (m > 0)"),
    "two-way, error": lambda: regression(effects="twoway", error="M"),
    "by unit": lambda: by_unit(factors=1),
}


def some_slow(names, *slow):
    return [pytest.param(name, marks=[pytest.mark.slow] * (name in slow)) for name in names]


@pytest.fixture
def _products(monkeypatch):
    """The device's passes over rows on the CPU too, so that both draw the same numbers."""
    monkeypatch.setattr(Problem, "has_compiled_rows", False)


def mixes_devices(self, x):
    return x.new_zeros((self.count, x.shape[-1])).index_add(0, self.codes.cpu(), x)


def reads_into_numpy(self, x, transpose):
    return torch.from_numpy((self.matrix.T if transpose else self.matrix) @ x.numpy()).to(x.device)


@pytest.mark.parametrize(
    ("owner", "name", "mistake"), [(Units, "sums", mixes_devices), (SparseOperator, "_product", reads_into_numpy)]
)
def test_the_second_device_catches_mistakes_that_the_cpu_forgives(owner, name, mistake, monkeypatch):
    monkeypatch.setattr(owner, name, mistake)
    model = regression(effects="fixed")
    model.fit()
    with SecondDevice(), pytest.raises(DeviceError):
        model.fit(device="cuda")


@pytest.mark.slow
@pytest.mark.usefixtures("_products")
@pytest.mark.parametrize(
    "name",
    some_slow(FITS, "twoway", "factors", "robust, dummies", "dynamic, clustered", "dynamic, gaps", "driscoll-kraay"),
)
def test_a_fit_runs_on_the_device_and_leaves_nothing_there(name, tmp_path):
    wanted = FITS[name]("cpu")
    with SecondDevice() as device:
        found = FITS[name]("cuda")
    assert device.count > 50
    assert ((found.params - wanted.params).abs() < 1e-3 * wanted.std_errors).all()
    np.testing.assert_allclose(found.std_errors, wanted.std_errors, rtol=1e-3)
    found.summary()
    found.save(tmp_path / "fit.nc")


@pytest.mark.slow
@pytest.mark.parametrize("effects", ["none", "time"])
def test_several_large_matrices_need_no_factorisation_on_the_device(effects, monkeypatch):
    monkeypatch.setattr("spatialpyro.linalg.filters.filter.LARGE_ROWS", 100)
    matrices = {"W": as_weights(delaunay(400)), "M": as_weights(directed(400))}
    table = random_panel(400, 2, ["x", "e"])
    spillover = sum(0.2 * dense_weights(one.to_sparse(), table) for one in matrices.values())
    table["y"] = np.linalg.solve(np.eye(800) - spillover, table["x"] + table["e"])
    model = spp.SpatialRegression("y ~ W(y) + M(y) + x", panel_of(table), matrices, effects=effects)
    wanted = model.fit("qml")
    factorised = []
    exact = search.exact_with_gradient
    monkeypatch.setattr(search, "exact_with_gradient", lambda *point: factorised.extend(point[1]) or exact(*point))
    with SecondDevice():
        found = model.fit("qml", device="cuda")
    assert ((found.params - wanted.params).abs() < 0.05 * wanted.std_errors).all()
    assert not factorised
    assert any("series" in note for note in found.notes)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", some_slow(BAYESIAN, "simultaneous", "ordered, Student", "by unit", "two-way", "two-way, error")
)
def test_a_pyro_model_and_its_sampler_run_on_the_device(name):
    model = BAYESIAN[name]()
    trace = pyro.poutine.trace(
        pyro.infer.autoguide.initialization.InitMessenger(pyro.infer.autoguide.init_to_feasible)(model.model)
    ).get_trace()
    sites = {site: trace.nodes[site]["value"] for site in trace.stochastic_nodes}
    with SecondDevice() as device:
        placed = pyro.poutine.condition(model.model, {site: value.to(LABEL) for site, value in sites.items()})
        density = float(pyro.poutine.trace(placed).get_trace(device="cuda").log_prob_sum())
        assert host(placed(observed=False, device="cuda")).shape == trace.nodes["y"]["value"].shape
        before = device.count
        fit = model.sample(4, 4, 1, seed=0, device="cuda")
    assert density == pytest.approx(float(trace.log_prob_sum()))
    assert device.count > before
    assert np.isfinite(fit.impacts().table["total"]).all()


def test_the_kernel_follows_the_runs_device():
    mcmc = MCMC(limited("c ~ W(c) + x", censored={"c": (0, None)}).kernel(), 3, 3, disable_progbar=True)
    with SecondDevice():
        mcmc.run(device="cuda")
        assert mcmc.get_samples()["coef"].device == LABEL
    with pytest.raises(spp.errors.OptionError, match="missing"):
        mcmc.run(device="cuda:99")


@pytest.mark.parametrize("size", ["small", "large"])
def test_follow_ups_agree_with_the_cpu(size, monkeypatch):
    if size == "large":  # the route of products
        monkeypatch.setattr("spatialpyro.linalg.multipliers.expansion.eigen_cost", lambda block: np.inf)
        monkeypatch.setattr("spatialpyro.fitted.routes._FEW_POINTS", 0)
    table = cases.frame().query("time < 4")
    dynamic = regression("y ~ W(y) + L(y) + x + W(x)", table, effects="random").fit("qml")
    tobit = cases.system(panel_of(table), cases.weights())
    units = by_unit().fit()
    jobs = [
        lambda device: dynamic.impacts(device=device).table,
        lambda device: dynamic.impacts(device=device).distribution(),
        lambda device: dynamic.marginal_effects(horizon=[1, "long"], device=device).table,
        lambda device: tobit.impacts("observed", draws=20, device=device).table,
        lambda device: tobit.marginal_effects("x", scale="observed", draws=20, device=device).by_observation(),
        lambda device: units.equality_test(19, device=device).statistic,
    ]
    wanted = [job("cpu") for job in jobs]
    with SecondDevice():
        found = [job("cuda") for job in jobs]
    for on_device, on_cpu in zip(found, wanted, strict=True):
        np.testing.assert_allclose(on_device, on_cpu, rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("name", driver.SCHEMES)
def test_a_sweep_sends_the_host_one_small_matrix(name):
    with SecondDevice() as device:
        scheme = driver.SCHEMES[name](system(simultaneous(30, 3).drop(40))._problem(LABEL))
        run = driver.start(scheme, Settings(name, 1, 1, 4, 0))
        batch = scheme.batch(Segment.single(run.point, sweeps=3, tuning=run.tuning))
        steps = [step for step in scheme.steps() if step.when == "always"]
        run_steps(steps, batch)  # what is laid out once goes through the host
        before = device.waits
        run_steps(steps, batch)
        assert device.waits - before == 3
        assert batch.rows.varying.isfinite().all()


@pytest.mark.parametrize("waits_for_each_batch", [False, True], ids=["as-is", "broken"])
def test_waits_do_not_grow_with_the_rows_or_the_draws(waits_for_each_batch, monkeypatch):
    """The steps that a rank check or a series takes depend on the data, and may on rounding, but never by many."""
    products = bootstrap.weighted_products

    def waiting(left, right, units, counts):
        for part in counts.flatten().split(2000):
            part.sum().item()
        return products(left, right, units, counts)

    def count(firms, draws):
        data = spp.simulate.firm_panel(firms, 50, 3, seed=0)
        model = spp.SpatialRegression(data.formula, data.panel, data.weights, effects="fixed")
        with SecondDevice() as device:
            model.fit(cov="bootstrap", draws=draws, device="cuda")
        return device.waits

    if waits_for_each_batch:
        monkeypatch.setattr(bootstrap, "weighted_products", waiting)
    few = count(800, 10)
    assert few < 400
    assert (count(8000, 100) - few > 40) == waits_for_each_batch


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.parametrize("name", FITS)
def test_cuda_agrees_with_the_cpu(name):
    cpu, cuda = (FITS[name](device) for device in ("cpu", "cuda"))
    assert ((cuda.params - cpu.params).abs() < (1.0 if name == "system" else 1e-3) * cpu.std_errors).all()
    np.testing.assert_allclose(cuda.std_errors, cpu.std_errors, rtol=0.6 if name == "system" else 1e-3)
