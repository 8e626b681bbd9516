"""An argument of any wrong type gets an error of ours, in every public function."""

import inspect

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely

import spatialpyro as spp
from tests import cases
from tests.helpers import panel_of

pytestmark = pytest.mark.filterwarnings("ignore")

JUNK = [None, 2.5, "junk", [None, 1], {"a": object()}, object(), np.ones((2, 2)), pd.DataFrame({"a": [1, 2]})]
UNCHECKED = {"TestResult", "Summary", "Step"}  # records, which hold what they are given


def calls(folder):
    """Each public function with arguments that work."""
    frame = cases.frame().query("time < 9")
    panel, weights = panel_of(frame), cases.weights()
    places = panel_of(frame.assign(x=frame["unit"] * 1.0, z=frame["unit"] ** 2, group=frame["unit"] % 3))
    model = {"formula": "y ~ W(y) + x", "panel": panel, "weights": weights}
    regression = spp.SpatialRegression(**model)
    fit = regression.fit("qml")
    taylor = {**model, "formula": "y ~ x + z + trait", "correlated": "trait"}
    production = {"formula": "y ~ x + z", "panel": panel, "state": "z", "proxy": "m"}
    posterior = spp.SpatialSystem(**model).sample(8, 4, 1, seed=0)
    by_unit = spp.HeterogeneousSAR(**model).fit()
    frame.to_csv(folder / "table.csv")
    (folder / "w.gal").write_text("2\n1 1\n2\n2 1\n1\n")
    fit.save(folder / "fit.nc")
    squares = geopandas.GeoDataFrame(geometry=shapely.box(np.arange(3), 0, np.arange(3) + 1, 1))
    economy = spp.simulate.input_output(4, 2, seed=0)
    records = pd.DataFrame(
        {"firm": [1, 1, 2], "year": [1, 2, 1], "code": "7", "name": "n", "v": [1.0, 2, 3], "w": [1.0, 1, 1]}
    )
    gravity = {"flows": economy.flows, "panel": economy.panel, "distances": economy.distances}
    policy = spp.simulate.state_policy(seed=0)
    events = spp.SpatialRegression("y ~ C(since, contr.treatment(-1))", policy.panel, effects="twoway", factors=1).fit()
    plane = {"panel": places, "x": "x", "y": "z"}
    imports = pd.DataFrame({"from_industry": [0], "to_country": "a", "to_industry": [0], "value": 1.0})
    trade = pd.DataFrame({"from_country": "b", "to_country": "a", "from_industry": [0], "value": 1.0})
    return {
        spp.Panel: {"frame": frame, "unit": "unit", "time": "time"},
        spp.read_table: {"path": folder / "table.csv"},
        spp.load: {"path": folder / "fit.nc"},
        spp.translog: {"inputs": ["a", "b"]},
        spp.compare: {"fits": {"a": fit}},
        spp.Priors: {},
        spp.CensoredNUTS: {"model": regression.model},
        spp.SpatialSystem(**model).prior_predictive: {"draws": 2},
        posterior.predictive_checks: {},
        posterior.to_arviz: {},
        spp.SpatialRegression: model,
        spp.SpatialSystem: model,
        spp.HeterogeneousSAR: model,
        spp.SpatialHausmanTaylor: taylor,
        spp.LevinsohnPetrin: production,
        regression.fit: {},
        spp.SpatialHausmanTaylor(**taylor).fit: {},
        spp.HeterogeneousSAR(**model).fit: {},
        spp.LevinsohnPetrin(**production).fit: {"draws": 10},
        spp.SpatialSystem(**model).sample: {"draws": 4, "warmup": 2, "chains": 1, "thin": 1},
        panel.balanced: {},
        panel.completed: {"outcomes": "y"},
        weights.split: {"groups": dict.fromkeys(range(cases.UNITS), 0)},
        weights.operator: {},
        weights.to_frame: {},
        fit.lr_test: {"restricted": spp.SpatialRegression("y ~ x", panel).fit("qml")},
        fit.wald_test: {"restriction": "x"},
        fit.elasticities: {"inputs": ["x"]},
        fit.save: {"path": folder / "other.nc"},
        **{
            getattr(one, name): {}
            for one in (fit, by_unit)
            for name in ("summary", "impacts", "marginal_effects", "predict", "predict_interval")
        },
        posterior.marginal_effects: {},
        posterior.predict: {},
        posterior.posterior_predictive: {},
        by_unit.mean_group: {},
        spp.weights.Weights: {"layers": weights._layers},
        spp.weights.from_edges: {"frame": pd.DataFrame({"source": [0, 1], "target": [1, 0]})},
        spp.weights.from_matrix: {"matrix": cases.LINKS, "ids": range(cases.UNITS)},
        spp.weights.from_pysal: {"weights": None},
        spp.weights.ring: {"ids": 5},
        spp.weights.read: {"path": folder / "w.gal"},
        spp.weights.knn: {**plane, "k": 2},
        spp.weights.band: {**plane, "cutoff": 30},
        spp.weights.inverse_distance: plane,
        spp.weights.contiguity: {"polygons": squares},
        spp.weights.within_groups: {"panel": places, "group": "group"},
        spp.weights.between_groups: {"panel": places, "group": "group", "neighbours": spp.weights.ring(3)},
        spp.weights.input_output: {"flows": economy.flows, "panel": economy.panel},
        spp.weights.gravity: gravity,
        spp.weights.gravity_statistics: gravity,
        spp.weights.split_imports: {"imports": imports, "trade": trade},
        spp.firms.link: {"records": records, "code": "code", "name": "name", "year": "year", "firm": "id"},
        spp.firms.resolve_duplicates: {"records": records, "by": "v"},
        spp.firms.most_frequent: {"records": records, "columns": "v"},
        spp.firms.apply_crosswalk: {
            "records": records,
            "column": "code",
            "crosswalk": pd.DataFrame({"old": ["7"], "new": ["8"]}),
        },
        spp.firms.recover_areas: {"records": records, "area": "name", "postcode": "code"},
        spp.firms.fill_value_added: {"records": records, "inputs": "w", "output": "v"},
        spp.firms.local_indices: {"records": records, "size": "v", "area": "name", "industry": "code"},
        spp.plots.coefficients: {"fit": fit},
        spp.plots.impacts: {"effects": fit.impacts()},
        spp.plots.horizons: {"effects": fit.impacts(horizon=[0, 1])},
        spp.plots.curve: {"effects": fit.marginal_effects("x", at={"x": [0, 1]})},
        spp.plots.event_study: {"fit": events, "term": "since"},
        spp.plots.factors: {"fit": events},
        regression.results: {"draws": {}},
        spp.plots.moran: {"values": "y", "panel": panel, "weights": weights},
        spp.plots.shock: {"fit": fit, "unit": 0},
        spp.plots.choropleth: {"values": pd.Series([1.0, 2.0]), "polygons": squares},
    }


@pytest.mark.slow
@pytest.mark.parametrize("part", range(4))
def test_junk_in_any_argument_is_accepted_or_named(part, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    working = calls(tmp_path)
    public = [
        getattr(module, name)
        for module in (spp, spp.weights, spp.firms, spp.plots)
        for name in module.__all__
        if name not in UNCHECKED
    ]
    assert [one for one in public if callable(one) and one not in working and "errors" not in one.__module__] == []

    escaped = []
    for function, arguments in list(working.items())[part::4]:
        for name, parameter in inspect.signature(function).parameters.items():
            for junk in JUNK if parameter.kind != parameter.VAR_KEYWORD else []:
                try:
                    if junk is not parameter.default:
                        function(**arguments | {name: junk})
                except spp.SpatialError:
                    pass
                except Exception as error:
                    escaped.append(f"{function.__qualname__}({name}={type(junk).__name__}): {error!r:.90}")
    assert escaped == [], "\n".join(escaped)


def test_the_error_names_the_argument_and_the_cure():
    frame = spp.datasets.columbus().panel.frame
    with pytest.raises(
        spp.SpatialError, match=r"panel must be a Panel, and not this DataFrame\. Make one with spp\.Panel"
    ):
        spp.weights.knn(frame, 3, x="X", y="Y")
