"""Scenes: a state with its flow, which can be posed after any `Change`, and run."""

import dataclasses
import tempfile
from collections.abc import Callable
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from laws.changes import Change
from laws.quantities import DURATION, GRADIENT, INSTANT, POINT, RATE, VELOCITY

import jaxvortex as jv

STEPS = 4
PROBES = np.random.default_rng(0).uniform((-1.5, -1.5, 0.1), (1.5, 1.5, 1.5), (8, 3))


class Posed(NamedTuple):
    """All that a row of the table may use, in the frame and the units of `change`."""

    state: Any
    flow: jv.Flow
    probes: np.ndarray
    dt: float
    change: Change
    options: dict = {}  # noqa: RUF012 (it is never changed)
    """What else a run of this state needs."""


@dataclasses.dataclass(frozen=True)
class Scene:
    name: str
    build: Callable[[Change], Posed]
    kinds: tuple[str, ...]
    """The rows of the table for its state and its domain. Their limits hold for all that is measured in the scene."""
    slow: bool = False


class Gust(eqx.Module):
    """A potential flow that swings in time. Its numbers are fields, so every frame shares one program."""

    velocity: jax.Array
    strain: jax.Array
    center: jax.Array
    frequency: jax.Array
    start: jax.Array

    def __call__(self, point, time):
        swing = jnp.sin(self.frequency * (time - self.start) + 0.3)
        return swing * (self.velocity + self.strain @ (point - self.center))


def gusty_flow(change, core=None, *, center=(0, 0, 0), freestream=(0.2, -0.1, 0), **options):
    """A flow that changes much within a run, and is parallel to the plane z = 0 on that plane."""
    strain = np.array([[0.05, 0.03, 0], [0.03, -0.02, 0], [0, 0, -0.03]]) * (change.stream is None)
    values = (VELOCITY, (0.3, 0.2, 0)), (GRADIENT, strain), (POINT, center), (RATE, 3), (INSTANT, 0)
    gust = Gust(*(jnp.asarray(change.exactly(*value)) for value in values))
    if change.summation is not None:
        options["summation"] = change.summation
    options = {"background": jv.Unsteady(gust), "freestream": change.streaming(freestream)} | options
    return jv.Flow(core or jv.cores.Gaussian(), **options).at(change.exactly(INSTANT, 0))


def of_elements(name, state, *kinds, flow=gusty_flow, probes=PROBES, center=(0, 0, 0), dt=0.02, slow=False):
    """A scene from a function that gives segments or vortons around the origin, which are then moved to `center`."""
    placed = cache(lambda: Change(shift=center).elements(state()))

    def build(change):
        points, step = change(POINT, np.add(probes, center)), float(change.exactly(DURATION, dt))
        return Posed(change.elements(placed()), flow(change, center=center), points, step, change)

    return Scene(name, build, kinds, slow)


@lru_cache(maxsize=512)
def posed(scene, change):
    found = scene.build(change)
    if not change.saved:
        return found
    with tempfile.TemporaryDirectory() as folder:
        jv.save(path := Path(folder) / "state.h5", found.state)
        loaded = jv.load(path)
    if "motion" in found.options:
        loaded = loaded.with_motion(found.options["motion"])
    return found._replace(state=loaded)


@lru_cache(maxsize=512)
def posed_and_run(scene, change):
    before = posed(scene, change)
    return at_the_end(before, run(before))


def at_the_end(before, result):
    final, stream = result.final, before.change.stream
    if stream is not None:
        final = final.mapped(lambda points: points - np.array([stream]) * float(result.time - before.flow.time))
    return before._replace(state=final, flow=before.flow.at(result.time))


def _probe(flow, probes, state):
    return jv.velocity(state, flow, probes)


def simulate(before, by=jv.simulate, **options):
    """A run that observes the velocity through a flow that it closes over. Each time in it is a value."""
    given = {name: value for name, value in before.options.items() if name != "motion"}
    options = (
        {"dt": before.dt, "observe": eqx.Partial(_probe, before.flow, jnp.asarray(before.probes))} | given | options
    )
    return by(before.state, before.flow, steps=STEPS, **options)


def run(before, **options):
    """The result of a run, which is paused or cut short if the change says so."""
    change, whole = before.change, simulate(before, **options)
    times = np.asarray(whole.times)
    if change.sliver is not None:
        cut = simulate(before, until=times[-2] + change.sliver * (times[-1] - times[-2]), **options)
        assert cut.steps == STEPS - (change.sliver == 0)
        return cut
    if change.pause is None:
        return whole
    first = simulate(before, until=times[change.pause], **options)
    # For a state with a clock of its own, `start` would compile a second program.
    if change.by_start and not hasattr(first.final, "time"):
        return simulate(before._replace(state=first.final), start=first.time, until=times[-1], **options)
    return simulate(at_the_end(before, first), until=times[-1], **options)
