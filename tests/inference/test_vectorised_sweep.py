"""The functions without branches, the draws of one colour, and the colours themselves."""

import os
import platform
import subprocess
import sys

import numba
import numpy as np
import pytest
import scipy.sparse as sp
import torch
from scipy import special, stats

from spatialpyro.inference.mcmc.device.colours import normal_below
from spatialpyro.inference.mcmc.problem.colours import UNCOLOURED, colours_of
from spatialpyro.inference.mcmc.rows import conditionals
from spatialpyro.inference.mcmc.steps import elementary
from spatialpyro.linalg.logdet.batched import Determinants, Nearby
from spatialpyro.linalg.operators.base import SparseOperator
from tests.helpers import directed

SIZE = 8000


@numba.njit
def evaluated(x, p):
    found = np.empty((5, len(x)))
    for k in range(len(x)):
        found[0, k] = elementary.exp(x[k])
        found[1, k] = elementary.log(p[k])
        found[2, k] = elementary.normal_cdf(x[k])
        found[3, k] = elementary.quantile_at(elementary.tail_radius(p[k]))
        found[4, k] = elementary.uniform(12345, k)
    return found


@numba.njit
def bounded(table, is_enclosed, rng):
    conditionals.draw_bounded(table, table.shape[1], is_enclosed, rng)


@numba.njit
def counted(table, rng):
    conditionals.draw_counts(table, table.shape[1], rng)


def table_of(*rows):
    table = np.ones((conditionals.TABLE_ROWS, SIZE))
    table[:4] = np.broadcast_arrays(*rows)
    return table


def test_the_elementary_functions_are_scipys():
    x = np.linspace(-37, 4, SIZE)
    p = special.ndtr(x)
    found = evaluated(x, p)
    np.testing.assert_allclose(found[:3], [np.exp(x), np.log(p), p], rtol=1e-11)
    np.testing.assert_allclose(found[3], x, atol=1e-10)
    assert stats.kstest(found[4], "uniform").pvalue > 1e-4
    assert abs(np.corrcoef(found[4, 1:], found[4, :-1])[0, 1]) < 0.05


@pytest.mark.parametrize(
    "bounds",
    [
        (-np.inf, np.inf),
        (-1.3, np.inf),
        (-1, np.inf),
        (-np.inf, -8),
        (29.9, np.inf),
        (40, np.inf),
        (-0.3, 2),
        (3, 3.1),
        (1, 1 + 1e-8),
    ],
)
def test_a_colours_draws_keep_the_truncated_normal(bounds):
    rng = np.random.default_rng(0)
    wanted = stats.truncnorm(*bounds)
    z = wanted.rvs(SIZE, rng)
    table = table_of(3 * z, 9.0, (bounds[0] - z) / 3, (bounds[1] - z) / 3)
    bounded(table, bool(np.isfinite(bounds).all()), rng)
    moved = z + 3 * table[conditionals.CHANGE]
    assert stats.kstest(moved, wanted.cdf).pvalue > 1e-4
    assert np.corrcoef(z, moved)[0, 1] < 0.05


@pytest.mark.parametrize(
    ("count", "exposure", "curvature"), [(0, 0.1, 4), (0, 1e4, 4), (3, 1, 0.2), (5000, 1, 30), (0, 0, 1)]
)
def test_a_colours_draws_keep_a_counts_conditional(count, exposure, curvature):
    rng = np.random.default_rng(0)
    grid = np.linspace(-12, 12, 200_001)
    cdf = special.softmax(count * grid - exposure * np.exp(grid) - curvature * grid**2 / 2).cumsum()
    y = np.interp(rng.random(SIZE), cdf, grid)
    table = table_of(curvature * y, curvature, count, exposure * np.exp(y))
    counted(table, rng)
    assert stats.kstest(np.interp(y + table[conditionals.CHANGE], grid, cdf), "uniform").pvalue > 1e-4
    assert table[conditionals.CHANGE].astype(bool).mean() > 0.8


@pytest.mark.parametrize("bound", [1e10, 2.0, -20.0, -34.5, -40.0, -300.0])
def test_a_devices_quantiles_hold_far_in_the_tail(bound):
    shares = torch.linspace(0.001, 0.999, 50).double()
    found = normal_below(torch.full_like(shares, bound), shares.log()).numpy()
    np.testing.assert_allclose(np.exp(special.log_ndtr(found) - special.log_ndtr(bound)), shares, rtol=1e-4)


def test_values_of_one_colour_share_no_row():
    reach = sp.csr_array(abs(sp.csr_array(directed(300, k=6))).T + sp.eye_array(300))
    colours = colours_of(reach)
    meetings = sp.triu(reach @ reach.T, 1).tocoo()
    assert (colours[meetings.row] != colours[meetings.col]).all()
    assert colours.max() < 30
    assert (colours_of(sp.csr_array(np.ones((70, 70)))) == np.arange(70).clip(max=UNCOLOURED)).all()


@pytest.mark.parametrize(("sign", "is_mutual"), [(1, False), (-1, False), (1, True)])
def test_determinants_at_once_are_the_dense_ones(sign, is_mutual):
    matrix = sp.csr_array(directed(260, k=4), dtype=float)
    matrix = matrix + is_mutual * matrix.T
    matrix = sp.diags_array(np.resize([1, sign], 260) / abs(matrix).sum(1)) @ matrix
    rhos = np.append(np.linspace(-0.999, 0.99999, 19), 0.5 + 0.2j)
    wanted = [np.linalg.slogdet(np.eye(260) - rho * matrix.toarray())[1] for rho in rhos]
    np.testing.assert_allclose(Determinants(SparseOperator(matrix))(rhos), wanted, rtol=1e-8, atol=1e-8)
    nearby = Nearby(SparseOperator(matrix))
    assert nearby.covers(0.5) == (sign > 0)
    for rho in (0.5, 0.58, -0.97):
        filtered = np.eye(260) - rho * matrix.toarray()
        wanted = np.linalg.slogdet(filtered)[1], -np.linalg.solve(filtered, matrix.toarray()).trace()
        np.testing.assert_allclose(nearby(rho), wanted, rtol=1e-9)


@pytest.mark.skipif(platform.machine() != "x86_64", reason="reads x86 assembly")
def test_the_draws_use_vector_instructions():
    bounded(table_of(np.zeros(SIZE), 1.0, -np.inf, 1.0), False, np.random.default_rng(0))
    (assembly,) = bounded.inspect_asm().values()
    assert assembly.count("mulpd") + assembly.count("fmadd213pd") > 60
    if "vfmadd" in assembly:  # for processors before AVX2 and its fused products, LLVM leaves the roots scalar
        assert "sqrtpd" in assembly


@pytest.mark.slow
def test_they_are_right_on_a_processor_without_wide_vectors():
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "-p",
        "no:cacheprovider",
        __file__,
        "-k",
        "colours_draws or elementary",
    ]
    run = subprocess.run(command, env=os.environ | {"NUMBA_CPU_NAME": "generic"}, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout


def test_importing_the_package_loads_no_other_library():
    script = "import sys, spatialpyro; print(sorted({'torch', 'numba', 'pandas', 'scipy'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout.strip() == "[]"
