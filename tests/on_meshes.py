"""A script for the tests: inside `shard_map` and on explicit meshes, four devices give what NumPy or one device does.

Its arguments name the checks to make. The first of them are cheap enough to be made on both lowerings.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from jax.tree_util import Partial
from reference import assert_close

import jaxvortex as jv

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
jv.enable_cache()
AUTO, EXPLICIT = (jax.make_mesh((4,), ("x",), axis_types=(kind,)) for kind in (AxisType.Auto, AxisType.Explicit))
POSITION, STRENGTH, RADIUS = reference.cloud(7)
PROBES, FLOW = reference.cloud(12, seed=1)[0], jv.Flow(jv.cores.RosenheadMoore())
SPEED = reference.velocity("RosenheadMoore", PROBES, POSITION, STRENGTH, RADIUS)
SCALES = np.array([0.1, 0.2, 0.3, 0.4])


def speed(scale, probes, flow=FLOW):
    return jv.velocity(jv.Vortons(POSITION, scale * STRENGTH, RADIUS), flow, probes)


def assert_derivatives(total, value, slope):
    """Of a function of one number, at 1, in both modes."""
    found = jax.jit(lambda x: (*jax.value_and_grad(total)(x), jax.jvp(total, (x,), (jnp.ones_like(x),))[1]))(1.0)
    assert_close(np.array(found), [value, slope, slope], 1e-12)


def probes_in_shard_map():
    """Both the strength and what the background closes over are replicated, so their gradients are sums."""

    def own_speed(scale, probes):
        return speed(scale, probes, jv.Flow(FLOW.core, background=lambda point: scale * point))

    mapped = jax.shard_map(own_speed, mesh=AUTO, in_specs=(P(), P("x")), out_specs=P("x"))
    square = ((SPEED + PROBES) ** 2).sum()
    assert_derivatives(lambda scale: (mapped(scale, PROBES) ** 2).sum(), square, 2 * square)


def sharded_probes():
    for mesh in (AUTO, EXPLICIT):
        probes = jax.device_put(PROBES.reshape(3, 4, 3), NamedSharding(mesh, P(None, "x")))
        found = speed(1.0, probes)
        assert found.sharding.shard_shape(found.shape) == (3, 1, 3)
        assert_close(found, SPEED.reshape(3, 4, 3), 1e-13)
    with jax.set_mesh(EXPLICIT):
        program = jax.jit(speed).lower(1.0, probes).compile()
        assert "all-gather" not in program.as_text()
        assert program.output_shardings.shard_shape(found.shape) == (3, 1, 3)
        assert_derivatives(lambda scale: (speed(scale, probes) ** 2).sum(), (SPEED**2).sum(), 2 * (SPEED**2).sum())


def pair_sums():
    def own_sum(weight, targets):
        return jv.pair_sum(lambda t, s: weight * t * s, targets, jnp.arange(3.0))

    mapped = jax.shard_map(own_sum, mesh=AUTO, in_specs=(P(), P("x")), out_specs=P("x"))
    assert_derivatives(lambda weight: mapped(weight, SCALES).sum(), 3.0, 3.0)
    assert_close(mapped(2.0, SCALES), 6 * SCALES, 1e-15)  # Without jit.
    assert_close(own_sum(2.0, jax.device_put(SCALES, NamedSharding(EXPLICIT, P("x")))), 6 * SCALES, 1e-15)
    with pytest.raises(TypeError, match="closes over a value that varies"):
        jax.jit(jax.shard_map(lambda x: own_sum(x[0], x), mesh=AUTO, in_specs=P("x"), out_specs=P("x")))(SCALES)


def drift(stream, scale):
    """A straight filament moves with the stream alone, and is split on the way."""
    line = jv.filament(jnp.array([[0, 0, 0], [0, 0, 1.0]]), scale, 0.1, closed=False, capacity=4)
    flow = jv.Flow(FLOW.core, freestream=(stream * scale, 0, 0))
    return jv.simulate(line, flow, dt=0.5, steps=2, operators=[jv.Split(0.6)], observe=jv.centroid).observed[-1, 0]


def runs():
    def own_drift(stream, scale):
        return drift(stream, scale[0])[None]

    mapped = jax.shard_map(own_drift, mesh=AUTO, in_specs=(P(), P("x")), out_specs=P("x"))
    assert_derivatives(lambda stream: (mapped(stream, SCALES) ** 2).sum(), 0.3, 0.6)
    with jax.set_mesh(EXPLICIT):
        scales = jax.device_put(SCALES, P("x"))
        assert_derivatives(lambda stream: (jax.vmap(drift, (None, 0))(stream, scales) ** 2).sum(), 0.3, 0.6)


def closures():
    def own_run(rate, as_data):
        background = Partial(jnp.multiply, rate[0]) if as_data else lambda point: rate[0] * point
        state, flow = jv.Vortons([[1, 0, 0]], [[0, 0, 1]]), jv.Flow(FLOW.core, background=background)
        return jv.simulate(state, flow, dt=1, steps=2, integrator=jv.Euler()).final.position[:, 0]

    def mapped(as_data):
        return jax.jit(jax.shard_map(lambda x: own_run(x, as_data), mesh=AUTO, in_specs=P("x"), out_specs=P("x")))

    assert_close(mapped(True)(SCALES), (1 + SCALES) ** 2, 1e-14)
    with pytest.raises(TypeError, match=r"closes over a value that varies.*Partial"):
        mapped(False)(SCALES)


def functions():
    """Each kind of function, holding a value that differs between the devices, and on an explicit mesh."""

    def swirl(rate, point):
        return rate * jnp.cross(jnp.array([0, 0, 1.0]), jnp.where(point > -9, point, 0))

    def surge(rate, time):
        return (0, 0, 0), (-rate * time, 0, 0)

    def measured(rate):
        flow = jv.Flow(jv.cores.Gaussian(), freestream=(1, 0, 0))
        wings = jv.launch(
            jv.Wing([(0, 0, 0), (0, 1, 0)], 1.0, panels=(1, 1)), flow, motion=Partial(surge, rate), rows=1
        )
        lattice = jv.lattice_vortons(lambda point: swirl(rate, point), 2.0, 1)
        slope = jv.smoothed(lambda p, key: rate * p, 0.1, members=8).estimate(rate, jax.random.key(0)).slope
        lip = jv.Emit(Partial(lambda rate, state, step: jv.Vortons([[0, 0, rate]], [[0, 0, 0]]), rate))
        options = {"dt": 1, "steps": 1, "integrator": jv.Euler(), "operators": [lip]}
        seen = jv.simulate(jv.Vortons([], [], capacity=1), FLOW, observe=lambda s: s.position.sum(), **options).observed
        return jnp.stack([-wings.poses.rate[0, 0, 3], lattice.strength[0, 1] / 8, slope, seen[-1]])

    mapped = jax.shard_map(lambda rate: measured(rate[0])[None], mesh=AUTO, in_specs=P("x"), out_specs=P("x"))
    assert_close(jax.jit(mapped)(SCALES), np.tile(SCALES[:, None], 4), 1e-13)
    with jax.set_mesh(EXPLICIT):
        assert_close(measured(0.3), np.full(4, 0.3), 1e-13)
    flow = jv.Flow(FLOW.core, background=Partial(swirl, 2.0))
    for mesh in (AUTO, EXPLICIT):
        found = speed(1.0, jax.device_put(PROBES, NamedSharding(mesh, P("x"))), flow)
        assert_close(found, SPEED + 2 * np.cross([0, 0, 1], PROBES), 1e-13)


def every_loop():
    """Each is traced on both kinds of mesh, which is where its types would be refused."""

    def everything(scale):
        ring = jv.segment_ring(scale, 1, 80, core_radius=0.1, capacity=200)
        flow = jv.Flow(FLOW.core, summation=jv.Tree(1e-2))
        operators = [jv.RemoveHairpins(1, 0.1, reference_radius=1), jv.Reconnect(0.1)]
        end = operators[1](jv.simulate(ring, flow, dt=0.1, steps=2, operators=operators).final)
        values = jv.energy(end, flow), jv.ring_speed(end, flow), jv.energy_spectrum(end, flow, 1.0), jv.loop_count(end)
        return jnp.stack(values)

    mapped = jax.shard_map(lambda scale: everything(scale[0])[None], mesh=AUTO, in_specs=P("x"), out_specs=P("x"))
    assert jax.eval_shape(mapped, SCALES).shape == (4, 4)
    with jax.set_mesh(EXPLICIT):
        assert jax.eval_shape(everything, jnp.ones(())).shape == (4,)


def sharded_state():
    state = jv.Vortons(POSITION, STRENGTH, RADIUS, capacity=8)
    spread = jax.tree.map(lambda x: jax.device_put(x, NamedSharding(EXPLICIT, P(*["x"][: x.ndim]))), state)
    assert_close(jv.velocity(spread, FLOW, PROBES), SPEED, 1e-13)
    ends = [jv.run(start, FLOW, dt=0.01, steps=2, integrator=jv.Euler()).final.position for start in (spread, state)]
    assert_close(*ends, 1e-13)
    with jax.set_mesh(EXPLICIT):
        assert_close(jv.run(state, FLOW, dt=0.01, steps=2, integrator=jv.Euler()).final.position, ends[1], 1e-13)


for name in sys.argv[1:]:
    globals()[name]()
    print(name, "holds")
