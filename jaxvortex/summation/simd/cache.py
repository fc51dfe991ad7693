"""Compiled kernels on disk.

An entry is named `<key>-<digest of its bytes>.so`. Loading a damaged library can kill the process, so the digest is
checked first, and a damaged entry is deleted. Entries appear by an atomic rename, so processes can share the directory
without locks.
"""

import atexit
import ctypes
import hashlib
import os
import shutil
import tempfile
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path

from jaxvortex.summation.simd.compiler import UnavailableError

REMEDY = "Set JAXVORTEX_CACHE_DIR to a directory that you own and can write to."


class _UnusableDirectoryError(Exception):
    """A directory cannot hold the kernels."""


def cache_directory() -> Path:
    try:
        if chosen := os.environ.get("JAXVORTEX_CACHE_DIR"):
            return Path(chosen).expanduser().absolute()
        return Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache").expanduser().absolute() / "jaxvortex"
    except RuntimeError:
        raise UnavailableError(f"there is no home directory for the cache. {REMEDY}") from None


def private_directory(directory: Path) -> Path:
    """Make the directory if need be. Code is loaded from it, so it is refused if other users can write to it."""
    try:
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        reason = _reason_to_distrust(directory)
    except OSError as error:
        raise UnavailableError(f"the cache {directory} cannot be used ({error.strerror}). {REMEDY}") from None
    if reason:
        raise UnavailableError(reason)
    return directory


def stored_library(pattern: str) -> tuple[str, ctypes.CDLL] | None:
    """The key and the library of an entry whose key fits the pattern, if the cache has one that can be loaded."""
    try:
        entry = _intact_entry(private_directory(cache_directory()), pattern)
        return None if entry is None else (_key_of(entry), _loaded(entry))
    except UnavailableError:
        return None


def built_library(key: str, build: Callable[[Path], None]) -> ctypes.CDLL:
    """Load the library for `key`, after `build` has written it if the cache has no intact copy."""
    try:
        return _library_in(cache_directory, key, build)
    except _UnusableDirectoryError as error:
        cause = str(error)
    try:
        library = _library_in(_temporary_directory, key, build)
    except _UnusableDirectoryError as error:
        raise UnavailableError(f"{cause} A temporary folder fails too: {error}") from None
    _warn_once(f"jaxvortex builds its kernels anew in each process, in a temporary folder, because {cause}")
    return library


def _library_in(place: Callable[[], Path], key: str, build: Callable[[Path], None]) -> ctypes.CDLL:
    try:
        directory = private_directory(place())
    except (UnavailableError, OSError) as error:
        raise _UnusableDirectoryError(error) from None
    try:
        entry = _intact_entry(directory, key) or _store(directory, key, build)
    except OSError as error:
        raise _UnusableDirectoryError(f"the cache {directory} cannot be used ({error.strerror}). {REMEDY}") from None
    try:
        return _loaded(entry)
    except UnavailableError as error:
        raise _UnusableDirectoryError(error) from None


@cache
def _temporary_directory() -> Path:
    directory = tempfile.mkdtemp(prefix="jaxvortex-")
    atexit.register(shutil.rmtree, directory, ignore_errors=True)
    return Path(directory)


@cache
def _warn_once(message: str) -> None:
    warnings.warn(message, stacklevel=2)


def _loaded(entry: Path) -> ctypes.CDLL:
    try:
        return ctypes.CDLL(str(entry))
    except OSError as error:
        cause = str(error).removeprefix(f"{entry}: ")
        raise UnavailableError(
            f"a kernel in {entry.parent} cannot be loaded ({cause}). If that disk is mounted noexec, set "
            "JAXVORTEX_CACHE_DIR to a directory on another."
        ) from None


def _store(directory: Path, key: str, build: Callable[[Path], None]) -> Path:
    with tempfile.TemporaryDirectory(dir=directory, prefix="building-") as scratch:
        library = Path(scratch, "kernel.so")
        build(library)
        library.chmod(0o700)
        return library.replace(directory / _entry_name(library, key))


def _key_of(entry: Path) -> str:
    return entry.name.partition("-")[0]


def _entry_name(library: Path, key: str) -> str:
    return f"{key}-{hashlib.sha256(library.read_bytes()).hexdigest()[:32]}.so"


def _intact_entry(directory: Path, pattern: str) -> Path | None:
    for entry in sorted(directory.glob(f"{pattern}-*.so")):
        with suppress(OSError):
            if _reason_to_distrust(entry):
                continue
            if entry.name == _entry_name(entry, _key_of(entry)):
                return entry
            entry.unlink()
    return None


def _reason_to_distrust(path: Path) -> str | None:
    if os.name != "posix":  # Windows has no mode bits, and keeps a user's profile private by other means.
        return None
    status = path.stat()
    if status.st_uid != os.geteuid():
        return f"the cache {path} belongs to another user (uid {status.st_uid}), so its code is not trusted. {REMEDY}"
    if status.st_mode & 0o022:
        return f"other users can write to the cache {path}, so its code is not trusted. Run chmod 700 on it."
    return None
