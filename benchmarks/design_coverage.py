"""Bias and coverage, parameter by parameter, in the designs of designs.py.

A sample counts as warned if its fit warns of a bias or of invalid standard errors. Each design stops after its
replications or its seconds, whichever comes first.
"""

import re
import time
import warnings

import pandas as pd
from common import arguments, show
from designs import DESIGNS

import spatialpyro as spp

CAUTION = re.compile("weak|bias|not valid|too small|admissible")


def attempt(design, seed):
    """Each parameter's error and whether it is covered, with whether the fit warned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", spp.SpatialWarning)
        trial = design(seed)
    errors = (trial.estimates - trial.truth)[trial.truth.index]
    is_covered = errors.abs() < 1.96 * trial.std_errors[trial.truth.index]
    is_warned = any(CAUTION.search(str(warning.message)) for warning in caught)
    return pd.DataFrame({"truth": trial.truth, "error": errors, "covered": is_covered, "warned": is_warned})


options = arguments(__doc__, replications=400, seconds=120.0, only="")
for name, design in DESIGNS.items():
    if not re.search(options.only, name):
        continue
    deadline = time.perf_counter() + options.seconds
    samples = []
    while len(samples) < options.replications and time.perf_counter() < deadline:
        samples.append(attempt(design, seed=len(samples)))
    rows = []
    for parameter, found in pd.concat(samples).groupby(level=0, sort=False):
        unwarned = found.loc[~found["warned"], "covered"]
        rows.append(
            {
                "Design": name,
                "Samples": len(samples),
                "Parameter": parameter,
                "True": found["truth"].iloc[0],
                "Bias": found["error"].mean(),
                "Covered": f"{100 * found['covered'].mean():.1f}",
                "Warned": f"{100 * found['warned'].mean():.0f}",
                "Covered if not warned": f"{100 * unwarned.mean():.1f}" if len(unwarned) >= 30 else "",
            }
        )
    show(rows)
