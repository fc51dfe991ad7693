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
from jaxvortex.base.functions import UserFunction
from jaxvortex.base.inputs import cast_floats, float_dtype
from jaxvortex.base.status import warn_caller
from jaxvortex.flow.flow import Flow
from jaxvortex.jax_tools.functions import is_traced_function
from jaxvortex.state.base import State
from jaxvortex.stepping.controls import FixedStep
from jaxvortex.stepping.reading import Reading

FINGERPRINT = "an array with the fingerprint {} ± {}"
LATER = 0.618
"""A time after the start at which functions are sampled too, as they may well vanish at every whole time."""
ROUND_OFF = 32
"""By how many units of round-off another machine may build the same start differently."""


@dataclasses.dataclass
class Settings:
    texts: dict[str, str] = dataclasses.field(default_factory=dict)
    arrays: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    """The values of those settings whose text is a fingerprint."""
    functions: dict[str, Any] = dataclasses.field(default_factory=dict)
    """For each of the user's functions: how it was traced, checksums of its code and numbers, and those numbers."""


def described(state: State, flow: Flow, reading: Reading | None = None, **others: Any) -> Settings:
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
    entries = dict(entry for name, value in settings.items() for entry in _entries(name, value))
    texts = {name: value if isinstance(value, str) else _summary(value) for name, value in entries.items()}
    arrays = {name: entries[name] for name, text in texts.items() if _fingerprint(text)}
    return Settings(texts, arrays, {} if reading is None else dict(_functions(reading)))


def _functions(reading: Reading) -> Iterator[tuple[str, dict[str, Any]]]:
    flow, operators = reading.scheme.flow, {f"operators[{i}]": o for i, o in enumerate(reading.scheme.operators)}
    holders = {"the core": flow.core, "fixed": flow.fixed, "the motion": reading.state, "observe": reading.observe}
    for name, holder in (holders | operators | {f"the {n}": field for n, field in flow.given_fields().items()}).items():
        if found := list(filter(is_traced_function, jax.tree.leaves(holder, is_leaf=is_traced_function))):
            # Another JAX or other capacities give other traces, which say nothing about the function.
            context = repr((jax.__version__, [[like.shape for like in each.program.input_types] for each in found]))
            code = hashlib.sha256(repr([each.program.body.outline() for each in found]).encode()).hexdigest()[:16]
            values = (value for each in found for value in each.program.each_number(each.numbers))
            arrays = [array for value in values for _, array in _entries(name, value) if not isinstance(array, str)]
            bits = hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()[:16]
            yield name, {"context": context, "code": code, "bits": bits, "numbers": list(map(_summary, arrays))}


def _comparable(saved: Settings, given: Settings) -> Iterator[tuple[str, dict[str, Any], dict[str, Any]]]:
    for name, now in given.functions.items():
        if (then := saved.functions.get(name)) is not None and then["context"] == now["context"]:
            yield name, then, now


def warn_of_other_code(saved: Settings, given: Settings, path: Any) -> None:
    if names := [name for name, then, now in _comparable(saved, given) if then != now]:
        warn_caller(
            f"the code or an array of {' and '.join(names)} is not what it was when the run in {path} started. The run "
            "goes on with the new one. If that changes the physics, give another checkpoint.",
            UserWarning,
        )


def difference(earlier: Settings, later: Settings, excused: tuple[str, ...] = ()) -> str | None:
    """What differs by more than round-off, but for the settings whose names start with an `excused` word."""
    newer_fields = (field for field in dataclasses.fields(Flow) if "if_absent" in field.metadata)
    saved = {f"flow.{field.name}": repr(field.metadata["if_absent"]) for field in newer_fields} | earlier.texts
    given = dict(later.texts)
    differing = [name for name in {**given, **saved} if not _agree(saved.get(name), given.get(name))]
    for name in (name for name in later.arrays if name in earlier.arrays):
        if (change := _first_change(earlier.arrays[name], later.arrays[name])) is not None:
            saved[name], given[name] = change
            differing += [name] * (name not in differing)
    for name, then, now in _comparable(earlier, later):
        changes = (pair for pair in zip(then["numbers"], now["numbers"], strict=False) if not _agree(*pair))
        if then["code"] == now["code"] and (change := next(changes, None)) is not None:
            differing.append(label := f"a number in {name}")
            saved[label], given[label] = change
    differing = [name for name in differing if not name.startswith(excused)]
    # Where a whole object is of another class, its fields need no mention.
    outermost = [name for name in differing if not name.startswith(tuple(f"{n}{c}" for n in differing for c in ".["))]
    phrases = [f"{name} was {saved.get(name, 'absent')} and is now {given.get(name, 'absent')}" for name in outermost]
    return "; ".join(phrases[:4]) + (f"; and {len(phrases) - 4} more" if len(phrases) > 4 else "") or None


def identity(settings: Settings) -> str:
    """A short name for the run, by which its snapshots are known."""
    return hashlib.sha256(repr(sorted(settings.texts.items())).encode()).hexdigest()[:16]


def _first_change(old: np.ndarray, new: np.ndarray) -> tuple[str, str] | None:
    """The first entry that differs by more than the round-off of its own value and of the array's spread."""
    if old.shape != new.shape:
        return f"of shape {old.shape}", f"of shape {new.shape}"
    eps, spread, size = np.finfo(new.dtype).eps, np.ptp(old, axis=0).max(), np.abs(old).max()
    scale = spread if spread > np.sqrt(eps) * size else size  # Rows that are all but equal have no spread to go by.
    changed = np.argwhere(np.abs(new - old) > ROUND_OFF * eps * (np.abs(old) + scale))
    return (f"{old[*changed[0]]!s} at {changed[0].tolist()}", str(new[*changed[0]])) if len(changed) else None


def _fingerprint(text: str | None) -> re.Match | None:
    return re.fullmatch(FINGERPRINT.format("(.+)", "(.+)"), text or "")


def _agree(first: str | None, second: str | None) -> bool:
    one, other = map(_fingerprint, (first, second))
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


def _entries(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Each setting within the value, as text or as an array."""
    if isinstance(value, FixedStep):
        value = value.dt
    if isinstance(value, UserFunction):
        yield name, "a function"
        held = (a if isinstance(a, jax.Array) else cast_floats(a, float_dtype()) for a in jax.tree.leaves(value.arrays))
        yield from _entries(f"{name}.parameters", list(held))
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
        yield name, np.asarray(jax.random.key_data(value) if is_key else value)
    else:
        # The repr of a function or of a plain object holds its address, which is new in every process.
        is_plain = isinstance(value, str | int | float | None)
        yield name, repr(value) if is_plain else getattr(value, "__qualname__", type(value).__name__)
