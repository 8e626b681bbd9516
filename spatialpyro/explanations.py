"""What the arguments and results that many public functions share mean, written once, and added to each docstring."""

from __future__ import annotations

import inspect
import re
import textwrap
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

Public = TypeVar("Public", bound=Callable[..., Any])

_EVERYWHERE = {
    "approximate": "Whether the draws come from a guide, and so get no R-hat. By default that is so for a dict with "
    "no axis of chains.",
    "ax": "The matplotlib Axes to draw on; by default a new figure's.",
    "device": 'Where the products with the rows are taken: ``"cpu"``, ``"cuda"``, or a card such as ``"cuda:1"``.',
    "digits": "After the decimal point.",
    "drop": "Leave out these coefficients, terms or equations.",
    "executor": "A ``concurrent.futures.Executor`` or a Dask client for the independent tasks. It changes no result.",
    "keep": "Show only these coefficients, terms or equations, and fold none. A star stands for any text, so "
    '``"*"`` shows every row.',
    "labels": 'New names for coefficients, terms or equations, such as ``{"W(y)": "Neighbours"}``.',
    "level": "The probability of the intervals, such as 0.95.",
    "neighbours": 'Who enters a spatial lag: ``"all"`` rows in which the variable is known, or only the ``"sample"``.',
    "panel": "The data, as a `Panel`.",
    "progress": "Show bars for what takes long; by default in terminals and notebooks.",
    "seed": "A whole number that fixes the random draws. None takes a fresh one.",
    "subset": 'The rows to estimate on, as a query such as ``"year > 2000"`` or as a mask. Lags use all rows.',
}
_BY_PACKAGE = {
    "distributions": {
        "batch_shape": "The batch shape to expand to.",
        "sample_shape": "That of the independent draws, which comes before the batch shape.",
        "validate_args": "Check the arguments and the values; by default as Pyro's setting says.",
        "value": "A tensor that ends in the event shape.",
    },
    "firms": {
        "area": "The column of areas.",
        "firm": "The column of the firms' ids.",
        "records": "A table with one row for each record. It is not changed.",
        "year": "The column of years.",
    },
    "models": {
        "chains": "The number of chains.",
        "draws": "A ``pyro.infer.MCMC`` that has run; or a dict of draws by site, with or without a leading axis of "
        "chains, such as ``pyro.infer.Predictive(guide, num_samples=1000)()``.",
    },
    "plots": {"effects": "What a fit's ``impacts()`` or ``marginal_effects()`` returns."},
    "results": {
        "at": 'Set other columns, or the same one, to each of some values, such as ``{"age": [20, 40]}``.',
        "by": "Average by group: a column, or a Series indexed by unit or like the rows.",
        "draws": "How many evenly spaced posterior draws to use.",
        "elasticities": "In percent, for a change of 1%. An outcome ``log(y)`` gives those of y.",
        "given": '``"regressors"`` is the reduced form, such as (I − λW)⁻¹ (Xβ + fixed effects). ``"outcomes"`` is '
        "the best predictor given all other rows' known outcomes too, and so uses any random effects.",
        "horizon": 'For a change that lasts: the number of periods after it, ``"long"``, or a list of those.',
        "panel": "Any table, with or without the outcome; by default the sample. Put new rows in one table with the "
        "sample's, since they depend on their neighbours.",
        "per": 'The size of the change: one ``"unit"`` or one ``"sd"``.',
        "scale": 'That of the ``"latent"`` y*, or of the ``"observed"`` outcome: censored, a class or a count.',
        "variables": 'Columns, or expressions such as ``"log(x)"``; by default all columns. ``{"age": (20, 30)}`` '
        "compares two values.",
        "weights": "In the place of the fit's, for units or periods that those lack.",
    },
    "simulate": {"firms": "The number of firms.", "periods": "The number of periods.", "units": "The number of units."},
    "weights": {
        "country": "The panel's column of countries.",
        "diagonal": "Keep a unit's flows to itself. Such weights can lag regressors only.",
        "distances": "A table of countries by countries, with internal distances on its diagonal.",
        "flows": "Columns ``from_country``, ``from_industry``, ``to_country``, ``to_industry`` and ``value``; and the "
        "panel's time column if they change. Pairs that are not listed have no flow.",
        "group": "The column of groups, such as districts.",
        "industry": "The panel's column of industries.",
        "islands": 'For a unit without neighbours, ``"keep"`` gives a lag of zero and a warning, ``"drop"`` makes '
        'models leave its rows out, and ``"raise"`` is an error.',
        "kind": 'What the unit buys (``"use"``), what it sells (``"delivery"``), or their sum (``"both"``).',
        "lat": "The column of latitudes, in degrees. With ``lon``, distances follow great circles.",
        "lon": "The column of longitudes, in degrees.",
        "method": '``"ols"`` fits the logs of the positive weights, and ``"poisson"`` all levels.',
        "normalize": '``"row"`` makes each row\'s absolute weights sum to one. ``"max"`` divides by the smaller of the '
        'largest row sum and the largest column sum, and ``"spectral"`` by the spectral radius; both use one divisor '
        "for all periods. None leaves the weights as they are.",
        "output": "The panel's column of gross output.",
        "panel": "The units, as a `Panel` that has the columns which the other arguments name.",
        "part": 'Keep only links within one industry (``"intra"``) or across industries (``"inter"``), before '
        "normalising.",
        "period": "Whose matrix is wanted, if the weights change over time.",
        "size": "A column by which the other units are weighted, such as employment; by default they count alike.",
        "units": 'Of great-circle distances: ``"km"`` (the default) or ``"miles"``.',
        "x": "The column of the first planar coordinate. Give ``x`` and ``y``, or ``lat`` and ``lon``.",
        "y": "The column of the second.",
    },
}
_FIT = "The fit, with ``params``, ``summary()``, ``impacts()``, ``predict()`` and ``save()``"
_BY_TYPE = {
    "Census": "The ``records``, the ``crosswalk`` of the areas' old codes, and the ``areas`` with their places.",
    "Dataset": "The ``panel``, its ``weights``, and their ``edges``.",
    "Economy": "The ``panel``, the ``flows`` and the countries' ``distances``.",
    "HeterogeneousPosterior": f"{_FIT}, and with ``mean_group()``, ``idata`` and ``loo()``.",
    "HeterogeneousResults": f"{_FIT}, and with ``mean_group()``.",
    "Impacts": "The effects. They print as a summary, and their ``table`` is a DataFrame.",
    "Loo": "The scores, with ``elpd``, ``se`` and ``pareto_k``.",
    "Panel": "A new `Panel`.",
    "ProductionResults": "The fit, with ``params``, ``summary()``, and each row's ``productivity``.",
    "RegressionPosterior": f"{_FIT}, and with ``idata`` and ``loo()``.",
    "RegressionResults": f"{_FIT}.",
    "Simulated": "The ``panel`` and ``weights``, with the true model's ``formula`` and ``options``, and its ``truth``.",
    "Step": "The new ``data``, and the ``changes`` with one line for each row that was touched.",
    "Summary": "A report that prints, and has ``tables``, ``to_latex()``, ``to_html()``, ``to_markdown()`` and "
    "``to_csv()``.",
    "SystemResults": f"{_FIT}, and with ``idata`` and ``loo()``.",
    "TestResult": "The test, with its ``statistic``, ``df`` and ``pvalue``.",
    "UnitImpacts": "The effects, on average in their ``table``, and ``by_unit``.",
    "Weights": "The weights, labelled by the units' ids.",
}
_OF_DISTRIBUTIONS = {
    "cdf": "The probability of at most that value.",
    "expand": "The same distribution with that batch shape.",
    "icdf": "The quantile of that probability.",
    "log_prob": "The log density, with the batch shape.",
    "rsample": "Draws through which gradients pass.",
    "sample": "The draws.",
}
_SECTION = re.compile(r"^(Args|Attributes|Returns|Example):\n", re.MULTILINE)
_ENTRY = re.compile(r"^    \**(\w+): .*(?:\n        .*)*", re.MULTILINE)


def explained(public: Public) -> Public:
    """Complete the docstring of a function, or those of a class and of its public methods. Its own entries stay."""
    if isinstance(public, type):
        for name, member in vars(public).items():
            if inspect.isfunction(member) and not name.startswith("_"):
                explained(member)
    _, package, *_ = public.__module__.split(".")
    text, *parts = _SECTION.split(inspect.cleandoc(public.__doc__ or ""))
    sections = {title: body.rstrip() for title, body in zip(parts[::2], parts[1::2], strict=True)}
    constructor = vars(public).get("__init__") if isinstance(public, type) else public
    if constructor is not None:
        signature = inspect.signature(constructor)
        sections["Args"] = _arguments(signature, sections, _EVERYWHERE | _BY_PACKAGE.get(package, {}))
        if not isinstance(public, type) and (result := _result(public.__name__, signature, package)):
            sections.setdefault("Returns", _wrapped(result, "    "))
    filled = [
        f"{title}:\n{sections[title]}" for title in ("Args", "Attributes", "Returns", "Example") if sections.get(title)
    ]
    public.__doc__ = "\n\n".join(filter(None, [text.rstrip(), *filled]))
    return public


def _arguments(signature: inspect.Signature, sections: Mapping[str, str], shared: Mapping[str, str]) -> str:
    """In the order of the signature. A class may explain an argument among its attributes."""
    own = {entry[1]: entry[0] for entry in _ENTRY.finditer(sections.get("Args", ""))}
    attributes = set(_ENTRY.findall(sections.get("Attributes", "")))
    names = [name for name in signature.parameters if name in own or (name in shared and name not in attributes)]
    return "\n".join(own.get(name) or _wrapped(f"{name}: {shared[name]}", "        ") for name in names)


def _result(name: str, signature: inspect.Signature, package: str) -> str | None:
    if package == "plots":
        return "The matplotlib Figure."
    return _OF_DISTRIBUTIONS.get(name) if package == "distributions" else _BY_TYPE.get(signature.return_annotation)


def _wrapped(text: str, further: str) -> str:
    return textwrap.fill(text, 108, initial_indent="    ", subsequent_indent=further, break_on_hyphens=False)
