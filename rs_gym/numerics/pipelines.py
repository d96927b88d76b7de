"""Numba's compiler, without the steps whose work is thrown away.

Numba optimises every function and makes machine code for it, and then does both again in each
caller, into which it copies the function. A kernel's helpers are never called from Python, so here
they are only copied, and the whole is optimised once. That saves a third of a first run's wait.

This reaches into Numba, so any version that it has not been tested with gets the usual compiler.
"""

from typing import Any

import numba
from numba.core import codegen, compiler

_TESTED = (0, 62), (0, 68)  # the lowest and the highest


class _Whole(codegen.JITCodeLibrary):
    """A kernel's LLVM code, which is optimised when its helpers' has been copied in."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout


class _Part(_Whole):
    """A helper's LLVM code, which is never loaded by itself, and so has no address."""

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
        """What Numba calls `set_env` of, to write to the loaded code."""
        return self

    def set_env(self, name: str, environment: Any) -> None:
        pass


class _Compiler(compiler.Compiler):
    def define_pipelines(self) -> Any:
        kind = _Part if self.state.flags.no_cpython_wrapper else _Whole
        self.state.library = kind(self.state.targetctx.codegen(), self.state.func_id.func_qualname)
        self.state.library.enable_object_caching()
        return super().define_pipelines()


COMPILER = _Compiler if _TESTED[0] <= numba.version_info.short <= _TESTED[1] else compiler.Compiler
