"""Refusing a request that cannot fit, before any of it is allocated."""

import math
import os
from contextlib import suppress
from functools import cache
from pathlib import Path

VARIABLE = "JAXVORTEX_MEMORY_GB"
CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
UNKNOWN_MACHINE = 16e9


def require_memory(request: str, size: float, fix: str) -> None:
    """`request` names the argument and what it asks for, and `size` is the bytes that making it would take."""
    if size > (limit := _limit()):
        raise ValueError(
            f"{request}, which would take {size / 1e9:,.3g} GB. {fix}, or raise the limit of {limit / 1e9:.3g} GB by "
            f"setting {VARIABLE}."
        )


def _limit() -> float:
    """By default half the machine's memory."""
    if not (given := os.environ.get(VARIABLE, "").strip()):
        return _machine_memory() / 2
    try:
        gigabytes = float(given)
    except ValueError:
        gigabytes = math.nan
    if not gigabytes > 0:
        raise ValueError(f"{VARIABLE} is {given!r}. Set it to a positive number of gigabytes, such as 64, or unset it.")
    return gigabytes * 1e9


@cache
def _machine_memory() -> float:
    try:
        sizes = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    except (AttributeError, OSError, ValueError):
        return UNKNOWN_MACHINE
    for path in CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            sizes.append(int(Path(path).read_text()))
    return min(sizes)
