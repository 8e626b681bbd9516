import multiprocessing
import os
import signal
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from distributed import Client, LocalCluster

import spatialpyro as spp
from spatialpyro.inference.mcmc import driver
from spatialpyro.inference.tasks import Tasks
from tests import cases
from tests.helpers import panel_of

pytestmark = pytest.mark.filterwarnings("ignore")
PANEL = panel_of(cases.frame())


def assert_same_everywhere(executor):
    for name in ("system", "gm", "production"):
        here, there = (cases.MODELS[name](PANEL, cases.weights(), executor=place) for place in (None, executor))
        np.testing.assert_allclose(there.std_errors, here.std_errors, rtol=1e-6)
        np.testing.assert_allclose(there.diagnostics()["statistic"], here.diagnostics()["statistic"], rtol=1e-4)
    fit = cases.MODELS["heterogeneous"](PANEL, cases.weights())
    assert fit.equality_test(19, executor=executor) == fit.equality_test(19)
    assert spp.simulate.replicate(abs, 5, 0, executor=executor) == spp.simulate.replicate(abs, 5, 0)


def test_threads():
    with ThreadPoolExecutor(3) as pool:
        assert_same_everywhere(pool)


@pytest.mark.slow
def test_a_process_pool_gets_the_data_once():
    class Counting(ProcessPoolExecutor):
        sent = 0

        def submit(self, function, token, payload, *rest):
            self.sent += payload is not None
            return super().submit(function, token, payload, *rest)

    with Counting(1, multiprocessing.get_context("spawn")) as pool:
        with Tasks(pool, 100) as tasks:
            assert [tasks.map(divmod, range(1, 6))[2] for _ in range(3)] == [(33, 1)] * 3
        assert pool.sent == 1
        assert_same_everywhere(pool)


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs POSIX signals")
def test_dask_survives_the_loss_of_a_worker(monkeypatch):
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0", silence_logs=60
    )
    with cluster, Client(cluster) as client:
        assert_same_everywhere(client)
        wanted, record, victims = (
            cases.MODELS["system"](PANEL, cases.weights()),
            driver.record,
            list(client.run(os.getpid).values()),
        )

        def killing(scheme, run, segment, *rest):
            if segment.number == 2:
                os.kill(victims.pop(), signal.SIGKILL)
            record(scheme, run, segment, *rest)

        monkeypatch.setattr(driver, "record", killing)
        np.testing.assert_allclose(
            cases.MODELS["system"](PANEL, cases.weights(), executor=client).params, wanted.params, rtol=1e-6
        )
        assert len(victims) == 1


def test_anything_else_is_refused():
    with pytest.raises(spp.SpatialError, match="executor must be"):
        cases.MODELS["system"](PANEL, cases.weights(), executor=4)
