"""The helper process that shortens the first fit's wait."""

import gc
import importlib
import sys

import pytest

from spatialpyro import compiling
from spatialpyro.compiling import optimising

SOURCE = """
from spatialpyro.compiling import compact, compiled

@compact
def double(x):
    return 2 * x

@compiled
def square(x):
    return x * x
"""


@pytest.fixture
def steps(tmp_path, monkeypatch):
    (tmp_path / f"{tmp_path.name}.py").write_text(SOURCE, encoding="utf-8")
    monkeypatch.syspath_prepend(tmp_path)
    return importlib.import_module(tmp_path.name)


@pytest.mark.parametrize("executable", [sys.executable, "/nowhere/python", "/usr/bin/qgis"])
def test_a_helper_fills_the_cache_and_nothing_depends_on_it(executable, steps, monkeypatch):
    is_python = executable == sys.executable
    monkeypatch.setattr(sys, "executable", executable)
    with compiling.compiling_aside([steps.square], 3.0):
        compiling.compiled_for(steps.double, 3.0)
    assert (steps.double(3.0), steps.square(3.0)) == (6, 9)
    assert steps.square.stats.cache_hits.total() == is_python
    assert gc.isenabled()


def test_no_helper_starts_if_nothing_is_compiled(steps, monkeypatch):
    compiling.compiled_for(steps.double, 3.0)
    monkeypatch.setattr("subprocess.Popen", lambda *_, **__: pytest.fail("A helper was started."))
    with compiling.compiling_aside([steps.square], 3.0):
        assert steps.double(3.0) == 6


@pytest.mark.parametrize("has_old_llvmlite", [False, True])
def test_a_function_is_marked_as_compact_only_where_llvmlite_can_do_it(has_old_llvmlite, steps, monkeypatch):
    if has_old_llvmlite:
        monkeypatch.setattr(optimising, "_can_mark_functions", lambda: False)
    code = compiling.compiled_for(steps.double, 3.0)
    assert steps.double(3.0) == 6
    assert ("optsize" in code.library.get_llvm_str()) == optimising._can_mark_functions()
