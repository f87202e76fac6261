"""Options that spare numba repeated work in compiling the kernels.

numba optimises each function alone and turns it into machine code, and then does both again in every caller. Here that
happens once, in the *outer* kernel that Python calls. This leans on numba's internals, so an untried release of numba
gets its own pipeline, which is merely slower.

Measured under numba 0.68: a first analysis compiles in 16 s with this and in 23 s without, so it saves 30%.
"""

import gc
from typing import Any

import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

_NEWEST_TRIED = 0, 68


class _OuterLibrary(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        """The passes over the whole module include these."""
        module.data_layout = self._final_module.data_layout


class _InnerLibrary(_OuterLibrary):
    def _optimize_final_module(self) -> None:
        """Its callers do."""

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Outer(Compiler):
    library = _OuterLibrary

    def compile_extra(self, function: Any) -> Any:
        self.state.library = self.library(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        collecting = gc.isenabled()
        gc.disable()  # It would take a tenth of the time, and find little.
        try:
            return super().compile_extra(function)
        finally:
            if collecting:
                gc.enable()


class _Inner(_Outer):
    library = _InnerLibrary

    def compile_extra(self, function: Any) -> Any:
        """numba files a result under its entry point, so it gets a built-in method of its own that nothing calls."""
        self.state.flags.no_compile = True
        result = super().compile_extra(function)._replace(entry_point=[].append)
        self.state.targetctx.insert_user_function(result.entry_point, result.fndesc, [result.library])
        return result


_TRIED = numba.version_info.short <= _NEWEST_TRIED
OUTER: dict[str, Any] = {"pipeline_class": _Outer} if _TRIED else {}
INNER: dict[str, Any] = {"pipeline_class": _Inner, "no_cpython_wrapper": True} if _TRIED else {}
