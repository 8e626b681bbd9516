"""Build docs/api.md from the docstrings of the public names."""

import functools
import inspect
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import spatialpyro as spp


def signature(function: Any) -> str:
    found = inspect.signature(function)
    parameters = [p.replace(annotation=p.empty) for p in found.parameters.values() if p.name not in ("self", "cls")]
    return str(found.replace(parameters=parameters, return_annotation=found.empty))


def described(heading: str, value: Any) -> Iterator[str]:
    first, _, rest = inspect.cleandoc(value.__doc__ or "").partition("\n\n")
    yield f"{heading}\n\n{' '.join(first.split())}\n"
    if rest:
        yield f"```text\n{rest}\n```\n"


def members(kind: type, results: bool) -> Iterator[str]:
    if issubclass(kind, Exception) or "distributions" in kind.__module__:
        return
    listed_apart = [spp.results.Results, spp.results.Impacts.__base__] if results else []
    bases = [base for base in kind.__mro__ if base is kind or base not in listed_apart]
    own = [base for base in bases if base.__module__.startswith("spatialpyro")]
    for name, member in {name: member for base in reversed(own) for name, member in vars(base).items()}.items():
        if name.startswith("_"):
            continue
        if isinstance(member, property | functools.cached_property):
            yield from described(f"#### `.{name}`", member)
        elif inspect.isfunction(member) or isinstance(member, classmethod):
            yield from described(f"#### `.{name}{signature(getattr(kind, name))}`", getattr(kind, name))


def reference() -> str:
    parts = ["# API reference\n\n`make docs` builds this page from the docstrings. Only these names are public.\n"]
    modules = [getattr(spp, name) for name in spp.__all__ if inspect.ismodule(getattr(spp, name))]
    for module in [spp, *modules]:
        prefix = module.__name__.replace("spatialpyro", "spp")
        parts.append(f"## `{prefix}`\n")
        for name in module.__all__:
            value, results = getattr(module, name), module is spp.results
            if inspect.isclass(value) or inspect.isfunction(value):
                is_made = results or (inspect.isclass(value) and issubclass(value, Exception)) or name == "Weights"
                parts += described(f"### `{prefix}.{name}{'' if is_made else signature(value)}`", value)
                parts += members(value, results) if inspect.isclass(value) else []
    return "\n".join(parts)


if __name__ == "__main__":
    (Path(__file__).parents[1] / "docs" / "api.md").write_text(reference())
