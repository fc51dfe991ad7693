"""Time what it costs to read a user's function at each call, in a tiny run. Run it on an idle machine."""

import jax
import jax.numpy as jnp
from direct_sum import best_times

import jaxvortex as jv

CORE = jv.cores.RosenheadMoore()
FLOW, RING = jv.Flow(CORE), jv.vorton_ring(1.0, 1.0, 16, core_radius=0.25, capacity=64)


class Algebraic(jv.cores.Core):
    def velocity_factor(self, distance_squared: jax.Array, radius: jax.Array) -> jax.Array:
        return jv.rsqrt_or_zero(distance_squared + (1.1 * radius) ** 2) ** 3


class Decay(jv.Operator):
    def apply(self, state: jv.Vortons, step: jv.Step) -> jv.Vortons:
        return state.replace(strength=state.strength * jnp.exp(-0.1 * step.dt))


CASES = {
    "no function": {},
    "a wind profile": {"flow": jv.Flow(CORE, background=lambda x: jnp.array([(1 + x[2] ** 2) ** 0.14, 0, 0]))},
    "observe": {"observe": lambda state: jv.ring_speed(state, FLOW)},
    "a core": {"flow": jv.Flow(Algebraic())},
    "an operator": {"operators": [Decay()]},
    "Emit of a ring": {"operators": [jv.Emit(lambda state, step: jv.vorton_ring(0.5, step.dt, 8, core_radius=0.4))]},
}

if __name__ == "__main__":
    runs = [{"state": RING, "flow": FLOW, "dt": 0.01, "steps": 3} | case for case in CASES.values()]
    times = best_times([lambda run=run: jv.simulate(**run) for run in runs], seconds=2)
    for name, seconds in zip(CASES, times, strict=True):
        print(f"{name:16}{1e3 * seconds:5.1f} ms, {1e3 * (seconds - times[0]):+.1f} ms, {seconds / times[0]:.1f} times")
