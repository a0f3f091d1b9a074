"""Compiles a kernel that another calls only as far as LLVM's intermediate form, which its caller takes in.

Numba would optimise it, make machine code of it and wrap it for Python, and then do the first two again in each of its
callers, and in theirs. That doubles the time of the first run.
"""

from collections.abc import Callable, Mapping
from typing import Any, cast

from numba.core import codegen, compiler, event, registry, types
from numba.core.typing import templates

CALLEE_EVENT = "streamod:callee"

_codegen, _compiler, _event, _templates = (cast(Any, module) for module in (codegen, compiler, event, templates))


class _IntermediateLibrary(_codegen.JITCodeLibrary):  # type: ignore[misc, name-defined]
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _WholeLibrary(_codegen.JITCodeLibrary):  # type: ignore[misc, name-defined]
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        """Once the callees are private, LLVM may drop the arguments that they do not use: most of a `System`."""
        for function in self._final_module.functions:
            if function.linkage.name == "linkonce_odr":
                function.linkage = "internal"
        super()._optimize_final_module()


class WholeCompiler(_compiler.Compiler):  # type: ignore[misc, name-defined]
    """For a kernel that Python calls."""

    def __init__(self, typing_context: Any, target_context: Any, _library: None, *others: Any) -> None:
        library = _WholeLibrary(target_context.codegen(), "kernel")
        library.enable_object_caching()
        super().__init__(typing_context, target_context, library, *others)


def callee_type(function: Callable[..., Any], options: Mapping[str, Any]) -> Any:
    """What a kernel is to numba, when it meets one in another."""
    target = cast(Any, registry).cpu_target
    signatures: dict[tuple[Any, ...], Any] = {}

    def compiled(arguments: tuple[Any, ...]) -> Any:
        flags = _compiler.Flags()
        target.options.parse_as_flags(flags, {**options, "nopython": True, "no_cpython_wrapper": True})
        flags.no_compile = True
        library = _IntermediateLibrary(target.target_context.codegen(), function.__qualname__)
        contexts = target.typing_context, target.target_context
        with _event.trigger_event(CALLEE_EVENT):
            result = _compiler.compile_extra(*contexts, function, arguments, None, flags, {}, library)
        target.target_context.insert_user_function(function, result.fndesc, [library])
        return result.signature

    class Template(_templates.AbstractTemplate):  # type: ignore[misc, name-defined]
        key = staticmethod(function)

        def generic(self, arguments: tuple[Any, ...], _keywords: Any) -> Any:
            if arguments not in signatures:
                signatures[arguments] = compiled(arguments)
            return signatures[arguments]

    return cast(Any, types).Function(Template)
