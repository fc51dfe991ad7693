"""The kinds of row in the table. Every law holds for a row, unless the row limits it and says why."""

from typing import Any, NamedTuple

import jax
import numpy as np
from laws.changes import live_rows
from laws.laws import LAWS
from laws.quantities import INSTANT, LENGTH, POINT, STRENGTH, VELOCITY, Quantity, Unordered
from laws.scenes import at_the_end, posed, posed_and_run, run

import jaxvortex as jv


class Exempt(NamedTuple):
    """The law does not apply."""

    reason: str


class Only(NamedTuple):
    """The law holds for these changes alone."""

    changes: Any
    reason: str
    tolerance: float = 0
    """A wider tolerance than the law's, for a method that obeys the law only to its own accuracy."""


class Other(NamedTuple):
    """The row of a name that is no measurement, operator or kind of state."""

    reason: str


class Row:
    """`on` lists the scenes. The fast sum has its own large ones, as `fast_sum=scenes`.

    `tolerance` is the accuracy that the manual states for an approximate method. Saving stays exact.
    """

    def __init__(self, on, *, slow=False, tolerance=0, **limits):
        assert limits.keys() <= LAWS.keys(), f"there is no law {limits.keys() - LAWS.keys()}"
        assert "fast_sum" in limits, "give fast_sum some large scenes, or a reason to be exempt"
        self.on, self.slow, self.tolerance, self.limits = on, slow, tolerance, limits

    def results(self, scene, change):
        """Pairs of a `Quantity` and a value, or of `Unordered` quantities and as many columns."""
        raise NotImplementedError


class Measurement(Row):
    """`measure` takes a `Posed` scene. It returns one value, or a tuple if `gives` is a list."""

    def __init__(self, measure, gives, on, **limits):
        super().__init__(on, **limits)
        self.measure, self.gives = measure, gives

    def results(self, scene, change):
        value = self.measure((posed_and_run if change.runs else posed)(scene, change))
        if isinstance(self.gives, Quantity | Unordered):
            return [(self.gives, value)]
        return list(zip(self.gives, value, strict=True))


class Operation(Row):
    """`operator` takes a `Change`. The operator is applied once or, for the laws of runs, after each step."""

    def __init__(self, operator, on, **limits):
        super().__init__(on, **limits)
        self.operator = operator

    def results(self, scene, change):
        before, operator, key = posed(scene, change), self.operator(change), jax.random.key(0)
        if change.runs:
            result = run(before, operators=[operator], key=key, integrator=jv.Euler(), observe=None)
            return described(at_the_end(before, result))
        return described(before._replace(state=operator(before.state, before.flow, dt=before.dt, key=key)))


class Run(Row):
    """A kind of state, or a part of a run, which is held to the laws through some steps.

    `options` takes a `Change`, and gives further arguments of `simulate`.
    """

    def __init__(self, on, options=lambda change: {}, **limits):
        super().__init__(on, **limits)
        self.options = options

    def results(self, scene, change):
        before = posed(scene, change)
        result = run(before, **self.options(change))
        found = [*described(at_the_end(before, result)), (INSTANT, result.time)]
        # A stream carries the state past the probes.
        return found if change.stream is not None else [(VELOCITY, np.asarray(result.observed)[-1]), *found]


def described(scene):
    """The velocity beside a state, and all of its elements."""
    state = scene.state
    field = VELOCITY, jv.velocity(state, scene.flow, scene.probes)
    rows = live_rows(state.elements)
    if "strength" in rows:
        return [field, (Unordered(POINT, STRENGTH, LENGTH), (rows["position"], rows["strength"], rows["core_radius"]))]
    # A filament may run either way, with the opposite circulation. So its links show as the mean of its neighbours.
    middle, linked = (rows["base"] + rows["top"]) / 2, rows["next"] >= 0
    after, before = np.where(linked[:, None], middle[rows["next"]], middle), middle.copy()
    before[rows["next"][linked]] = middle[linked]
    sides = rows["top"] - rows["base"]
    columns = middle, (before + after) / 2, rows["circulation"][:, None] * sides, np.linalg.norm(sides, axis=1)
    lengths = rows["core_radius"], rows["rest_length"], rows["core_length"]
    return [field, (Unordered(POINT, POINT, STRENGTH, *[LENGTH] * 4), (*columns, *lengths))]
