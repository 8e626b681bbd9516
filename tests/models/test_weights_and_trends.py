"""Row weights, and a trend for each unit."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from pyro import poutine
from scipy import stats

import spatialpyro as spp
from spatialpyro.simulate import spatial_panel
from tests.dense_qml import Dense
from tests.helpers import dense_weights, panel_of, random_panel, same_unit
from tests.real_panels import OUTPUT, munnell

pytestmark = pytest.mark.filterwarnings("ignore::spatialpyro.SpatialWarning")


def weighted(*sizes, **design):
    """With the weights w, which change by row, and v, which do not change within units."""
    data = spatial_panel(*sizes, **design, seed=1)
    frame = data.panel.frame.eval("v = 1000 * (1 + unit % 4)\nw = v * (2 + sin(unit + 3 * time))\nsame = 7.0")
    return replace(data, panel=panel_of(frame))


def model_of(data, formula=None, **options):
    return spp.SpatialRegression(formula or data.formula, data.panel, data.weights, **data.options | options)


@pytest.mark.parametrize(
    ("options", "estimates", "std_errors"),
    [
        ({"effects": "twoway", "trends": True}, [0.26795724, 0.0014774545], [0.034756293, 0.03419627]),
        ({"effects": "fixed", "row_weights": "emp"}, [0.14039056, 0.025502448], [0.025200881, 0.022991168]),
        (
            {"effects": "twoway", "trends": True, "row_weights": "emp"},
            [0.23887796, 0.0087443396],
            [0.029387787, 0.0332446],
        ),
    ],
)
def test_two_stage_least_squares_against_linearmodels(options, estimates, std_errors):
    fit = munnell(f"W(log(gsp)) + {OUTPUT}", **options).fit()
    np.testing.assert_allclose(fit.params[:2], estimates, rtol=1e-4)
    np.testing.assert_allclose(fit.std_errors[:2], std_errors, rtol=1e-4)


@pytest.mark.parametrize("cov", ["unadjusted", "cluster"])
@pytest.mark.parametrize(("column", "trends"), [("w", False), ("v", False), ("w", True)])
def test_qml_against_dense_matrices(column, trends, cov):
    data = weighted(25, 10, "fixed", error=0.3)
    fit = model_of(data, row_weights=column, trends=trends).fit("qml", cov=cov)
    dense = Dense(data, fit, ("unit",), column, [("unit", "time")] * trends, by_unit=cov == "cluster")
    point = fit.params.to_numpy()
    assert (np.abs(dense.newton_step(point)) < 3e-3 * fit.std_errors).all()
    Q, e, *_ = dense.parts(point)
    assert fit.variances["error"] == pytest.approx(e @ e / Q.trace(), rel=1e-5)
    if cov == "cluster":
        np.testing.assert_allclose(fit.std_errors**2, dense.clustered(point, dense.frame["unit"]).diagonal(), rtol=0.02)


@pytest.mark.parametrize("effects", ["none", "random"])
def test_the_likelihood_is_the_dense_density(effects):
    data = weighted(90, 4, effects, error=0.3)
    fit = model_of(data, row_weights="w").fit("qml")
    frame = data.panel.frame
    W, identity = dense_weights(data.weights.to_sparse(), frame), np.eye(len(frame))
    spread = np.linalg.inv(identity - fit.params["W(y)"] * W)
    through = spread @ np.linalg.inv(identity - fit.params["rho[W]"] * W)
    innovations = np.diag(fit.variances["error"] / frame["w"]) + fit.variances.get("unit", 0) * same_unit(frame)
    mean = spread @ (fit.params["Intercept"] + fit.params["x"] * frame["x"])
    covariance = through @ innovations @ through.T
    assert fit.loglik == pytest.approx(stats.multivariate_normal(mean, covariance).logpdf(frame["y"]), abs=1e-4)
    ratios = fit.predict_interval()["se"] / np.sqrt(covariance.diagonal())
    assert ratios.between(1 - 1e-6, 1.2).all()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["gm", "qml"])
@pytest.mark.parametrize("effects", ["none", "fixed", "twoway"])
def test_only_relative_weights_matter(effects, method):
    data = weighted(40, 4, effects, error=0.3)
    for first, second in (None, "same"), ("v", "v / 1000"):
        fits = [model_of(data, row_weights=text).fit(method) for text in (first, second)]
        np.testing.assert_allclose(fits[0].conf_int(), fits[1].conf_int(), atol=1e-5)
        np.testing.assert_allclose(fits[0].predict_interval(), fits[1].predict_interval(), atol=1e-4)


@pytest.mark.parametrize("effects", ["none", "fixed"])
def test_the_pyro_model_has_the_same_likelihood(effects):
    data = weighted(20, 4, effects)
    model = model_of(data, row_weights="v")
    fit = model.fit("qml")
    values = {"coef": fit.params.to_numpy(), "error_sd": np.sqrt(fit.variances["error"] / data.panel.frame["v"].mean())}
    trace = poutine.trace(
        poutine.condition(model.model, {site: torch.tensor(v) for site, v in values.items()})
    ).get_trace()
    site = trace.nodes["y"]
    assert float(site["fn"].log_prob(site["value"])) == pytest.approx(fit.loglik, abs=1e-4)


def test_gm_recovers_a_spatial_error_under_weights():
    data = weighted(1500, 1, "none")
    frame = data.panel.frame
    rng = np.random.default_rng(0)
    spread = np.linalg.inv(np.eye(1500) - 0.5 * data.weights.to_sparse().toarray())
    frame = frame.assign(y=frame["x"] + spread @ (rng.standard_normal(1500) * 50 / np.sqrt(frame["w"])))
    fit = spp.SpatialRegression("y ~ x", panel_of(frame), data.weights, error="W", row_weights="w").fit()
    assert (np.abs(fit.params - [0, 1, 0.5]) < 3.5 * fit.std_errors).all()
    assert fit.variances["error"] == pytest.approx(2500, rel=0.15)


@pytest.mark.parametrize("method", ["gm", "qml"])
@pytest.mark.parametrize("cov", ["unadjusted", "cluster"])
@pytest.mark.parametrize("terms", ["C(unit):time", "unit_trends"])
def test_trends_as_terms_give_the_same_and_stay_in_params(terms, cov, method):
    data = spatial_panel(20, 7, absent=0.1, seed=0)
    by_hand = {f"t{i}": (data.panel.frame["unit"] == i) * data.panel.frame["time"] for i in range(1, 20)}
    data = replace(data, panel=panel_of(data.panel.frame.assign(**by_hand)))
    absorbed = model_of(data, trends=True).fit(method, cov=cov)
    written = model_of(data, f"{data.formula} + {terms.replace('unit_trends', ' + '.join(by_hand))}").fit(
        method, cov=cov
    )
    assert len(written.params) == 21
    np.testing.assert_allclose(written.conf_int().loc[["W(y)", "x"]], absorbed.conf_int(), atol=1e-4)
    np.testing.assert_allclose(written.predict(), absorbed.predict(), atol=1e-3)


def test_trends_reach_later_periods_of_another_table_and_survive_saving(tmp_path):
    frame = random_panel(8, 9, ["x", "y"]).eval(
        "time = 2000 + 5 * time\ny = x + unit * time / 50 + y / 1000\nw = 1 + unit"
    )
    model = spp.SpatialRegression(
        "y ~ x", panel_of(frame.query("time < 2030")), effects="fixed", trends=True, row_weights="w"
    )
    model.fit().save(tmp_path / "fit.nc")
    fit = spp.load(tmp_path / "fit.nc")
    later = frame.query("time in (2030, 2040)")
    np.testing.assert_allclose(fit.predict(panel_of(later)), later["y"], atol=0.01)
    np.testing.assert_allclose(fit.absorbed_effects["unit:trend"], np.arange(8) / 10, atol=0.002)
    pd.testing.assert_frame_equal(fit.predict_interval(panel_of(later)), model.fit().predict_interval(panel_of(later)))


def test_bad_weights_and_trends_are_named():
    data = weighted(20, 3)
    with pytest.raises(spp.SpatialError, match="row_weights='w'"):
        spp.SpatialRegression("y ~ x", data.panel, weights="w")
    with pytest.raises(spp.SpatialError, match="not positive"):
        model_of(data, row_weights="v - 1000")
    with pytest.raises(spp.SpatialError, match="effects='fixed'"):
        model_of(data, effects="time", trends=True)
    with pytest.raises(spp.SpatialError, match="method='qml'"):
        model_of(data, effects="random", row_weights="v").fit()
    assert model_of(data, row_weights="v.where(unit > 0)").fit().dropped == {"without a row weight": 3}
