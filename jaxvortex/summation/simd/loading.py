"""From C source to a handler that XLA can call, by way of the cache and a compiler that has passed a self-test."""

import ctypes
import threading
from functools import cache, partial
from pathlib import Path

import jax
import numpy as np

from jaxvortex.summation.simd.cache import built_library, stored_library
from jaxvortex.summation.simd.compiler import Compiler, NoCompilerError, find_compiler, source_key
from jaxvortex.summation.simd.errors import UnavailableError
from jaxvortex.summation.simd.printer import header

_libraries: dict[str, ctypes.CDLL] = {}
_lock = threading.Lock()


def register_handler(source: str, symbol: str) -> tuple[str, ctypes.CDLL]:
    """The FFI name of a handler in `source`, and its library. The name is the same in every process."""
    with _lock:
        try:
            compiler = find_compiler()
        except NoCompilerError:
            # A cluster's nodes often have none, but share the cache with a machine that has.
            if (found := stored_library(f"{source_key(source)}_*")) is None:
                raise
            return _registered(symbol, *found)
        key = f"{source_key(source)}_{compiler.key}"
        library = _libraries.get(_name(symbol, key)) or built_library(key, partial(_build_if_sound, compiler, source))
        return _registered(symbol, key, library)


def _name(symbol: str, key: str) -> str:
    return f"jaxvortex_{symbol}_{key}"


def _registered(symbol: str, key: str, library: ctypes.CDLL) -> tuple[str, ctypes.CDLL]:
    if (name := _name(symbol, key)) not in _libraries:
        jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(getattr(library, symbol)), platform="cpu")
        _libraries[name] = library
    return name, _libraries[name]


def _build_if_sound(compiler: Compiler, source: str, path: Path) -> None:
    if fault := _fault_of(compiler):
        raise UnavailableError(
            f"code from {compiler.command[0]} gets {fault} wrong in a self-test, as fast or inexact arithmetic does. "
            "Take such flags out of CC and JAXVORTEX_CFLAGS, or point CC at GCC or Clang."
        )
    compiler.build(source, path)


@cache
def _fault_of(compiler: Compiler) -> str | None:
    """The first operation that the compiler's code gets wrong, of those that rely on exact arithmetic."""
    source = "\n".join(["#define REAL_BYTES 8", header("vectors.h"), header("self_test.h")])
    library = built_library(f"{source_key(source)}_{compiler.key}", partial(compiler.build, source))
    x = np.array([0.3, 1.5, 2.5, 7.7, 61.4, 1e-9, 300.25, np.nan])
    expected = {"rounding": np.rint(x), "exp": np.exp(x), "sin": np.sin(x), "roots": x**-0.5, "NaN": np.minimum(x, 2)}
    found = np.empty((len(expected), len(x)))
    library.self_test(*(ctypes.c_void_p(array.ctypes.data) for array in (x, found)))
    is_right = np.isclose(found, list(expected.values()), rtol=1e-14, atol=0, equal_nan=True).all(axis=1)
    return None if is_right.all() else list(expected)[is_right.argmin()]
