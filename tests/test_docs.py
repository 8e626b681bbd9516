"""The README's and the manual's code, and the examples, run as written."""

import inspect
import re
import runpy
import tomllib
from pathlib import Path

import pytest

import spatialpyro as spp
from tools.run_pages import BLOCK, with_output

ROOT = Path(__file__).parents[1]
pytestmark = pytest.mark.filterwarnings("ignore::spatialpyro.SpatialWarning")
PAGES = {page: page.read_text(encoding="utf-8") for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]}
SLOW = ("tutorials/pyro.md", "tutorials/system.md", "export_decision.py", "poisson_counts.py")


def cases(paths):
    names = {path: path.relative_to(ROOT).as_posix() for path in paths}
    return [pytest.param(path, id=name, marks=[pytest.mark.slow] * name.endswith(SLOW)) for path, name in names.items()]


@pytest.mark.parametrize("page", cases(page for page, text in PAGES.items() if BLOCK.search(text)))
def test_a_pages_code_runs_and_the_page_shows_its_output(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert with_output(PAGES[page], page.name).count("```text") == PAGES[page].count("```text") > 0, "Run: make docs"


@pytest.mark.parametrize("script", cases(sorted((ROOT / "examples").glob("*.py"))))
def test_an_example_runs_and_prints_its_tables(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    variables = runpy.run_path(str(script))
    assert "Observations" in capsys.readouterr().out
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
