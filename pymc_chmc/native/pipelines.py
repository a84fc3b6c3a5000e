"""Numba pipelines that optimise a function once, together with all that it calls.

Numba's own optimises and assembles every function, and again inside each caller, which takes
several times as long. It also lets fresh code link to earlier copies that round differently.
"""

import gc
from types import SimpleNamespace
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core import codegen, compiler

# For language features that our code does not use. An unknown name here only costs time.
_IDLE_PASSES = {
    *("WithLifting", "InlineClosureLikes", "RewriteSemanticConstants", "DeadBranchPrune"),
    *("RewriteDynamicRaises", "MakeFunctionToJitFunction", "FindLiterallyCalls", "LiteralUnroll"),
    *("LiteralPropagationSubPipelinePass", "InlineOverloads", "NopythonRewrites"),
    "DumpParforDiagnostics",
}


class _Library(codegen.JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout


class _Part(_Library):
    """Holds one function's unoptimised code, and never becomes machine code."""

    @property
    def codegen(self) -> Any:
        return SimpleNamespace(set_env=lambda *_: None)

    def finalize(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0


class _Outlined(_Part):
    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            if function.name.startswith("_ZN9pymc_chmc") and not function.is_declaration:
                function.attributes.add("noinline")
        super().add_ir_module(module)


class _Whole(_Library):
    """Links every part, and keeps them to itself."""

    _linking_libraries: list[Any]

    def finalize(self) -> None:
        needed = list(dict.fromkeys(self._linking_libraries))
        for library in needed:
            if isinstance(library, _Part):
                needed += [x for x in dict.fromkeys(library._linking_libraries) if x not in needed]
        self._linking_libraries = needed
        super().finalize()

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == llvm.Linkage.linkonce_odr:
                function.linkage = "internal"
        # The interface to LLVM's passes changed in Numba 0.62.
        manager = self._codegen._module_pass_manager()
        passes, *builder = manager if isinstance(manager, tuple) else (manager,)
        passes.run(self._final_module, *builder)


class _Pipeline(compiler.CompilerBase):
    library_class: type[_Library]

    def define_pipelines(self) -> list[Any]:
        state = self.state
        state.library = self.library_class(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        manager = compiler.DefaultPassBuilder.define_nopython_pipeline(state)
        manager.passes = [each for each in manager.passes if each[0].__name__ not in _IDLE_PASSES]
        manager.finalize()
        return [manager]


class Part(_Pipeline):
    """For a function that only a `Whole` or another part calls."""

    library_class = _Part


class Outlined(_Pipeline):
    """For a part that is not to be copied into its callers."""

    library_class = _Outlined


class Whole(_Pipeline):
    """For a function that Python or C calls."""

    library_class = _Whole

    def compile_extra(self, function: Any) -> Any:
        """Compile with the garbage collector off, which would walk all of PyMC many times."""
        was_on = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if was_on:
                gc.enable()


def try_out() -> None:
    """Raise unless all that we override is there, and the pipelines compile a small function."""
    for ours in (_Library, _Part, _Outlined, _Whole):
        for name in (name for name in vars(ours) if not name.startswith("__")):
            getattr(codegen.JITCodeLibrary, name)
    part = numba.njit(pipeline_class=Part, no_cpython_wrapper=True)(lambda x: x + 1)
    outlined = numba.njit(pipeline_class=Outlined, no_cpython_wrapper=True)(lambda x: part(x) * 2)
    if numba.njit(pipeline_class=Whole)(lambda x: outlined(x))(2) != 6:
        raise ArithmeticError("a small function was compiled wrongly")
