"""Several fits side by side."""

from __future__ import annotations

from collections.abc import Mapping

import pandas as pd

from spatialpyro.errors import OptionError
from spatialpyro.results.base import Results
from spatialpyro.results.hypotheses import flat_names
from spatialpyro.results.tables import Summary, number

_LEVELS = (0.1, 0.05, 0.01)


def compare(fits: Mapping[str, Results], digits: int = 4, stars: bool = True) -> Summary:
    """A regression table with one column per fit: estimates over their standard errors, then statistics and tests.

    A Bayesian fit shows posterior means and sds, and a heterogeneous one its mean-group estimates.

    Example:
        >>> data = spp.datasets.columbus()
        >>> model = spp.SpatialRegression("CRIME ~ W(CRIME) + INC", data.panel, data.weights)
        >>> list(spp.compare({"2SLS": model.fit(), "QML": model.fit("qml")}).tables[""].columns)
        ['2SLS', 'QML']
    """
    if not isinstance(fits, Mapping) or not fits or not all(isinstance(fit, Results) for fit in fits.values()):
        raise OptionError("compare takes a dict of fits by name, such as {'OLS': first, 'Lag': second}.")
    estimates: dict[tuple[str, int], dict[str, str]] = {}
    footer: dict[tuple[str, int], dict[str, str]] = {}
    for name, fit in fits.items():
        table = fit._headline()
        for term, (estimate, error, pvalue) in zip(flat_names(table.index), table.to_numpy(), strict=True):
            marks = "*" * sum(bool(stars and pvalue < level) for level in _LEVELS)
            estimates.setdefault((term, 0), {})[name] = number(estimate, digits) + marks
            estimates.setdefault((term, 1), {})[name] = f"({number(error, digits)})"
        for label, value in {"Observations": fit.nobs, **fit._statistics()}.items():
            footer.setdefault((label, 0), {})[name] = number(value, digits)
        for label, (statistic, _, pvalue) in (pd.DataFrame() if fit._tests is None else fit._tests).iterrows():
            footer.setdefault((label, 0), {})[name] = number(statistic, 2)
            footer.setdefault((label, 1), {})[name] = f"[{pvalue:.3f}]"
    rows = [*sorted(estimates.items(), key=lambda item: item[0][0].startswith("rho[")), *footer.items()]
    labels = ["" if is_second else label for (label, is_second), _ in rows]
    table = pd.DataFrame([cells for _, cells in rows], labels, list(fits)).fillna("")
    legend = "Standard errors are in parentheses, and the tests' p-values in brackets."
    notes = [legend + " One, two and three stars mark p < 0.1, 0.05 and 0.01." * stars]
    notes += [f"{name}: {note}" for name, fit in fits.items() for note in fit.notes]
    return Summary(
        "Comparison of fits", {str(name): fit.title for name, fit in fits.items()}, {"": table}, tuple(notes)
    )
