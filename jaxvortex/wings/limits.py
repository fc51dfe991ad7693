"""The limits within which a flight is to be trusted: those that fail a step, and those of `check_resolution`."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxvortex.base.demands import Condition
from jaxvortex.base.geometry import norm
from jaxvortex.flow.domains import Wall
from jaxvortex.flow.flow import Flow
from jaxvortex.flow.velocity import with_given_flow
from jaxvortex.jax_tools import compiled
from jaxvortex.state.base import Measure
from jaxvortex.wings.checks import LONGEST_PANEL, MORE_PANELS, TOO_NEAR, length_over_height
from jaxvortex.wings.panels import Panels
from jaxvortex.wings.poses import Poses


def wall_conditions(panels: Panels, flow: Flow) -> list[Condition]:
    """What must hold for a step to count that has brought the panels here."""
    if not isinstance(flow.domain, Wall):
        return []
    nearness = length_over_height(lax.stop_gradient(panels))
    return [
        Condition.fails_if(jnp.isposinf(nearness), "the wings hit the wall", "Keep them above z = 0"),
        Condition.fails_if(nearness > LONGEST_PANEL, f"the wings come {TOO_NEAR}", MORE_PANELS),
    ]


def measures(panels: Panels, poses: Poses, flow: Flow, dt: float) -> dict[str, Measure]:
    """The rows of `check_resolution`. A blade may pass several chords in a step, so its turning has a limit apart."""
    travel, turn = (rate and rate * dt for rate in _rates(panels, poses, flow).tolist())
    found = {
        "travel": Measure("speed × dt / chord", travel, 1, "Use a smaller dt: about one panel in a step."),
        "turn": Measure("wings' rate of turn × dt", turn, 0.35, "Use a smaller dt: 18 or more steps in a turn."),
    }
    if isinstance(flow.domain, Wall):
        nearness = float(length_over_height(panels))
        found["height"] = Measure("panel length / height", nearness, LONGEST_PANEL, "Use more panels along the chord.")
    return found


@compiled
def _rates(panels: Panels, poses: Poses, flow: Flow) -> Float[Array, "2"]:
    """The most mean chords that the air passes in unit time, without any rotation; and the fastest rotation."""
    shift = poses.rate[..., 3].at[panels.wing].get(mode="clip")
    speed = norm(with_given_flow(-shift, flow, panels.point, None))
    width = norm(panels.front_right - panels.front_left)
    area, span = (jnp.zeros_like(width).at[panels.wing].add(x)[panels.wing] for x in (width * panels.chord, width))
    return jnp.stack([(speed * span / area).max(), jnp.sqrt((poses.rate[..., :3] ** 2).sum(axis=(1, 2)).max() / 2)])
