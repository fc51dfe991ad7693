"""Compiled kernels on disk.

An entry is named `<key>-<digest of its bytes>.so`. Loading a damaged library can kill the process, so the digest is
checked first. Entries appear by an atomic rename, so processes can share the directory without locks.
"""

import ctypes
import hashlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path

from jaxvortex.summation.simd.errors import UnavailableError

REMEDY = "Set JAXVORTEX_CACHE_DIR to a directory that you own and can write to."


def cache_directory() -> Path:
    if chosen := os.environ.get("JAXVORTEX_CACHE_DIR"):
        return Path(chosen).expanduser().absolute()
    return Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache").expanduser().absolute() / "jaxvortex"


def cached_library(key: str, build: Callable[[Path], None]) -> ctypes.CDLL:
    """Load the library for `key`, after `build` has written it if the cache has no sound copy."""
    try:
        directory = cache_directory()
    except RuntimeError:
        raise UnavailableError(f"there is no home directory for the kernel cache. {REMEDY}") from None
    try:
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not _is_private(directory):
            raise UnavailableError(
                f"other users can write to the kernel cache {directory}, so its code is not trusted. "
                "Run chmod 700 on it, or set JAXVORTEX_CACHE_DIR to a directory of your own."
            )
        entry = next((path for path in directory.glob(f"{key}-*.so") if _is_sound(path, key)), None)
        return ctypes.CDLL(str(entry or _store(directory, key, build)))
    except OSError as error:
        cause = error.strerror or "its libraries cannot be loaded"
        raise UnavailableError(f"the kernel cache {directory} cannot be used ({cause}). {REMEDY}") from None


def _store(directory: Path, key: str, build: Callable[[Path], None]) -> Path:
    with tempfile.TemporaryDirectory(dir=directory, prefix="building-") as scratch:
        library = Path(scratch, "kernel.so")
        build(library)
        library.chmod(0o700)
        return library.replace(directory / _entry_name(library, key))


def _entry_name(library: Path, key: str) -> str:
    return f"{key}-{hashlib.sha256(library.read_bytes()).hexdigest()[:32]}.so"


def _is_sound(entry: Path, key: str) -> bool:
    try:
        return _is_private(entry) and entry.name == _entry_name(entry, key)
    except OSError:
        return False


def _is_private(path: Path) -> bool:
    if os.name != "posix":  # Windows has no mode bits, and keeps a user's profile private by other means.
        return True
    status = path.stat()
    return status.st_uid == os.geteuid() and not status.st_mode & 0o022
