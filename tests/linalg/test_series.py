"""Determinants, solves and standard errors from products alone, against factorisations."""

import numpy as np
import pandas as pd
import pytest
import torch

import spatialpyro as spp
from spatialpyro.inference.mcmc import driver
from spatialpyro.inference.mcmc.segments import Settings, next_segment
from spatialpyro.linalg.filters import factor, filter
from spatialpyro.linalg.filters.filter import Filter
from spatialpyro.linalg.logdet import series
from spatialpyro.linalg.logdet.determinant import LogDet, exact_logdet
from spatialpyro.linalg.logdet.spectrum import partial_spectrum
from spatialpyro.linalg.memory import require_memory
from spatialpyro.linalg.operators import locality
from spatialpyro.linalg.tensors import CPU
from tests.helpers import as_weights, directed
from tests.linalg.test_logdet import MAKERS, reference, systems

pytestmark = pytest.mark.filterwarnings("ignore::spatialpyro.ConvergenceWarning")
UNITS = 2000


def pretend_large(monkeypatch):
    """Small weights take the route of large ones, and are dear to factorise."""
    for module in (series, filter):
        monkeypatch.setattr(module, "LARGE_ROWS", 100)
        monkeypatch.setattr(module, "factor_cost", lambda pencil: 1e12)
    monkeypatch.setattr(locality, "_CACHED_ROWS", 100)


def forbid_factorisations(monkeypatch):
    monkeypatch.setattr(factor.Pencil, "factor", lambda *_: pytest.fail("It factorised."))


@pytest.mark.parametrize("kind", ["symmetric", "directed", "unnormalised", "by-period"])
@pytest.mark.parametrize(("rho", "level"), [(-0.6, 0), (0.5, 0), (0.9, 0), (0.8, 2), (0.9, 2)])
def test_the_measured_effect_bounds_the_real_one(kind, rho, level, monkeypatch):
    W = MAKERS[kind](UNITS)
    pretend_large(monkeypatch)
    found = series.trace_series(W, None, level, 1, CPU)
    ends = (rho + np.array([-0.01, 0.01])) / found.radius
    errors = found.spectrum.logdet(ends) - [exact_logdet(Filter.of([W], UNITS), end[None]) for end in ends]
    measured = found.effect(ends[:, None])
    assert errors.std() < 4 * measured
    if (rho, level) == (0.9, 2):  # here the probes' signs decide whether a fit needs a further level
        assert measured < series.trace_series(W, None, 0, 1, CPU).effect(ends[:, None]) / 10
    else:
        assert (measured < series.PROMISED_EFFECT) == (rho < 0.9)


def test_a_system_and_a_sample_with_boundary_units(monkeypatch):
    W, used = MAKERS["directed"](UNITS), np.arange(0, UNITS, 3)
    pretend_large(monkeypatch)
    spatial, (_, point) = systems(W, W)["complex"]
    logdet = LogDet(spatial, level=2)
    assert logdet.has_series
    assert float(logdet(torch.tensor(point).double())) == pytest.approx(reference(spatial, point), rel=3e-3)
    partial = series.trace_series(W, used, 1, 1, CPU).spectrum
    assert partial.slope(0.6) == pytest.approx(partial_spectrum(W, used).slope(0.6), rel=5e-3)


def test_small_weights_and_cheap_factorisations_keep_exact_numbers():
    assert not LogDet(Filter.of([MAKERS["directed"](UNITS)], UNITS), level=0).has_series
    ring = spp.weights.ring(12_000).operator()
    assert series.trace_series(ring, None, 0, 36, CPU) is not None
    assert series.trace_series(ring, None, 3, 36, CPU) is None


def lagged(rho):
    rng, links = np.random.default_rng(0), directed(UNITS, k=8)
    x, noise = rng.standard_normal((2, UNITS))
    y = Filter.of([as_weights(links).operator()], UNITS).solve(torch.tensor([rho]), torch.tensor(x + noise)[:, None])
    return spp.Panel(pd.DataFrame({"id": range(UNITS), "x": x, "y": y[:, 0], "c": y[:, 0].clip(-0.5)}), "id"), links


@pytest.mark.parametrize(("rho", "options"), [(0.5, {}), (0.93, {}), (0.5, {"error": "W"})])
def test_qml_and_its_impacts_without_a_factorisation(rho, options, monkeypatch):
    panel, links = lagged(rho)

    def fitted():
        fit = spp.SpatialRegression("y ~ W(y) + x", panel, as_weights(links), **options).fit("qml", cov="robust")
        return fit, fit.impacts().table

    exact, exact_impacts = fitted()
    pretend_large(monkeypatch)
    monkeypatch.setattr("spatialpyro.linalg.multipliers.factorised.factor_cost", lambda pencil: 1e12)
    monkeypatch.setattr("spatialpyro.linalg.multipliers.expansion._EIGEN_ROWS", 0)
    forbid_factorisations(monkeypatch)
    with torch.device("meta"):  # a tensor that is not placed on purpose fails
        fit, impacts = fitted()
    assert ((fit.params - exact.params).abs() < 0.05 * exact.std_errors).all()
    np.testing.assert_allclose(fit.std_errors, exact.std_errors, rtol=0.02)
    np.testing.assert_allclose(impacts, exact_impacts, rtol=0.02)
    assert "comes from a series" in str(fit.summary())
    assert "series" not in str(exact.summary())


def test_the_sampler_lengthens_its_series_and_a_checkpoint_remembers(tmp_path, monkeypatch):
    panel, links = lagged(0.93)

    def sampled(**options):
        model = spp.SpatialSystem("c ~ W(c) + x", panel, as_weights(links), censored={"c": (-0.5, None)})
        return model.sample(**{"draws": 300, "warmup": 200, "chains": 2, "seed": 0, "thin": 1} | options)

    exact = sampled()
    pretend_large(monkeypatch)
    forbid_factorisations(monkeypatch)
    fit = sampled(checkpoint=tmp_path / "run.nc")
    assert ((fit.params - exact.params).abs() < 0.6 * exact.std_errors).all()
    assert any("comes from a series" in note for note in fit.notes)
    assert sampled(checkpoint=tmp_path / "run.nc").notes == fit.notes
    with pytest.warns(spp.SpatialWarning, match="A longer warm-up"):
        sampled(warmup=30)


@pytest.mark.parametrize(("apart_until", "is_lengthened"), [(150, False), (200, True)])
def test_chains_that_are_apart_lengthen_the_series_only_if_they_never_meet(apart_until, is_lengthened, monkeypatch):
    panel, links = lagged(0.2)
    pretend_large(monkeypatch)
    scheme = spp.SpatialSystem("y ~ W(y) + x", panel, as_weights(links))._scheme("collapsed", "cpu")
    settings = Settings("collapsed", draws=0, warmup=200, chains=2, seed=0, thin=1)
    run = driver.start(scheme, settings)
    while (segment := next_segment(run, settings)) is not None:
        point, draws = driver.advance(scheme, segment)
        coefficients = draws["coefficients"].clone()
        if segment.first + segment.length <= apart_until:
            coefficients[0, :, -1] += 0.7
        driver.record(scheme, run, segment, point, draws | {"coefficients": coefficients})
    assert (run.level > 0) == is_lengthened


def test_a_device_is_asked_for_its_own_memory(monkeypatch):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (2**30, 2**33))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda device: 2**30)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda device: 2**29)
    require_memory(2**30, "This", "", torch.device("cuda"))
    with pytest.raises(spp.SpatialError, match=r"2\.0 GB, and cuda has 1\.5 GB free.*device='cpu'"):
        require_memory(2**31, "This", "", torch.device("cuda"))
