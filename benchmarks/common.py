"""Timing, memory and tables for the benchmark scripts."""

import argparse
import os
import platform
import resource
import sys
import time
import warnings

import pandas as pd
import torch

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
    """This process's peak resident memory."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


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
