"""The settings of a run as text, so that a checkpoint can name whatever differs.

Every field of the state, the flow and the operators is a setting. The metadata of a field may say otherwise:

- `"is_setting": False` marks a field that may change between the parts of a run, or that follows from other fields.
- `"omitted_at": default` leaves a field out while it has that value. A new field needs this, for old checkpoints.
- `"if_absent": default`, on a field of `Flow`, is what the checkpoints that lack the field stand for.
"""

import dataclasses
import hashlib
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxvortex.base.buffer import Buffer
from jaxvortex.flow.background import UserFunction
from jaxvortex.flow.flow import Flow
from jaxvortex.state.base import State
from jaxvortex.stepping.controls import FixedStep

FINGERPRINT = "an array with the fingerprint {} ± {}"
LATER = 0.618
"""A time after the start at which functions are sampled too, as they may well vanish at every whole time."""


def described(state: State, flow: Flow, **others: Any) -> dict[str, str]:
    """Capacities and devices are left out, as they may change. A background is known by its values at the start."""
    start = float(flow.time)
    settings = {"state": state, "flow": flow, **others} | state.sampled(flow, LATER)
    settings |= {"start": start} if start else {}
    for name, field in flow.given_fields().items():
        points = state.elements.as_sources()[0][: int(state.elements.count)]
        for time, when in [(0, "")] + ([] if field.clock is None else [(LATER, f" at t = {start + LATER}")]):
            then = flow.at(start + time).given_fields()[name]
            settings[f"the {name}'s velocity{when}"] = then.velocity(points)
            settings[f"the {name}'s gradient{when}"] = then.gradient(points)
    if isinstance(flow.fixed, UserFunction):
        for time in (start, start + LATER):
            settings[f"the fixed elements at t = {time}"] = flow.at(time).fixed_elements(state.elements.dtype)
    return dict(entry for name, value in settings.items() for entry in _entries(name, value))


def difference(saved: dict[str, str], given: dict[str, str]) -> str | None:
    later_fields = (field for field in dataclasses.fields(Flow) if "if_absent" in field.metadata)
    saved = {f"flow.{field.name}": repr(field.metadata["if_absent"]) for field in later_fields} | saved
    differing = [name for name in {**given, **saved} if not _agree(saved.get(name), given.get(name))]
    # Where a whole object is of another class, its fields need no mention.
    outermost = [name for name in differing if not name.startswith(tuple(f"{n}{c}" for n in differing for c in ".["))]
    phrases = [f"{name} was {saved.get(name, 'absent')} and is now {given.get(name, 'absent')}" for name in outermost]
    return "; ".join(phrases[:4]) + (f"; and {len(phrases) - 4} more" if len(phrases) > 4 else "") or None


def identity(settings: dict[str, str]) -> str:
    """A short name for the run, by which its snapshots are known."""
    return hashlib.sha256(repr(sorted(settings.items())).encode()).hexdigest()[:16]


def _agree(first: str | None, second: str | None) -> bool:
    one, other = (re.fullmatch(FINGERPRINT.format("(.+)", "(.+)"), text or "") for text in (first, second))
    return first == second or bool(one and other and abs(float(one[1]) - float(other[1])) <= float(one[2]))


def _summary(array: np.ndarray) -> str:
    if array.size <= 3:
        return str(array.tolist())
    if array.dtype.kind != "f" or not np.isfinite(array).all():
        digest = hashlib.sha256(array.astype(array.dtype.newbyteorder("<")).tobytes()).hexdigest()[:12]
        return f"an array with the checksum {digest}"
    # Not a checksum, since another machine may round the sines in an initial state differently.
    values = array.ravel().astype(float)
    weighted = math.fsum(values * np.sin(np.arange(1, array.size + 1, dtype=float) ** 2))
    return FINGERPRINT.format(weighted, f"{64 * float(np.finfo(array.dtype).eps) * np.linalg.norm(values):.1e}")


def _is_setting(field: dataclasses.Field, value: Any) -> bool:
    is_at_default = "omitted_at" in field.metadata and repr(value) == repr(field.metadata["omitted_at"])
    return field.metadata.get("is_setting", True) and not is_at_default


def _entries(name: str, value: Any) -> Iterator[tuple[str, str]]:
    if isinstance(value, FixedStep):
        value = value.dt
    if isinstance(value, UserFunction):
        yield name, "a function"
        yield from _entries(f"{name}.parameters", jax.tree.leaves(value.arrays))
    elif isinstance(value, Buffer):
        yield name, f"{int(value.count)} {type(value).__name__} of {value.dtype}"
        for field, rows in value.rows().items():
            yield from _entries(f"{name}.{field}", np.asarray(rows)[: int(value.count)])
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        yield name, type(value).__name__
        for declared in dataclasses.fields(value):
            if _is_setting(declared, part := getattr(value, declared.name)):
                yield from _entries(f"{name}.{declared.name}", part)
    elif isinstance(value, Mapping | Sequence) and not isinstance(value, str):
        for key, entry in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from _entries(f"{name}[{key!r}]", entry)
    elif eqx.is_array(value):
        is_key = jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
        yield name, _summary(np.asarray(jax.random.key_data(value) if is_key else value))
    else:
        # The repr of a function or of a plain object holds its address, which is new in every process.
        is_plain = isinstance(value, str | int | float | None)
        yield name, repr(value) if is_plain else getattr(value, "__qualname__", type(value).__name__)
