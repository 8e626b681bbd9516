"""help() explains every public argument, and what comes back."""

import inspect
import re

import pytest

import spatialpyro as spp
from spatialpyro.explanations import explained


def public_callables():
    """Results are made by fits, so their constructors do not count."""
    found = {}
    for module in [spp, *filter(inspect.ismodule, (getattr(spp, name) for name in spp.__all__))]:
        for public in filter(callable, (getattr(module, name) for name in module.__all__)):
            if inspect.isclass(public) and issubclass(public, BaseException):
                continue
            if module is not spp.results:
                found[public] = f"{module.__name__}.{public.__name__}"
            for name, method in inspect.getmembers(public, inspect.isfunction) if inspect.isclass(public) else ():
                if not name.startswith("_") and method.__module__.startswith("spatialpyro"):
                    found.setdefault(method, method.__qualname__)
    return found


def unexplained(public):
    signature = inspect.signature(public)
    text = public.__doc__ or ""
    entries = re.findall(r"^ +\**(\w+): \S", text, re.MULTILINE)
    lacking = [name for name in signature.parameters if name not in ("self", *entries) and not name.startswith("_")]
    has_result = not inspect.isclass(public) and signature.return_annotation not in (None, "None")
    return lacking + ["Returns"] * (has_result and "Returns:\n" not in text)


def test_every_argument_and_result_has_an_entry():
    publics = public_callables()
    assert len(publics) > 150
    assert {name: lacking for public, name in publics.items() if (lacking := unexplained(public))} == {}


def test_shared_entries_fill_the_gaps_in_order_and_replace_nothing():
    def fit(seed, ghost, level) -> "Summary":  # noqa: F821
        """Fit.

        Args:
            level: Its own.

        Example:
            >>> 1
        """

    fit.__module__ = "spatialpyro.models"
    assert unexplained(fit) == ["seed", "ghost", "Returns"]
    assert unexplained(explained(fit)) == ["ghost"]
    assert re.search(r"(?s)seed: A whole.*level: Its own.\n\nReturns:.*Example:\n    >>> 1$", fit.__doc__)


@pytest.mark.parametrize("model", [spp.SpatialSystem, spp.SpatialRegression, spp.HeterogeneousSAR])
def test_a_name_with_two_meanings_gets_the_right_one(model):
    assert "draws: Kept draws per chain" in model.sample.__doc__
    assert "draws: A ``pyro.infer.MCMC``" in model.results.__doc__
