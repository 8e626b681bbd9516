"""A program written for a release keeps working. Each fixture lists a release's names; never regenerate one."""

import dataclasses
import functools
import importlib
import inspect
from pathlib import Path

import pytest

import spatialpyro as spp
from tests import cases
from tests.helpers import panel_of

LISTS = sorted((Path(__file__).parent / "fixtures").glob("interface-*.txt"))
RELEASED = list(dict.fromkeys(line for path in LISTS for line in path.read_text(encoding="utf-8").splitlines()))


def resolve(path):
    return functools.reduce(getattr, path.split("."), spp)


def incompatibilities(released, function):
    """The ways in which a call with the ``released`` parameter list could fail, or mean something else, today."""
    old = inspect.signature(eval(f"lambda {released}: None")).parameters
    new = {name: value for name, value in inspect.signature(function).parameters.items() if name != "self"}
    found = [f"{name} is new and required" for name, value in new.items() if name not in old and is_required(value)]
    for position, (name, parameter) in enumerate(old.items()):
        if name not in new:
            found.append(f"{name} is gone")
        elif parameter.kind is parameter.POSITIONAL_OR_KEYWORD and list(new).index(name) != position:
            found.append(f"{name} has moved")
        elif parameter.kind not in (new[name].kind, parameter.KEYWORD_ONLY):
            found.append(f"{name} is passed in another way")
        elif parameter.default not in (parameter.empty, ..., new[name].default):
            found.append(f"{name} has another default")
        elif is_required(new[name]) and not is_required(parameter):
            found.append(f"{name} has no default")
    return found


def is_required(parameter):
    return parameter.default is parameter.empty and parameter.kind is not parameter.VAR_KEYWORD


def has_field(kind, name):
    return dataclasses.is_dataclass(kind) and name in {field.name for field in dataclasses.fields(kind)}


@pytest.mark.parametrize("line", RELEASED, ids=lambda line: line.partition("(")[0])
def test_a_released_name_and_its_signature_still_hold(line):
    path, is_callable, parameters = line.partition("(")
    if is_callable:
        assert incompatibilities(parameters.removesuffix(")"), resolve(path)) == []
        return
    owner, _, name = path.rpartition(".")
    holder = resolve(owner) if owner else spp
    assert hasattr(holder, name) or has_field(holder, name)


@pytest.mark.parametrize(
    ("today", "fault"),
    [
        (lambda a: None, "b is gone"),
        (lambda a, c=0, b=1: None, "b has moved"),
        (lambda a, *, b=1: None, "b is passed in another way"),
        (lambda a, b=2: None, "b has another default"),
        (lambda a, b=1, *, c: None, "c is new and required"),
    ],
)
def test_the_comparison_notices_a_break(today, fault):
    assert incompatibilities("a, b=1", today) == [fault]


@pytest.mark.parametrize(
    "module", ["datasets", "distributions", "errors", "firms", "plots", "results", "simulate", "weights"]
)
def test_a_released_module_can_be_imported_by_its_path(module):
    assert importlib.import_module(f"spatialpyro.{module}") is getattr(spp, module)


@pytest.mark.filterwarnings("ignore::spatialpyro.SpatialWarning")
def test_documented_attributes_of_instances():
    panel = panel_of(cases.frame())
    weights = cases.weights()
    impacts = cases.MODELS["qml"](panel, weights).impacts()
    documented = [
        (panel, ["frame", "units", "periods", "unit", "time"]),
        (weights, ["ids", "normalize", "islands"]),
        (impacts, ["table", "by_equation"]),
        (spp.SpatialSystem("y ~ x", panel), ["coefficients"]),
        (spp.SpatialHausmanTaylor("y ~ x + z", panel, weights, correlated="x"), ["classes"]),
    ]
    assert [name for instance, names in documented for name in names if not hasattr(instance, name)] == []
