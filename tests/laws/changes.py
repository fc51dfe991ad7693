"""`Change`: another way to pose the same problem. It works in NumPy, so no change of a value compiles anything."""

import dataclasses
import zlib

import numpy as np
from laws.quantities import CIRCULATION, LENGTH, POINT, STRENGTH, VELOCITY

import jaxvortex as jv

NUDGE = 1e-9


@dataclasses.dataclass(frozen=True, repr=False)
class Change:
    matrix: tuple = ((1, 0, 0), (0, 1, 0), (0, 0, 1))
    """A rotation or a mirror."""
    shift: tuple = (0, 0, 0)
    delay: float = 0
    """A shift in time."""
    length: float = 1
    time: float = 1
    """The old units in the new ones."""
    order: int | None = None
    """The seed of another order of the elements."""
    spare: int = 0
    """Further empty slots."""
    nudge: int | None = None
    """The seed of a nudge to every input."""
    keeps_zeros: bool = False
    """Whether the nudge leaves a strength of zero alone."""
    pieces: int | None = None
    """The seed of a way to cut the state in pieces."""
    runs: bool = False
    """Whether the state is run for some steps first."""
    pause: int | None = None
    """The step after which a second run takes over."""
    by_start: bool = False
    """Whether that run is told the time by `start`, and not by `flow.at`."""
    sliver: float | None = None
    """The share of its last step that the run takes."""
    stream: tuple | None = None
    """A further uniform stream. The flow then has no other feature that stays in place."""
    saved: bool = False
    summation: object = None

    def __repr__(self):
        given = [field.name for field in dataclasses.fields(self) if getattr(self, field.name) != field.default]
        return f"Change({', '.join(f'{name}={getattr(self, name)!r}' for name in given)})"

    def __call__(self, quantity, value):
        """An input of the problem, as it is after the change."""
        value = _turned(quantity, self.nudged(value), np.array(self.matrix, float))
        return (value + self._offset(quantity)) * self._unit(quantity)

    def undone(self, quantity, value):
        """A result of the changed problem, in the first frame and units."""
        value = np.asarray(value, float) / self._unit(quantity) - self._offset(quantity)
        value = value - self.stream if quantity == VELOCITY and self.stream is not None else value
        return _turned(quantity, value, np.array(self.matrix, float).T)

    def streaming(self, velocity):
        """The velocity of a fluid, after all of the change."""
        return self.exactly(VELOCITY, velocity) + (self.stream or 0)

    def nudged(self, value):
        value = np.asarray(value, float)
        if self.nudge is None:
            return value
        noise = np.random.default_rng([self.nudge, zlib.crc32(value.tobytes())]).uniform(-NUDGE, NUDGE, value.shape)
        return value + noise * (value != 0 if self.keeps_zeros else 1)

    def exactly(self, quantity, value):
        """An input that must not be nudged, such as the side of a box that a filament closes through."""
        return dataclasses.replace(self, nudge=None)(quantity, value)

    def permutation(self, n):
        return np.arange(n) if self.order is None else np.random.default_rng(self.order).permutation(n)

    def elements(self, state):
        """Segments or vortons after the change."""
        rows = live_rows(state)
        changed = self._segments(rows) if isinstance(state, jv.Segments) else self._vortons(rows)
        order = self.permutation(len(changed["core_radius"]))
        changed = {name: column[order] for name, column in changed.items()}
        if "next" in changed:
            changed["next"] = np.where(changed["next"] < 0, -1, np.argsort(order)[changed["next"]])
        capacity = state.capacity * (1 if len(order) <= state.capacity else 2) + self.spare
        empty = capacity - len(order)
        padded = {
            name: np.concatenate([column, np.full((empty, *column.shape[1:]), -1 if name == "next" else 0)])
            for name, column in changed.items()
        }
        return state.resize(capacity).replace(count=len(order), **padded)

    def _segments(self, rows):
        """In pieces, some links are cut."""
        links, base = rows["next"], self(POINT, rows["base"])
        # A linked top moves with the next base, which it may be a period away from.
        nudge = (base - self.exactly(POINT, rows["base"]))[links]
        is_joined = (links >= 0) & (rows["top"] == rows["base"][links]).all(axis=1)
        top = np.where(links[:, None] < 0, self(POINT, rows["top"]), self.exactly(POINT, rows["top"]) + nudge)
        changed = {"base": base, "top": np.where(is_joined[:, None], base[links], top)}
        changed |= {name: self(LENGTH, rows[name]) for name in ("core_radius", "rest_length", "core_length")}
        links = np.where(self._cuts(len(links)), -1, links)
        # Equal circulations stay equal, as they must along a filament.
        values, which = np.unique(rows["circulation"], return_inverse=True)
        return changed | {"circulation": self(CIRCULATION, values)[which], "next": links}

    def _vortons(self, rows):
        """In pieces, some vortons share their strength with a twin."""
        is_cut = self._cuts(len(rows["position"]))
        copies = np.where(is_cut, 2, 1)
        changed = {
            "position": self(POINT, rows["position"]),
            "strength": self(STRENGTH, rows["strength"]) / copies[:, None],
            "core_radius": self(LENGTH, rows["core_radius"]),
        }
        return {name: np.repeat(column, copies, axis=0) for name, column in changed.items()}

    def _cuts(self, n):
        return np.zeros(n, bool) if self.pieces is None else np.random.default_rng(self.pieces).random(n) < 0.2

    def _unit(self, quantity):
        return self.length**quantity.length * self.time**quantity.time

    def _offset(self, quantity):
        return {"point": np.array(self.shift, float), "instant": self.delay}.get(quantity.shape, 0)


def live_rows(state):
    return {name: np.asarray(column)[: int(state.count)] for name, column in state.rows().items()}


def _turned(quantity, value, matrix):
    if quantity.shape in ("point", "vector"):
        value = value @ matrix.T
    elif quantity.shape == "tensor":
        value = matrix @ value @ matrix.T
    elif quantity.shape == "diagonal":
        value = value @ (matrix**2).T
    return -value if quantity.handed and np.linalg.det(matrix) < 0 else value
