"""Sparing the first fit's wait the optimising that would not make anything faster.

numba optimises every function together with all that it calls, and makes machine code of them. So a helper five calls
deep is optimised six times, and five of those results never run. It also unrolls and vectorises every loop, even one
over two equations. If numba drops the hook that is overridden here, compiling only takes longer.
"""

from __future__ import annotations

import functools
from typing import Any

import llvmlite.binding as llvm
from numba.core import codegen, compiler


class _LinkedOnly(codegen.JITCodeLibrary):
    """Leaves the optimising to the function that is finally called."""

    def _optimize_final_module(self) -> None:
        self._finalized = True
        self._get_module_for_linking()  # it keeps a copy with all the bodies
        self._finalized = False
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"


class PartCompiler(compiler.Compiler):
    """For functions that only other compiled code calls."""

    def __init__(self, typing: Any, target: Any, library: Any, *rest: Any) -> None:
        super().__init__(typing, target, library or _LinkedOnly(target.codegen(), "part"), *rest)


class _ForSize(codegen.JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.add_function_attribute("optsize")
        super()._optimize_final_module()


@functools.cache
def _can_mark_functions() -> bool:
    """Older releases of llvmlite put a function's attribute on its return value, and LLVM then aborts the process."""
    module = llvm.parse_assembly("define void @empty() { ret void }")
    module.get_function("empty").add_function_attribute("optsize")
    try:
        module.verify()
    except RuntimeError:
        return False
    return True


class CompactCompiler(compiler.Compiler):
    """For functions whose loops are all short."""

    def __init__(self, typing: Any, target: Any, library: Any, *rest: Any) -> None:
        if library is None and _can_mark_functions():
            library = _ForSize(target.codegen(), "compact")
            library.enable_object_caching()
        super().__init__(typing, target, library, *rest)
