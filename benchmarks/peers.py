"""Each job beside a peer, on the same data in one run: the model's construction, the fit and its standard errors.

The neighbours are a Delaunay graph in random order. Every timing is the least of some fresh fits in a warm process,
and each side starts from weights in its own format. It fails if the estimates disagree.
"""

import contextlib
import io
import json
import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import libpysal
import numpy as np
import pandas as pd
import spreg
from common import arguments, lag_data, peak_gb, show, timed, watched
from hetsar import Hetsar

import spatialpyro as spp
from spatialpyro.linalg.logdet.spectrum import forget_spectra
from spatialpyro.results.convergence import arviz

options = arguments(__doc__, device="cpu", only="", side="")
warnings.simplefilter("ignore")
DEVICE, X, rows = {"device": options.device}, ["x1", "x2"], []


def record(job, peer, ours, theirs, target, gap=np.nan, tolerance=np.inf):
    if gap > tolerance:
        sys.exit(f"{job}: the estimates differ by {gap:.2g}")
    rows.append(
        {
            "Job": job,
            "Peer": peer,
            "Ours": ours,
            "Peer's": theirs,
            "Ratio": f"{theirs / ours:.1f}",
            "Target": target,
            "Gap": f"{gap:.0e}",
        }
    )
    print(f"{job}: {rows[-1]['Ratio']}", file=sys.stderr, flush=True)


def quietly(function, repeats=1):
    with contextlib.redirect_stdout(io.StringIO()):
        return timed(function, repeats)


def for_spreg(panel, W):
    matrix = libpysal.weights.WSP(W.to_sparse()).to_W(silence_warnings=True)
    matrix.transform = "r"
    return panel.frame[["y"]].to_numpy(), panel.frame[X].to_numpy(), matrix


def in_r(panel, W, job, package="spatialreg"):
    if (
        shutil.which("Rscript") is None
        or subprocess.run(["Rscript", "-e", f"library({package})"], capture_output=True).returncode
    ):
        print(f"Skipping {job} by {package}: install R with the packages spatialreg and {package}.")
        return None
    with tempfile.TemporaryDirectory() as folder:
        panel.frame.to_csv(f"{folder}/data.csv")
        pd.DataFrame(np.transpose(W.to_sparse().nonzero()) + 1, columns=["i", "j"]).to_csv(f"{folder}/links.csv")
        subprocess.run(
            ["Rscript", Path(__file__).with_name("peers.R"), folder, job], check=True, stdout=subprocess.DEVNULL
        )
        return np.loadtxt(f"{folder}/seconds.txt").item(), np.loadtxt(f"{folder}/result.txt")


def first_fit(formula, panel, W, **model):
    """Timed as if no fit before it had had these weights."""

    def fit():
        forget_spectra()
        return spp.SpatialSystem(formula, panel, W, **model).sample(seed=0, **DEVICE)

    return timed(fit, 5)


def limited():
    panel, W = lag_data(3000)
    y = panel.frame["y"]
    for job, values, model in (
        ("tobit", y.clip(0), {"censored": {"y": (0, None)}}),
        ("probit", 1 * (y > 0), {"binary": "y"}),
    ):
        own = spp.Panel(panel.frame.assign(y=values), "unit")
        if found := in_r(own, W, job, "spatialprobit"):
            seconds, draws = found
            ours, fit = first_fit("y ~ x1 + x2 + W(y)", own, W, **model)
            ours *= 1000 / fit.diagnostics()["ess_bulk"].min()
            seconds *= 1000 / min(arviz().ess(x[None]) for x in draws.T)
            gap = np.max(np.abs(draws.mean(0) - fit.params) / fit.std_errors)
            record(
                f"Bayesian {job}, 3,000 units: s per 1,000 least ESS",
                f"spatialprobit `sar{job}`",
                ours,
                seconds,
                "",
                gap,
            )


def bayes():
    panel, W = lag_data(3000)
    ours, fit = first_fit("y ~ x1 + x2 + W(y)", panel, W)
    if found := in_r(panel, W, "bayes"):
        seconds, draws = found
        per_thousand = (
            1000 * ours / fit.diagnostics()["ess_bulk"].min(),
            1000 * seconds / min(arviz().ess(x[None]) for x in draws.T),
        )
        gap = np.max(np.abs(draws.mean(0)[:4] - fit.params) / fit.std_errors)
        record(
            "Bayesian lag, 3,000 units: s per 1,000 least ESS", "spatialreg `spBreg_lag`", *per_thousand, 70, gap, 0.25
        )


def qml():
    panel, W = lag_data(3000)
    ours, fit = timed(lambda: spp.SpatialRegression("y ~ x1 + x2 + W(y)", panel, W).fit("qml", **DEVICE), 5)
    y, x, w = for_spreg(panel, W)
    runs = {
        method: quietly(lambda method=method: spreg.ML_Lag(y, x, w, method=method, spat_impacts=None))
        for method in ("LU", "ord")
    }
    method, (seconds, peer) = min(runs.items(), key=lambda item: item[1][0])
    gap = max(
        np.abs(peer.betas[:, 0] - fit.params).div(fit.std_errors).max(), np.abs(peer.std_err / fit.std_errors - 1).max()
    )
    record("QML lag, 3,000 units: s", f"spreg `ML_Lag`, {method}", ours, seconds, 10, gap, 0.01)
    if found := in_r(panel, W, "qml"):
        record(
            "The same",
            "spatialreg `lagsarlm`, Matrix",
            ours,
            found[0],
            5,
            np.abs(found[1] - fit.params).div(fit.std_errors).max(),
            0.01,
        )


def fixed():
    """Each side runs in a process of its own, which reports how far the fit raised its peak memory."""
    if not options.side:
        command = [sys.executable, __file__, "--only", "fixed", "--device", options.device, "--side"]
        ours, peer = (
            json.loads(subprocess.run([*command, side], capture_output=True, check=True).stdout.splitlines()[-1])
            for side in ("ours", "peer")
        )
        record(
            "QML lag with fixed effects, 3,000 × 4: s",
            "spreg `Panel_FE_Lag`",
            ours[0],
            peer[0],
            20,
            abs(ours[2] - peer[2]),
            1e-4,
        )
        record("The same: GB that the fit adds", "", ours[1], peer[1], 3)
        record("The same: GB of the whole process", "", ours[3], peer[3], "")
        return

    def side(units):
        panel, W = lag_data(units, 4)
        if options.side == "peer":
            data = for_spreg(panel, W)
            return lambda: float(spreg.Panel_FE_Lag(*data).rho)
        return lambda: (
            spp.SpatialRegression("y ~ W(y) + x1 + x2", panel, W, effects="fixed").fit("qml", **DEVICE).params["W(y)"]
        )

    quietly(side(50))  # loads the libraries
    job = side(3000)
    with contextlib.redirect_stdout(io.StringIO()):
        seconds, added, lag = watched(job)
    print(json.dumps([min(seconds, quietly(job)[0]), added, lag, peak_gb()]))
    sys.exit()


def gm():
    panel, W = lag_data(100_000, error=True)
    ours, fit = timed(
        lambda: spp.SpatialRegression("y ~ x1 + x2", panel, W, error="W").fit(heteroskedastic=True, **DEVICE), 3
    )
    y, x, w = for_spreg(panel, W)
    seconds, peer = quietly(lambda: spreg.GM_Error_Het(y, x, w), 2)
    gap = max(
        np.abs(peer.betas[:, 0] - fit.params).div(fit.std_errors).max(), np.abs(peer.std_err / fit.std_errors - 1).max()
    )
    record("Robust GM error, 100,000 units: s", "spreg `GM_Error_Het`", ours, seconds, 3, gap, 0.05)


def heterogeneous():

    panel, W = lag_data(200, 100)
    ours, fit = timed(lambda: spp.HeterogeneousSAR("y ~ W(y) + x1", panel, W).fit(**DEVICE), 5)
    frame = panel.frame.sort_values(["unit", "time"]).reset_index(drop=True)
    seconds, peer = quietly(lambda: Hetsar().fit(frame, "y", ["x1"], "unit", "time", W.to_sparse().toarray()))
    record(
        "Heterogeneous SAR, N = 200, T = 100: s",
        "hetsar",
        ours,
        seconds,
        30,
        np.abs(peer.df_est["Wy"].to_numpy() - fit.params.xs("W(y)", level="term")).max(),
        0.05,
    )


for job in (bayes, limited, qml, fixed, gm, heterogeneous):
    if job.__name__ in (options.only or job.__name__).split(","):
        job()
show(rows)
