"""The README's and the manual's code, and the examples, run as written."""

import re
import runpy
from pathlib import Path

import pytest

from tools import make_api

ROOT = Path(__file__).parents[1]
pytestmark = pytest.mark.filterwarnings("ignore::spatialpyro.SpatialWarning")


def code_of(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE))


PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", [page for page in PAGES if code_of(page)], ids=lambda page: page.name)
def test_a_pages_code_runs_and_prints(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(compile(code_of(page), str(page), "exec"), {})
    assert capsys.readouterr().out


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda script: script.name)
def test_an_example_runs_and_prints_its_tables(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(script))
    assert "Observations" in capsys.readouterr().out


def test_links_lead_somewhere():
    links = [page.parent / link for page in PAGES for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text())]
    assert [link for link in links if not link.exists()] == []


def test_the_api_reference_is_current():
    assert (ROOT / "docs" / "api.md").read_text() == make_api.reference(), "Run: make docs"
