"""The package among forks, threads, interrupts, read-only folders and absurd requests."""

import os
import signal
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pytest
import torch

import spatialpyro as spp
from spatialpyro.errors import ignoring
from spatialpyro.inference.tasks import Tasks
from spatialpyro.results.convergence import arviz
from tests import cases
from tests.helpers import panel_of

pytestmark = pytest.mark.filterwarnings("ignore::spatialpyro.SpatialWarning")
posix = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs POSIX")
PANEL = panel_of(cases.frame())

FORKS = """
import multiprocessing, numpy as np, pyro, torch, spatialpyro as spp
from concurrent.futures import ProcessPoolExecutor
from tests import cases
from tests.helpers import panel_of

torch.set_num_threads(2)
torch.multiprocessing.cpu_count = lambda: 4  # with fewer than three cores Pyro runs the chains in turn
panel = panel_of(cases.frame())
system = spp.SpatialSystem("c ~ W(c) + x + z", panel, cases.weights(), censored={"c": (0, None)})
twoway = spp.SpatialRegression("y ~ W(y) + x", panel, cases.weights(), effects="twoway")
jobs = [
    lambda **how: system.sample(20, 10, 2, 0, **how),
    lambda **how: twoway.sample(6, 4, 2, 0, **how),
    lambda **how: twoway.fit(cov="bootstrap", draws=200, **how),
]
wanted = [job().std_errors for job in jobs]
torch.ones(2000, 2000).exp().sum()  # starts torch's threads
with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool:
    for job, std_errors in zip(jobs, wanted):
        np.testing.assert_allclose(job(executor=pool).std_errors, std_errors, rtol=1e-5)
mcmc = pyro.infer.MCMC(system.kernel(), 10, 5, num_chains=2, mp_context="fork", disable_progbar=True)
mcmc.run()
print(system.results(mcmc).facts["Sampler"], torch.get_num_threads())
"""


def output_of(code, **environment):
    done = subprocess.run(
        [sys.executable, "-c", code],
        cwd=Path(__file__).parents[1],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=400,
    )
    assert done.returncode == 0, done.stderr[-2000:]
    return done.stdout


@pytest.mark.slow
@posix
def test_forked_workers_run_after_torch_has_used_its_threads():
    assert "2 chains of 10 draws 2" in output_of(FORKS)


@posix
def test_no_tensor_on_a_device_goes_to_a_forked_worker():
    with ProcessPoolExecutor(1, get_context("fork")) as pool, pytest.raises(spp.errors.OptionError, match="spawn"):
        Tasks(pool, None).map(max, [torch.ones(2, device="meta")])


@pytest.mark.slow
@posix
def test_arviz_is_imported_where_its_cache_cannot_be_written(tmp_path):
    (tmp_path / "file").touch()
    code = "from spatialpyro.results.convergence import arviz, os; arviz().rhat; print(os.environ['XDG_CACHE_HOME'])"
    assert output_of(code, XDG_CACHE_HOME=str(tmp_path / "file" / "cache")).strip().endswith("cache")


def test_one_threads_silence_hides_nothing_from_another_and_leaves_no_filter():
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        before = list(warnings.filters)
        with ignoring():
            warnings.warn("hidden", stacklevel=1)
            other = threading.Thread(target=warnings.warn, args=("heard",))
            other.start()
            other.join()
        assert warnings.filters == before
    assert [str(one.message) for one in heard] == ["heard"]


@pytest.mark.parametrize("interrupts", [1, 2])
def test_finished_draws_outlast_one_interrupt_but_not_two(interrupts, monkeypatch, capsys):
    rhat = arviz().rhat
    left = iter(range(interrupts))

    def interrupted(*arguments, **options):
        if next(left, None) is not None:
            signal.raise_signal(signal.SIGINT)
        return rhat(*arguments, **options)

    monkeypatch.setattr(arviz(), "rhat", interrupted)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        kept = cases.system(PANEL, cases.weights()).idata.posterior["coef"].shape[1]
    except KeyboardInterrupt:
        kept = 0
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
    assert kept == (40 if interrupts == 1 else 0)
    assert "Interrupt again" in capsys.readouterr().err


def regression(formula="y ~ W(y) + L(y) + x"):
    return spp.SpatialRegression(formula, PANEL, cases.weights())


MILLIONS = 9_000_000
ABSURD = {
    "bootstrap": lambda: regression().fit(cov="bootstrap", draws=10**10),
    "horizon": lambda: regression().fit().impacts(horizon=MILLIONS),
    "a range of horizons": lambda: regression().fit().impacts(horizon=range(10**12)),
    "a range of values": lambda: regression().fit().marginal_effects(at={"x": range(10**12)}),
    "at": lambda: regression().fit().marginal_effects("x", at={"x": np.arange(10**5)}),
    "digits": lambda: spp.compare({"a": regression().fit()}, digits=MILLIONS),
    "spline": lambda: regression(f"y ~ bs(x, df={MILLIONS})"),
    "chains": lambda: regression().sample(chains=MILLIONS),
    "sweeps": lambda: spp.SpatialSystem("y ~ x", PANEL).sample(MILLIONS, thin=10_000, chains=1),
    "prior": lambda: spp.SpatialSystem("y ~ x", PANEL).prior_predictive(10**9),
    "degree": lambda: spp.LevinsohnPetrin("y ~ x + z", PANEL, state="z", proxy="m", degree=1000),
    "dense": lambda: spp.weights.ring(10**6, 1).to_frame(),
    "replications": lambda: spp.simulate.replicate(abs, 10**12),
    "countries": lambda: spp.simulate.input_output(countries=10**6),
    "units": lambda: spp.simulate.heterogeneous("B", units=MILLIONS),
    "rows": lambda: spp.simulate.firm_panel(firms=MILLIONS, periods=MILLIONS),
}


@pytest.mark.parametrize("name", ABSURD)
def test_an_absurd_request_is_refused_at_once(name):
    with pytest.raises(spp.SpatialError, match=r"at most|would take"):
        ABSURD[name]()
