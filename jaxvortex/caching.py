"""`enable_cache`: compiled programs kept from one process to the next."""

import os
import warnings
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

from jaxvortex.summation import simd

LEAST_SECONDS = "jax_persistent_cache_min_compile_time_secs"


def enable_cache(directory: str | os.PathLike[str] | None = None) -> Path | None:
    """Turn on JAX's persistent cache, so that a later process need not compile the same programs again.

    Args:
        directory: Where to keep them. By default it is a folder beside the kernels, or the cache that JAX has been
            given already, whose settings are then left alone. Whoever can write to it can run code as you.

    Returns:
        The folder, or None after a warning if the default one cannot be had.
    """
    if directory is None and (own := jax.config.values["jax_compilation_cache_dir"]):
        return Path(own)
    try:
        if directory is None:
            # JAX's keys do not tell processors apart, and a cluster's nodes may share one home directory.
            folder = simd.private_directory(simd.private_directory(simd.cache_directory()) / f"xla-{simd.processor()}")
        else:
            folder = simd.private_directory(Path(directory).expanduser().absolute())
    except simd.UnavailableError as error:
        if directory is not None:
            raise ValueError(str(error).replace(simd.cache.REMEDY, "Give a directory of your own.")) from None
        warnings.warn(f"jaxvortex keeps no compiled programs, because {error}", stacklevel=2)
        return None
    jax.config.update("jax_compilation_cache_dir", str(folder))
    if LEAST_SECONDS.upper() not in os.environ:
        jax.config.update(LEAST_SECONDS, 0)  # A script compiles many programs that take under JAX's one second.
    compilation_cache.reset_cache()  # JAX looks for a cache only once, which may have been before this call.
    _silence_false_alarm()
    return folder


def _silence_false_alarm() -> None:
    """These releases take two tuning hints for instructions that the CPU lacks, and log a page for each program."""
    level = jax.config.values["jax_logging_level"]
    if (0, 8) <= jax.version.__version_info__ < (0, 12) and level in (None, "NOTSET"):
        # Going back restores Python's loggers, and leaves XLA's own log off. Its errors still arrive as exceptions.
        jax.config.update("jax_logging_level", "CRITICAL")
        jax.config.update("jax_logging_level", level)
