"""Timing, memory and tables for the benchmark scripts."""

import argparse
import os
import platform
import re
import resource
import sys
import threading
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import scipy.sparse as sp
import torch
from scipy.spatial import Delaunay

import spatialpyro as spp


def arguments(description, **defaults):
    """Command-line options with these defaults. Also quiets the package's warnings and names the machine."""
    parser = argparse.ArgumentParser(description=description)
    for name, default in defaults.items():
        parser.add_argument(f"--{name.replace('_', '-')}", type=type(default), default=default)
    options = parser.parse_args()
    warnings.simplefilter("ignore", spp.SpatialWarning)
    machine = f"{platform.machine()}, {os.cpu_count()} cores, {torch.get_num_threads()} torch threads"
    print(f"{machine}; torch {torch.__version__}; {vars(options)}\n", flush=True)
    return options


def timed(function, repeats=1):
    """The least time of some calls, and the last result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return min(times), result


def peak_gb():
    """This process's peak resident memory. On Linux, getrusage would include the parent's."""
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9
    return 1024e-9 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def watched(function):
    """A call's time, the most GB that it added to the process, and its result."""
    process, done = psutil.Process(), threading.Event()
    held = [process.memory_info().rss]

    def watch():
        while not done.wait(0.005):
            held.append(process.memory_info().rss)

    threading.Thread(target=watch).start()
    try:
        seconds, result = timed(function)
    finally:
        done.set()
    return seconds, (max(held) - held[0]) / 1e9, result


def show(rows, title="", digits=3):
    """Print records as a Markdown table."""
    table = pd.DataFrame(rows)
    cells = table.map(lambda value: f"{value:.{digits}f}" if isinstance(value, float) else str(value)).replace(
        "nan", ""
    )
    lines = [list(table.columns), ["---"] * table.shape[1], *cells.to_numpy().tolist()]
    print(
        *([title, ""] if title else []), *("| " + " | ".join(line) + " |" for line in lines), "", sep="\n", flush=True
    )


def lag_data(units, periods=1, error=False):
    """A panel with y = 0.4 Wy + 1 + x1 − x2 + effects + errors, or with that lag on the errors, and
    Delaunay weights."""
    rng = np.random.default_rng(0)
    places = rng.random((units, 2))
    offsets, columns = Delaunay(places).vertex_neighbor_vertices
    W = spp.weights.from_matrix(sp.csr_array((np.ones(len(columns)), columns, offsets)), np.arange(units))
    matrix, (x1, x2, noise) = W.to_sparse(), rng.standard_normal((3, units, periods))
    signal, noise = 1 + x1 - x2, noise + (periods > 1) * rng.standard_normal((units, 1))
    y = source = noise if error else signal + noise
    for _ in range(30):
        y = source + 0.4 * (matrix @ y)
    columns = {"y": y + error * signal, "x1": x1, "x2": x2, "east": places[:, :1], "north": places[:, 1:]}
    columns |= {"unit": np.arange(units)[:, None], "time": np.arange(periods)}
    frame = pd.DataFrame({name: np.broadcast_to(values, y.shape).ravel() for name, values in columns.items()})
    return spp.Panel(frame, "unit", "time" if periods > 1 else None), W
