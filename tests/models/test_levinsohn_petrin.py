import numpy as np
import pytest
from scipy import optimize

import spatialpyro as spp
from tests.helpers import panel_of, real_errors

DATA = spp.simulate.production(400, seed=0)
FRAME = DATA.panel.frame.assign(land=lambda f: np.sin(f["unit"]) + 0.3 * np.cos(f["unit"] * f["time"]))


def fit(frame=FRAME, formula=DATA.formula, seed=0, draws=40, **options):
    return spp.LevinsohnPetrin(formula, panel_of(frame), **(DATA.options | options)).fit(seed, draws)


@pytest.mark.parametrize("state", [["capital"], ["capital", "land"]])
def test_against_the_two_stages_written_out(state):
    y, k, variables = (
        FRAME["output"],
        FRAME[state].to_numpy(),
        [np.ones(len(FRAME)), *FRAME[[*state, "materials"]].to_numpy().T],
    )
    polynomial = np.transpose([a * b for i, a in enumerate(variables) for b in variables[i:]])
    labour, *rest = np.linalg.lstsq(np.c_[FRAME["labour"], polynomial], y, rcond=None)[0]
    rows = FRAME.reset_index()[["index", "unit", "time"]]
    now, before = (
        rows.merge(rows.assign(time=rows["time"] + 1), on=["unit", "time"])[["index_x", "index_y"]].to_numpy().T
    )

    def squares(beta):
        omega = polynomial @ rest - k @ beta
        psi = np.polyval(np.polyfit(omega[before], omega[now], 3), omega[before])
        return np.square((y - labour * FRAME["labour"] - k @ beta).to_numpy()[now] - psi).sum()

    beta = optimize.minimize(squares, [0.4, 0][: len(state)], method="Nelder-Mead", options={"xatol": 1e-8}).x
    found = fit(formula=f"output ~ labour + {' + '.join(state)}", state=state, degree=2, draws=10)
    np.testing.assert_allclose(found.params, [labour, *beta], atol=1e-5)
    joined = FRAME.join(found.productivity, on=["unit", "time"])
    np.testing.assert_allclose(joined["productivity"], y - labour * FRAME["labour"] - k @ beta, atol=1e-4)


@real_errors
def test_it_recovers_what_ols_misses_whatever_the_seed():
    first, second = fit(), fit(seed=1, draws=20)
    assert ((first.params - DATA.truth).abs() < 3 * first.std_errors).all()
    assert spp.SpatialRegression(DATA.formula, DATA.panel).fit().params["labour"] > 0.9
    assert first.params.equals(second.params)
    assert not first.std_errors.equals(second.std_errors)
    assert first.diagnostics().loc["constant_returns", "statistic"] == pytest.approx(
        first.wald_test("labour + capital = 1").statistic
    )


def test_firms_without_consecutive_years_are_reported():
    found = fit(FRAME[(FRAME["unit"] != 7) | (FRAME["time"] % 2 == 0)])
    assert 7 in found.without_consecutive
    assert "no consecutive periods" in str(found.summary())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"state": ["capitol"]}, "Did you mean 'capital'"),
        ({"proxy": "labour"}, "leave the proxy out"),
        ({"frame": FRAME[(FRAME["unit"] + FRAME["time"]) % 2 == 0]}, "consecutive periods"),
        ({"formula": "output ~ capital + I(capital ** 2)"}, "functions of the state"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(spp.SpatialError, match=message):
        fit(**options)
