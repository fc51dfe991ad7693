"""What a run watches in moving wings: the length of its step, and whether a motion is what its user meant."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from jaxvortex.base.geometry import dot, norm, ratio, unit
from jaxvortex.flow.domains import Wall
from jaxvortex.flow.flow import Flow
from jaxvortex.flow.velocity import with_given_flow
from jaxvortex.jax_tools import compiled
from jaxvortex.state.base import Measure
from jaxvortex.wings.checks import LONGEST_PANEL, length_over_height
from jaxvortex.wings.induction import Air
from jaxvortex.wings.panels import Panels
from jaxvortex.wings.poses import Poses
from jaxvortex.wings.rotors import Hubs

TURNING = 0.2
"""A rotor whose tips move by less than this share of their air speed is parked, and may be turned about any axis."""
USE_SPIN = "Give motion=jv.Spin(rate) with a positive rate, which turns each rotor about its own axis in its own sense."
USE_SMOOTH = (
    "Give a motion that JAX can differentiate by the time, and that does not jump: for a table, use jnp.interp. If the "
    "motion is smooth, use a smaller dt."
)


def step_measures(panels: Panels, poses: Poses, flow: Flow, dt: Any) -> dict[str, Measure]:
    """A blade may pass several chords in a step, so its turning has a limit apart."""
    travel, turn = (jnp.where(rate > 0, rate * dt, 0) for rate in _travel_and_turn(panels, poses, flow))
    return {
        "travel": Measure("speed × dt / chord", travel, 1, "Use a smaller dt: about one panel in a step."),
        "turn": Measure("wings' rate of turn × dt", turn, 0.35, "Use a smaller dt: 18 or more steps in a turn."),
    }


def measures(panels: Panels, poses: Poses, flow: Flow, dt: float) -> dict[str, Measure]:
    """The rows of `check_resolution`."""
    found = step_measures(panels, poses, flow, dt)
    if isinstance(flow.domain, Wall):
        nearness = float(length_over_height(panels))
        found["height"] = Measure("panel length / height", nearness, LONGEST_PANEL, "Use more panels along the chord.")
    return found


@compiled
def _travel_and_turn(panels: Panels, poses: Poses, flow: Flow) -> Float[Array, "2"]:
    """The most mean chords that the air passes in unit time, without any rotation; and the fastest rotation."""
    shift = poses.rate[..., 3].at[panels.wing].get(mode="clip")
    speed = norm(with_given_flow(-shift, flow, panels.point, None))
    width = norm(panels.front_right - panels.front_left)
    area, span = (jnp.zeros_like(width).at[panels.wing].add(x)[panels.wing] for x in (width * panels.chord, width))
    return jnp.stack([(speed * span / area).max(), jnp.sqrt((poses.rate[..., :3] ** 2).sum(axis=(1, 2)).max() / 2)])


def motion_measures(given: Panels, hubs: Hubs | None, samples: Poses, times: Array, flow: Flow) -> dict[str, Measure]:
    """From the panels in the wings' own frames, and the poses at the start, the middle and the end of a step."""
    places, velocities = jax.vmap(lambda poses: poses.of_points(given.point, given.wing))(samples)
    air_speed = norm(Air(flow).stream(places[0], given.wing)[None] - velocities).max(axis=0)
    missed = _missed_speed(places, velocities, times)
    share = ratio(missed, air_speed + missed).max()
    found = {
        "jump": Measure("the speed that the motion's derivative lacks / air speed", share, 0.002, USE_SMOOTH, False)
    }
    if hubs is None:
        return found
    _, axis, spin = jax.vmap(hubs.moved)(samples)
    is_own = jnp.asarray(hubs.has)[:, given.wing]
    radius, speed = (jnp.where(is_own, rows[None], 0).max(axis=1) for rows in (norm(given.point), air_speed))
    along, across = dot(spin[-1], axis[-1]), norm(jnp.cross(spin[-1], axis[-1]))
    # A shaft that is tilted takes the spin with it. About a wrong axis the spin stays, and the shaft circles it.
    stays = norm(unit(spin[-1]) - unit(spin[0])) < across * (times[-1] - times[0]) / 4
    is_turning = norm(spin[-1]) * radius > TURNING * speed
    wobble = jnp.where(stays & is_turning, jnp.degrees(jnp.arctan2(across, jnp.abs(along))), 0).max()
    backward = ratio(-hubs.sense * along * radius, speed).max()
    return found | {
        "wobble": Measure("the degrees between a rotor's axis and that of its motion", wobble, 0.5, USE_SPIN, False),
        "backward": Measure("a rotor's tip speed against its sense / air speed", backward, 0.05, USE_SPIN, False),
    }


def _missed_speed(places: Float[Array, "3 n 3"], velocities: Float[Array, "3 n 3"], times: Array) -> Scalar:
    """How far each point's mean velocity lies outside its three samples. That is nil for a smooth or a kinked path."""
    mean = ratio(places[-1] - places[0], dt := times[-1] - times[0])
    outside = norm(mean - jnp.clip(mean, velocities.min(axis=0), velocities.max(axis=0)))
    size = norm(places).max() + jnp.abs(times).max() * norm(velocities).max()
    return jnp.maximum(outside - ratio(16 * float(np.finfo(times.dtype).eps) * size, dt), 0)
