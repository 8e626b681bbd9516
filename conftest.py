import gc

import numpy as np
import pandas as pd
import pyro
import pytest
import torch

import spatialpyro as spp

torch.set_num_threads(1)  # the tests run in parallel processes


def pytest_collection_finish():
    """Spare the collector its passes over the libraries and numba's code, which take a third of a second each."""
    gc.freeze()
    gc.set_threshold(50_000, 10, 100)


@pytest.fixture(autouse=True)
def _namespace(doctest_namespace):
    doctest_namespace.update(np=np, pd=pd, pyro=pyro, spp=spp, torch=torch)
    pyro.set_rng_seed(0)
    pyro.clear_param_store()
