"""How the kernel is compiled and cached."""

import enum
import functools
import gc
import zlib
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar

import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.extending import register_jitable

F = TypeVar("F", bound=Callable[..., Any])

# Not all of fastmath, which would assume that nothing is infinite. Nothing is allocated.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    "_nrt": False,
    "no_cfunc_wrapper": True,
}
_SOURCES = zlib.crc32(b"".join(map(Path.read_bytes, sorted(Path(__file__).parent.glob("*.py")))))


class _UnfinishedLibrary(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        pass

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Callee(Compiler):
    """Leaves optimising and generating code to the entry point, which does both once for all.

    numba would do them again at each level of calls, which doubles the wait in a first call.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        context = self.state.targetctx
        self.state.library = _UnfinishedLibrary(context.codegen(), "callee")
        context.get_executable = lambda *_: [].copy  # numba wants a built-in, only as a key.


class _Entry(Compiler):
    """Pauses the garbage collector, whose walks through all of torch take a tenth of that wait."""

    def compile_extra(self, function: Any) -> Any:
        was_enabled = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if was_enabled:
                gc.enable()


def compiled(function: F) -> F:
    """For a function that the kernel calls."""
    return register_jitable(pipeline_class=_Callee, **_OPTIONS)(function)


def entry_point(function: F) -> F:
    """For a function that Python calls. It releases the GIL, and is cached on disk."""
    # numba watches only the function's own file, so the cache is named after all that it uses.
    constants = "".join(sorted(_constants_in(function.__globals__))).encode()
    function.__qualname__ += f"_{zlib.crc32(constants, _SOURCES):x}_{numba.core.config.BOUNDSCHECK}"
    jit = functools.partial(numba.njit, pipeline_class=_Entry, nogil=True, **_OPTIONS)
    try:
        return jit(function, cache=True)
    except RuntimeError:  # Neither the install nor the user's cache folder is writable.
        return jit(function)


def _constants_in(scope: dict[str, Any]) -> set[str]:
    """Of a module and the kernel's modules that it calls. numba compiles their values in."""
    found = set()
    for name, value in scope.items():
        if isinstance(value, (int, float)):
            found.add(f"{name}={value!r}")
        elif isinstance(value, enum.EnumType):
            found.add(f"{name}={value.__members__}")
        elif isinstance(value, type) and issubclass(value, tuple):  # The order of its fields.
            found.add(f"{name}={list(value.__annotations__)}")
        elif isinstance(value, FunctionType) and (other := value.__globals__) is not scope:
            found |= _constants_in(other) if other.get("__package__") == __package__ else set()
    return found


def without_dispatch(function: Any) -> Any:
    """For more calls with the types of the last. Finding those takes longer than a small solve."""
    versions = list(getattr(function, "overloads", {}).values())
    return versions[0].entry_point if len(versions) == 1 else function
