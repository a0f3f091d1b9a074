"""Compiles a kernel that another calls only as far as LLVM's intermediate form, which its caller takes in.

Numba would optimise it, make machine code of it and wrap it for Python, and then do the first two again in each of its
callers, and in theirs.
"""

from collections.abc import Callable, Mapping
from typing import Any, cast

from llvmlite import binding
from numba.core import codegen, compiler, event, registry, types
from numba.core.typing import templates

CALLEE_EVENT = "streamod:callee"

_codegen, _compiler, _event, _templates = (cast(Any, module) for module in (codegen, compiler, event, templates))


class _Library(_codegen.JITCodeLibrary):  # type: ignore[misc, name-defined]
    def _optimize_functions(self, module: Any) -> None:
        """Left to the passes over the whole program."""
        module.data_layout = self._codegen._data_layout


class _IntermediateLibrary(_Library):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True

    def bitcode(self) -> bytes:
        return bytes(self._final_module.as_bitcode())

    def take_bitcode(self, bitcode: bytes) -> None:
        self._final_module, self._finalized = binding.parse_bitcode(bitcode), True


class _WholeLibrary(_Library):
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


def callee_type(function: Callable[..., Any], options: Mapping[str, Any], cache: Any) -> Any:
    """What a kernel is to numba, when it meets one in another. `cache` is a `function_cache`, or None."""
    target = cast(Any, registry).cpu_target
    context = target.target_context
    signatures: dict[tuple[Any, ...], Any] = {}

    def compiled(arguments: tuple[Any, ...], library: Any) -> tuple[Any, Any]:
        flags = _compiler.Flags()
        target.options.parse_as_flags(flags, {**options, "nopython": True, "no_cpython_wrapper": True})
        flags.no_compile = True
        with _event.trigger_event(CALLEE_EVENT):
            result = _compiler.compile_extra(
                target.typing_context, context, function, arguments, None, flags, {}, library
            )
        result.fndesc.typemap = result.fndesc.calltypes = None  # callers need neither, and they cannot be stored
        return result.signature, result.fndesc

    def signature_for(arguments: tuple[Any, ...]) -> Any:
        library = _IntermediateLibrary(context.codegen(), function.__qualname__)
        if stored := cache and cache.load_callee(arguments, context):
            signature, description, bitcode = stored
            library.take_bitcode(bitcode)
        else:
            signature, description = compiled(arguments, library)
            if cache and not library.has_dynamic_globals:
                cache.save_callee(arguments, context, (signature, description, library.bitcode()))
        context.insert_user_function(function, description, [library])
        return signature

    class Template(_templates.AbstractTemplate):  # type: ignore[misc, name-defined]
        key = staticmethod(function)

        def generic(self, arguments: tuple[Any, ...], _keywords: Any) -> Any:
            if arguments not in signatures:
                signatures[arguments] = signature_for(arguments)
            return signatures[arguments]

    return cast(Any, types).Function(Template)
