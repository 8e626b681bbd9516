"""The code path that CUDA takes, run on the CPU; and CUDA itself where there is one."""

import numpy as np
import pytest
import torch
from torch.overrides import TorchFunctionMode

import spatialpyro as spp
from spatialpyro.inference.covariance import bootstrap
from spatialpyro.inference.mcmc import driver
from spatialpyro.inference.mcmc.loop import run_steps
from spatialpyro.inference.mcmc.problem.problem import Problem
from spatialpyro.inference.mcmc.segments import Segment, Settings
from spatialpyro.linalg.tensors import CPU
from tests import cases
from tests.helpers import panel_of
from tests.models.test_system import simultaneous, system

pytestmark = pytest.mark.filterwarnings("ignore::spatialpyro.SpatialWarning")
PANEL = panel_of(cases.frame())


class Synchronisations(TorchFunctionMode):
    """Records the calls that would make the host wait for a device."""

    NAMES = frozenset(
        {
            "item",
            "tolist",
            "numpy",
            "cpu",
            "nonzero",
            "unique",
            "__bool__",
            "__int__",
            "__float__",
            "__index__",
            "tensor",
            "masked_select",
        }
        | {
            "linalg_cholesky",
            "linalg_solve",
            "linalg_inv",
            "linalg_eigh",
            "linalg_eigvals",
            "linalg_svdvals",
            "linalg_pinv",
        }
    )

    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_function__(self, function, types, arguments=(), options=None):
        masked = (
            function.__name__ in ("__getitem__", "__setitem__") and getattr(arguments[1], "dtype", None) == torch.bool
        )
        if function.__name__ in self.NAMES or masked:
            self.calls.append(function.__name__)
        return function(*arguments, **(options or {}))


@pytest.fixture(autouse=True)
def _device_path(monkeypatch):
    monkeypatch.setattr(Problem, "has_compiled_rows", False)


@pytest.mark.parametrize("name", cases.MODELS)
def test_no_tensor_lands_on_the_default_device(name):
    wanted = cases.MODELS[name](PANEL, cases.weights())
    with torch.device("meta"):
        found = cases.MODELS[name](PANEL, cases.weights())
    np.testing.assert_allclose(found.std_errors, wanted.std_errors)


@pytest.mark.parametrize("name", driver.SCHEMES)
def test_a_sweep_sends_the_host_one_small_matrix(name):
    scheme = driver.SCHEMES[name](system(simultaneous(30, 3).drop(40))._problem(CPU))
    run = driver.start(scheme, Settings(name, 1, 1, 4, 0))
    batch = scheme.batch(Segment.single(run.point, sweeps=3, tuning=run.tuning))
    steps = [step for step in scheme.steps() if step.when == "always"]
    run_steps(steps, batch)  # what is laid out once goes through the host
    with torch.device("meta"), Synchronisations() as seen:
        run_steps(steps, batch)
    assert seen.calls == ["cpu", "numpy"] * 3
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
        with Synchronisations() as seen:
            model.fit(cov="bootstrap", draws=draws)
        return len(seen.calls)

    if waits_for_each_batch:
        monkeypatch.setattr(bootstrap, "weighted_products", waiting)
    few = count(800, 10)
    assert few < 400
    assert (count(8000, 100) - few > 40) == waits_for_each_batch


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.parametrize("name", cases.MODELS)
def test_cuda_agrees_with_the_cpu(name):
    cpu, cuda = (cases.MODELS[name](PANEL, cases.weights(), device=device) for device in ("cpu", "cuda"))
    assert ((cuda.params - cpu.params).abs() < (1.0 if name == "system" else 1e-4) * cpu.std_errors).all()
    np.testing.assert_allclose(cuda.std_errors, cpu.std_errors, rtol=0.6 if name == "system" else 1e-4)
