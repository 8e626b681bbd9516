"""The README's and the manual's code, and the examples, run as written."""

import ast
import contextlib
import inspect
import re
import runpy
import tomllib
from decimal import Decimal
from pathlib import Path

import pytest

import spatialpyro as spp
from tests.second_device import SecondDevice
from tools.run_pages import BLOCK, with_output

ROOT = Path(__file__).parents[1]
pytestmark = pytest.mark.filterwarnings(
    "ignore::spatialpyro.SpatialWarning",
    "ignore:Estimated shape parameter of Pareto",  # ArviZ's own
    "ignore::DeprecationWarning:arviz",
)
PAGES = {page: page.read_text(encoding="utf-8") for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]}
NUMBER = re.compile(r"-?\d+(?:\.\d+)?(?:e[-+]\d+)?")
SLOW = (
    "tutorials/pyro.md",
    "tutorials/system.md",
    "docs/pyro.md",
    "outcomes.md",
    "counts.md",
    "tutorials/panel.md",
    "export_decision.py",
    "poisson_counts.py",
    "textile_system.py",
    "firm_spillovers.py",
    "device_check.py",
    "st_louis_system.py",
    "us_income_heterogeneous.py",
)


def cases(paths):
    names = {path: path.relative_to(ROOT).as_posix() for path in paths}
    return [pytest.param(path, id=name, marks=[pytest.mark.slow] * name.endswith(SLOW)) for path, name in names.items()]


@pytest.mark.parametrize("page", cases(page for page, text in PAGES.items() if BLOCK.search(text)))
def test_a_pages_code_runs_and_the_page_shows_its_output(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shown, fresh = (list(BLOCK.finditer(text)) for text in (PAGES[page], with_output(PAGES[page], page.name)))
    assert any(block["output"] for block in shown)
    for old, new, is_drawn in zip(shown, fresh, depends_on_draws(block["code"] for block in shown), strict=True):
        assert bool(old["output"]) == bool(new["output"]), "Run: make docs"
        assert is_drawn or says_the_same(old["output"] or "", new["output"] or ""), f"Run: make docs\n{new['output']}"


def depends_on_draws(blocks):
    """For each block of a page, whether it samples, or uses a name that came from a block which does."""
    drawn = set()
    for code in blocks:
        nodes = [node for node in ast.walk(ast.parse(code)) if isinstance(node, ast.Name)]
        stored = {node.id for node in nodes if isinstance(node.ctx, ast.Store)}
        is_drawn = bool(re.search(r"\.sample\(|MCMC\(|SVI\(", code) or drawn & {node.id for node in nodes})
        drawn = drawn | stored if is_drawn else drawn
        yield is_drawn


def says_the_same(old, new):
    """The words are equal, and the numbers are but for the rounding of their last digit."""
    if NUMBER.sub("#", old).split() != NUMBER.sub("#", new).split():
        return False
    pairs = zip(NUMBER.findall(old), NUMBER.findall(new), strict=True)
    steps = ((abs(Decimal(a) - Decimal(b)), Decimal(a).as_tuple().exponent) for a, b in pairs)
    return all(gap <= (Decimal(10) ** exponent if exponent else 0) for gap, exponent in steps)


def test_the_comparison_of_outputs_notices_a_change():
    assert says_the_same("x  -0.00  1.2e-05 7", "x   0.01 1.3e-05 7")
    assert not any(says_the_same("x 0.12 7", other) for other in ("x 0.14 7", "z 0.12 7", "x 0.12 8", "x 0.12"))
    assert list(depends_on_draws(["a = 1", "fit = m.sample()", "b = fit.x", "print(a)", "print(b)"])) == [0, 1, 1, 0, 1]


@pytest.mark.parametrize("script", cases(sorted((ROOT / "examples").glob("*.py"))))
def test_an_example_runs_and_prints_its_tables(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    needs_device = script.name == "device_check.py"
    monkeypatch.setattr("sys.argv", [script.name, *["--units", "300", "--draws", "100"] * needs_device])
    with SecondDevice() if needs_device else contextlib.nullcontext():
        variables = runpy.run_path(str(script))
    assert "Observations" in capsys.readouterr().out
    if script.name == "textile_system.py":
        fit = variables["fits"]["Simultaneous"]
        truth = {("domestic", "exports"): 0.2, ("exports", "domestic"): 0.1}
        truth |= {("domestic", "W(domestic)"): 0.4, ("exports", "W(exports)"): 0.35}
        assert all(abs(fit.params[name] - value) < 4 * fit.std_errors[name] for name, value in truth.items())
    if script.name == "poisson_counts.py":
        for method in ("NUTS mean", "SVI median"):
            assert list(variables["estimates"][method]) == pytest.approx([0.5, 0.6, 0.4], abs=0.25)


def test_links_lead_somewhere():
    links = [page.parent / link for page, text in PAGES.items() for link in re.findall(r"\]\((?!http)([^)#]+)", text)]
    assert [link for link in links if not link.exists()] == []


def test_the_api_reference_has_every_public_name():
    listed = set(re.findall(r":: spatialpyro\S*\.(\w+)", PAGES[ROOT / "docs" / "api.md"]))
    modules = [spp, *filter(inspect.ismodule, (getattr(spp, name) for name in spp.__all__))]
    assert listed == {name for module in modules for name in module.__all__ if callable(getattr(module, name))}


def test_the_oldest_versions_are_the_declared_bounds():
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]["dependencies"]
    pins = dict(re.findall(r"^(\S+)==(\S+)", (ROOT / "oldest.txt").read_text(encoding="utf-8"), re.MULTILINE))
    for name, bound in (re.match(r"(.+)>=([\d.]+)", line).groups() for line in declared):
        assert pins[name] in (bound, f"{bound}.0")
