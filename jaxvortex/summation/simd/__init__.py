"""The CPU lowering: a pair function printed as vector C, compiled for this machine and called through `jax.ffi`."""

import ctypes
import threading

import jax

from jaxvortex.summation.pair_function import PairFunction
from jaxvortex.summation.simd.cache import cache_directory, cached_library
from jaxvortex.summation.simd.compiler import find_compiler
from jaxvortex.summation.simd.errors import UnavailableError
from jaxvortex.summation.simd.printer import print_kernel

__all__ = ["UnavailableError", "cache_directory", "find_compiler", "register_kernel"]

_libraries: dict[str, ctypes.CDLL] = {}
_lock = threading.Lock()


def register_kernel(function: PairFunction) -> str:
    """Make the function's kernel known to XLA, building it if need be, and return its FFI name."""
    source, compiler = print_kernel(function), find_compiler()
    key = compiler.key(source)
    name = f"jaxvortex_pair_sum_{key}"
    with _lock:
        if name not in _libraries:
            library = cached_library(key, lambda path: compiler.build(source, path))
            jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(library.pair_sum), platform="cpu")
            _libraries[name] = library
    return name
