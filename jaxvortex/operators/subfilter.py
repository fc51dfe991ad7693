"""The effect of the scales below the core on the vortons, for large-eddy simulation."""

from collections.abc import Callable
from typing import Any, ClassVar, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Scalar

from jaxvortex.base import inputs
from jaxvortex.base.demands import Outcome, Summed
from jaxvortex.base.functions import at_live_rows
from jaxvortex.base.geometry import dot, norm, ratio
from jaxvortex.flow.cores import Gaussian
from jaxvortex.flow.flow import Flow, require_finite_vorticity
from jaxvortex.flow.induction import induced
from jaxvortex.flow.laws import blob_law, gradient_law
from jaxvortex.flow.motion import stretched
from jaxvortex.jax_tools import replaced
from jaxvortex.operators.base import Operator, Step, StepFunction
from jaxvortex.state.elements import Elements
from jaxvortex.state.vortons import Vortons
from jaxvortex.summation import sqrt_or_zero

FILTER_RADIUS, GREATEST_COEFFICIENT = 3.0, 0.7
"""The radius of the dynamic model's filter in core radii, and its C for a flow that is all below the core. They are
empirical, as is the cube in C: all three were chosen on the Taylor–Green vortex at 32³."""


class Resolved(NamedTuple):
    """What a closure is told about one vorton."""

    strength: Float[Array, "3"]
    core_radius: Scalar
    vorticity: Float[Array, "3"]
    """The strengths around it, each spread over its core."""
    gradient: Float[Array, "3 3"]
    """∂uᵢ/∂xⱼ of the induced velocity."""
    model: Float[Array, "3"]
    """The rate of change of its strength in the model of Alvarez & Ning with C = 1, which is −E/ζ(0)."""


class Subfilter(Operator):
    """A model of the scales below the core, which takes one Euler step after each step of the run.

    The default damps the small scales, and only once the flow has outgrown its resolution: da/dt = −C Hᵀ |S| H a.
    H takes away the local mean over a Gaussian of three core radii, and |S| is the rate of strain. C = 0.7 s³, where s
    is the share of Σ|a|² that the core smooths away. That costs five sums.

    A number selects the subfilter stretching of Alvarez & Ning, daₚ/dt = −C E/ζ(0), where
    E = Σ ζ(xₚ − x_q) (a_q·∇)(uₚ − u_q). That uses the flow's own form of stretching, and costs two sums.

    Args:
        closure: "dynamic", the C of Alvarez & Ning, or a closure of your own. A closure is a JAX function or an Equinox
            module, whose arrays get gradients, that returns da/dt for one vorton. Its argument has `.strength`,
            `.core_radius`, `.vorticity`, `.gradient`, and `.model`, which is −E/ζ(0).
        clip: Whether to leave out backscatter, where a strength would grow, and to limit each change to the strength.
            The dynamic model only damps, and is not clipped.
    """

    coefficient: Scalar | None
    closure: Any
    clip: bool = eqx.field(static=True)

    acts_on: ClassVar[type] = Vortons

    def __init__(
        self, closure: ArrayLike | Literal["dynamic"] | Callable[[Any], Array] = "dynamic", *, clip: bool = True
    ) -> None:
        if isinstance(closure, str) and closure != "dynamic":
            raise ValueError(f'closure is {closure!r}. Give "dynamic", a number, or a function of one vorton.')
        is_number = not isinstance(closure, str) and not callable(closure)
        self.coefficient = inputs.scalar("closure", closure, "non-negative") if is_number else None
        self.closure = closure if callable(closure) else None
        self.clip = bool(clip)

    def require_suitable(self, state: Elements, flow: Flow, dt: Scalar | None) -> None:
        require_finite_vorticity("Subfilter", state, flow)

    def apply(self, state: Vortons, step: Step) -> Outcome:
        if self.closure is None and self.coefficient is None:
            return _damp_small_scales(state, step.flow, step.dt)
        strength, (resolved, demands) = state.masked(state.strength), _resolved(state, step.flow)
        if self.closure is None:
            rate = self.coefficient * resolved.model
        else:
            rate = at_live_rows(lambda vorton: self._own_rate(vorton, step), state.count, resolved)
        change = state.masked(rate * step.dt)
        if self.clip:
            own, other = (ratio(rows, lax.stop_gradient(jnp.abs(strength).max())) for rows in (strength, change))
            limit = jnp.minimum(ratio(norm(own), norm(other)), 1)
            change *= jnp.where(dot(own, other) > 0, 0, limit)[:, None]
        return Outcome(state.replace(strength=strength + change), demands)

    @property
    def _has_user_code(self) -> bool:
        return super()._has_user_code or self.closure is not None

    def _read(self, state: Elements, step: Step) -> Operator:
        if super()._has_user_code:
            return super()._read(state, step)
        like = Resolved._make(jax.ShapeDtypeStruct(shape, state.dtype) for shape in ((3,), (), (3,), (3, 3), (3,)))
        return replaced(self, closure=StepFunction(self._own_rate, like, step))

    def _own_rate(self, vorton: Resolved, step: Step) -> Array:
        if isinstance(self.closure, StepFunction):
            return self.closure(vorton, step)
        rate = jnp.asarray(self.closure(vorton), vorton.strength.dtype)
        if rate.shape != (3,):
            raise ValueError(f"closure returned shape {rate.shape}. It must return da/dt of one vorton, of shape (3,).")
        return rate


def _resolved(state: Vortons, flow: Flow) -> Summed:
    """`Resolved` for all vortons."""
    strength, radius = state.masked(state.strength), state.masked(state.core_radius)
    (columns, vorticity), demands = induced(gradient_law + blob_law, (3, 3), state, flow.induction)
    around, more = _smoothed(state, flow, stretched(flow.stretching, columns, strength))
    peak = at_live_rows(flow.core.velocity_factor, state.count, jnp.zeros_like(radius), radius) * (0.75 / np.pi)
    model = ratio(around - stretched(flow.stretching, columns, vorticity), peak[:, None])
    return Summed(Resolved(strength, radius, vorticity, jnp.stack(columns, axis=2), model), demands + more)


def _smoothed(state: Vortons, flow: Flow, values: Array) -> Summed:
    """Σ ζ(xₚ − x_q) values_q at each vorton."""
    (total,), demands = induced(blob_law, (3,), state.replace(strength=values), flow.induction)
    return Summed(total, demands)


def _damp_small_scales(state: Vortons, flow: Flow, dt: Scalar) -> Outcome:
    """One step of da/dt = −C Hᵀ |S| H a, where H takes away the local mean over a wide Gaussian."""
    strength = state.masked(state.strength)
    # A wall's image keeps the z component, so the images count as neighbours.
    ones = state.masked(jnp.zeros_like(strength).at[:, 2].set(1))
    (columns, vorticity), demands = induced(gradient_law + blob_law, (3, 3), state, flow.induction)
    density, more = _smoothed(state, flow, ones)
    # Between scattered vortons the negative shells of a higher-order core can leave no density, and so no mean.
    unseen = strength - ratio(vorticity, jnp.maximum(density[:, 2:], 0))
    scale = lax.stop_gradient(jnp.abs(strength).max())
    share = ratio(*((ratio(rows, scale) ** 2).sum() for rows in (unseen, strength)))
    coefficient = GREATEST_COEFFICIENT * jnp.minimum(share, 1) ** 3

    gradient = jnp.stack(columns, axis=2) * dt
    strain = sqrt_or_zero(((gradient + gradient.swapaxes(1, 2)) ** 2).sum(axis=(1, 2)) / 2)
    wide = state.replace(core_radius=FILTER_RADIUS * state.core_radius)
    plain = replaced(flow, core=Gaussian())
    (totals, counts), for_means = lax.map(lambda values: _smoothed(wide, plain, values), jnp.stack([strength, ones]))
    loss = -jnp.expm1(-coefficient * strain)[:, None] * (strength - ratio(totals, counts[:, 2:]))
    # The neighbours get what each vorton loses, which keeps the total strength.
    returned, for_return = _smoothed(wide, plain, ratio(loss, counts[:, 2:]))
    demands += more + jax.tree.map(jnp.max, for_means) + for_return
    new = state.replace(strength=state.masked(strength - loss + returned))
    return Outcome(new, demands, {"subfilter_coefficient": coefficient})
