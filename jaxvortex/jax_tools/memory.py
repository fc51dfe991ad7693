"""Refusing a request that cannot fit, before any of it is allocated."""

import math
import os
from contextlib import suppress
from functools import cache
from pathlib import Path

import jax

VARIABLE = "JAXVORTEX_MEMORY_GB"
CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
UNKNOWN_MACHINE = 16e9


def require_memory(request: str, size: float, fix: str, *, on_host: bool = True) -> None:
    """Raise if `size` bytes do not fit. `request` names the argument and what it asks for.

    The arrays must fit on the default device. With `on_host` they are built in NumPy, and must fit the host too.
    """
    if size > (limit := _limit(on_host)):
        raise ValueError(
            f"{request}, which would take {size / 1e9:,.3g} GB. {fix}, or raise the limit of {limit / 1e9:.3g} GB by "
            f"setting {VARIABLE}."
        )


def _limit(on_host: bool) -> float:
    """By default half the host's memory, or what JAX may use of an accelerator's."""
    if not (given := os.environ.get(VARIABLE, "").strip()):
        host, accelerator = _host_memory() / 2, _accelerator_memory()
        if accelerator is None:
            return host
        return min(host, accelerator) if on_host else accelerator
    try:
        gigabytes = float(given)
    except ValueError:
        gigabytes = math.nan
    if not gigabytes > 0:
        raise ValueError(f"{VARIABLE} is {given!r}. Set it to a positive number of gigabytes, such as 64, or unset it.")
    return gigabytes * 1e9


def _accelerator_memory() -> float | None:
    """None if new arrays go to a CPU, or to a device that does not report its size."""
    device = jax.default_device.value
    if device is None or isinstance(device, str):
        device = jax.local_devices(backend=device)[0]
    return None if device.platform == "cpu" else (device.memory_stats() or {}).get("bytes_limit") or None


@cache
def _host_memory() -> float:
    try:
        sizes = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    except (AttributeError, OSError, ValueError):
        return UNKNOWN_MACHINE
    for path in CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            sizes.append(int(Path(path).read_text()))
    return min(sizes)
