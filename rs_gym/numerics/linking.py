"""Compiling a kernel's helpers no further than their callers need.

Numba optimises every function and makes machine code for it, and then does both again in each
caller, into which it copies the function. Helpers are never called from Python, so their own
machine code is never run. Leaving it out saves a third of a first run's wait.

That reaches into Numba, so it is done only for the versions that it is tested with.
"""

from typing import Any

import numba
from numba.core import codegen, compiler

_TESTED = (0, 62), (0, 68)  # the lowest and the highest


class _ToBeCopied(codegen.JITCodeLibrary):
    """A function's LLVM code, which callers copy in, and which is not loaded by itself."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    @property
    def codegen(self) -> Any:
        return self

    def set_env(self, name: str, environment: Any) -> None:
        pass


class _HelperCompiler(compiler.Compiler):
    def define_pipelines(self) -> Any:
        name = self.state.func_id.func_qualname
        self.state.library = _ToBeCopied(self.state.targetctx.codegen(), name)
        return super().define_pipelines()


HELPER_COMPILER = (
    _HelperCompiler if _TESTED[0] <= numba.version_info.short <= _TESTED[1] else compiler.Compiler
)
