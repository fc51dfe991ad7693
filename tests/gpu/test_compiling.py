"""Each kind of state, operator and summation compiles to machine code for a GPU. `pytest -m gpu` runs these.

Lowering would not do: it stops before XLA's GPU compiler and ptxas, which is where programs fail.
"""

import cards
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvortex as jv
from jaxvortex.linearisation import equilibria, problems, surveys
from jaxvortex.stepping import chunks
from jaxvortex.stepping.arguments import checked_scheme

pytestmark = pytest.mark.gpu
GAUSSIAN, CHORIN = jv.cores.Gaussian(), jv.cores.Chorin(1.0)


def vortons(x, n=1000):
    return jv.vorton_ring(x, x, n, core_radius=0.1 * x, center=(0, 0, 2), capacity=2 * n)


def segments(x, n=1000):
    return jv.segment_ring(x, x, n, core_radius=0.1 * x, center=(0, 0, 2), capacity=2 * n)


def run(state, flow, *operators, **options):
    options = {"dt": 0.01, "steps": 5, "key": jax.random.key(0), "throw": False} | options
    result = jv.simulate(state, flow, operators=operators, **options)
    return jv.impulse(result.final.elements).sum() + sum(x.sum() for x in jax.tree.leaves(result.observed))


def with_hairpins(x, n):
    operators = jv.ConserveVolume(), jv.Split(0.1), jv.RemoveHairpins(0.1, 0.1, reference_radius=0.1)
    return run(segments(x, n), jv.Flow(CHORIN), *operators, dt=jv.MaxDisplacement(0.1), until=1)


def plate(x):
    sizes = {"capacity": 1024, "tile_capacity": 16384}
    return run(*jv.flat_plate(1, (x, 0), 1e-3, mesh=4, levels=8, loop_strength=0.1, **sizes), dt=jv.CFL())


def body(x, state, subdivisions=2, within=jv.FreeSpace(), summation=jv.Direct()):
    ball = jv.sphere(0.9 * x, subdivisions, (0, 0, 4 * within.has_wall))
    flow = jv.Flow(GAUSSIAN, domain=jv.Body(ball, within=within), freestream=(1, 0, 0), summation=summation)
    return run(state, flow) + jv.loads(state, flow).force[0] + jv.energy(state, flow)


def no_slip(x):
    flow, sphere = jv.Flow(GAUSSIAN, freestream=(1, 0, 0)), jv.NoSlip(jv.sphere(x, 2), 0.2, 1e-2, shape=12)
    return run(vortons(x, 5000), flow, sphere) + sphere.loads(vortons(x), flow, 0.01).force[0]


def layer_on_a_body(x):
    sizes = {"capacity": 1024, "tile_capacity": 16384}
    return run(*jv.boundary_layer(jv.sphere(x, 1), (1, 0, 0), 1e-3, levels=8, loop_strength=0.1, **sizes), dt=jv.CFL())


def wings(x):
    flow = jv.Flow(GAUSSIAN, domain=jv.Wall(), freestream=(1, 0, 0))
    wing = jv.Wing([(0, 0, 1), (0, 2, 1)], x, 0.1 * x, mirror=True)
    state = jv.launch(wing, flow, motion=lambda t: ((0, x * t, 0), (0, 0, 0)), rows=20)
    return jv.steady(wing, flow).induced_drag + run(state, flow, observe=lambda state: jv.loads(state, flow).force)


def propeller(x):
    polar, flow = jv.Polar([-0.2, 0.2], [-x, x], 0.01).extended(), jv.Flow(GAUSSIAN, domain=jv.Wall())
    blades = jv.rotor([0.2, 1], 0.1 * x, 0.4, polar=polar, center=(0, 0, 1), prebend=[0, 0.1 * x])
    state = jv.launch(blades, flow, motion=jv.Spin(x), rows=20)
    return run(state, flow, observe=lambda state: jv.loads(state, flow).rotors.power)


def jet_with_dye(x):
    flow, inlet = (
        jv.Flow(GAUSSIAN, fixed=vortons(2 * x, 24)),
        jv.Emit(lambda state, step: jv.vorton_ring(x, x, 24, core_radius=0.1)),
    )
    state = jv.with_tracers(vortons(x), x * np.ones((256, 3), np.float32))
    return run(state, flow, inlet, observe=lambda state: state.tracers)


def laboratory(x):
    flow, probes = jv.Flow(GAUSSIAN), x * np.ones((16, 3), np.float32)
    exponents = jv.ftle(vortons(x), flow, probes, np.arange(3.0))
    return exponents.sum() + jv.pressure(vortons(x), flow, probes).sum() + jv.closest_approach(segments(x)).gap


def turbulence(x):
    state, box = jv.lattice_vortons(lambda point: x * jnp.sin(point[::-1]), 0.25, 32), jv.Periodic(8, images="all")
    flow = jv.Flow(jv.cores.Gaussian(8), domain=box, summation=jv.ParticleMesh(1e-2))
    operators = jv.Subfilter(), jv.Remesh(0.25, viscosity=1e-3), jv.RemoveDivergence(0.25, 32)
    return run(state, flow, *operators) + jv.energy_spectrum(state, flow, np.arange(4.0)).sum()


def measurements(x):
    flow, ring = jv.Flow(GAUSSIAN), vortons(x)
    values = [f(ring, flow) for f in (jv.energy, jv.enstrophy, jv.helicity, jv.ring_speed)]
    values += [f(ring, flow, ring.position) for f in (jv.velocity, jv.velocity_gradient, jv.vorticity)]
    return sum(value.sum() for value in [*values, jv.energy_spectrum(ring, flow, [1.0, 2.0])])


@jax.default_matmul_precision("highest")
def steady_line(x):
    along = np.arange(64, dtype=np.float32)[:, None] / 8 * np.eye(3, dtype=np.float32)[0]
    line = jv.filament(along + x * np.eye(3, dtype=np.float32)[2:], 1.0, 0.01, period=(8, 0, 0))
    flow = jv.Flow(jv.cores.Thin(), domain=jv.Periodic((8, np.inf, np.inf), within=jv.Wall()))
    # The programs behind `stability` and `equilibrium`, whose errors need a host. JAX lowers `eig` only with cuSOLVER.
    problem, velocity, _ = surveys.framed(surveys.surveyed(line, flow, 64)[0])
    search = equilibria._searched(jax.lax.stop_gradient(problem))
    root = equilibria._with_implicit_derivative(problem, search.root, search.damping)
    return problems.derivatives(problem, problem.start, jnp.eye(135))[1].sum() + velocity[1] + root.sum()


def leapfrog_notebook(x):
    rings = [jv.segment_ring(1.0, 1.0, 48, core_radius=0.2, center=(0, 0, z)) for z in (0.0, x)]
    return run(jv.join(*rings), jv.Flow(jv.cores.WinckelmansLeonard()), dt=0.1, steps=90)


CASES = {
    "vortons": lambda x: run(vortons(x, 5000), jv.Flow(GAUSSIAN)),
    "segments with hairpins": lambda x: with_hairpins(x, 1000),
    "tree": lambda x: jv.rates(vortons(x), jv.Flow(jv.cores.RosenheadMoore(), summation=jv.Tree(1e-3))).strength.sum(),
    "many segments with hairpins": lambda x: with_hairpins(x, 5000),
    "a run by the tree": lambda x: run(vortons(x, 10_000), jv.Flow(GAUSSIAN, summation=jv.Tree())),
    "segments by the tree, beside a wall": lambda x: run(
        segments(x), jv.Flow(jv.cores.WinckelmansLeonard(), domain=jv.Wall(), gauss_points=2, summation=jv.Tree(1e-3))
    ),
    "cells in a box, and reconnection": lambda x: run(
        segments(x),
        jv.Flow(CHORIN, domain=jv.Periodic(4), summation=jv.Cells()),
        *(jv.Reconnect(0.1), jv.RemoveCorners(0.5), jv.RemoveSmallLoops(0.1), jv.RandomWalk(1e-3, rigid=True)),
    ),
    "particle schemes": lambda x: run(
        vortons(x),
        jv.Flow(GAUSSIAN, stretching="transposed"),
        *(jv.StrengthExchange(1e-3, 0.1), jv.Relax(), jv.Remesh(0.1, every=2), jv.RemoveDivergence(0.1)),
    ),
    "the reformulated method in an unsteady flow": lambda x: run(
        vortons(x),
        jv.Flow(GAUSSIAN, formulation="reformulated", background=jv.Unsteady(lambda point, t: jnp.sin(point + t))),
        *(jv.CoreSpreading(1e-3), jv.RandomWalk(1e-3)),
        dt=jv.MaxStretch(0.1, 0.1),
        integrator=jv.Euler(),
    ),
    "mesh": lambda x: jv.rates(vortons(x), jv.Flow(GAUSSIAN, summation=jv.ParticleMesh(1e-3))).strength.sum(),
    "segments by the mesh, beside a wall": lambda x: run(
        segments(x), jv.Flow(jv.cores.WinckelmansLeonard(), domain=jv.Wall(), summation=jv.ParticleMesh(1e-3))
    ),
    "turbulence on a lattice": turbulence,
    "a boundary layer": plate,
    "vortons beside a body": lambda x: body(x, vortons(x)),
    "segments beside a body of many faces": lambda x: body(x, segments(x), 5),
    "a body above a wall, by the tree": lambda x: body(x, vortons(x), 2, jv.Wall(), jv.Tree(1e-3)),
    "a body without slip": no_slip,
    "a boundary layer on a body": layer_on_a_body,
    "wings": wings,
    "a propeller with a polar": propeller,
    "a jet with dye": jet_with_dye,
    "adaptive steps with dye": lambda x: run(
        jv.with_tracers(vortons(x, 24), x * np.ones((2000, 3), np.float32)),
        jv.Flow(GAUSSIAN, background=jv.Unsteady(lambda point, t: jnp.sin(point + t))),
        dt=jv.Adaptive(),
        integrator=jv.Dopri5(),
        until=1,
    ),
    "exponents from frames": lambda x: jv.ftle(
        jax.vmap(lambda x: vortons(x, 24))(x * jnp.ones(3)), jv.Flow(GAUSSIAN), np.ones((16, 3)), np.arange(3.0)
    ).sum(),
    "exponents, pressure and gaps": laboratory,
    "straight segments by the tree": lambda x: run(segments(x), jv.Flow(jv.cores.Straight(), summation=jv.Tree(1e-3))),
    "thin filaments under friction": lambda x: run(
        jv.segment_ring(x, x, 500, core_radius=1e-6, capacity=1000),
        jv.Flow(jv.cores.Thin(), friction=jv.Friction(0.1 * x)),
        *(jv.Reconnect(0.01), jv.Refine(0.01, 0.1, angle=0.2)),
        dt=jv.KelvinStep(2.0, 0.01),
        integrator=jv.Substeps(4),
    ),
    "the geometry of loops": lambda x: (
        jv.writhe(loop := segments(x)) + jv.curvature(loop).sum() + jv.linking_numbers(loop, 2).sum(dtype=x.dtype)
    ),
    "the sum that Auto picks": lambda x: jv.energy(vortons(x, 10_000), jv.Flow(GAUSSIAN, summation=jv.Auto(1e-3))),
    "measurements": measurements,
    "the stability of a line above a wall": steady_line,
    "an ensemble": lambda x: jax.vmap(lambda x: run(vortons(x, 24), jv.Flow(jv.cores.Singular())))(
        x * jnp.ones(64)
    ).sum(),
    "a smoothed run": lambda x: jv.smoothed(
        lambda x, key: run(vortons(x, 24), jv.Flow(jv.cores.Singular()), key=key), 0.1, members=16
    )(x, jax.random.key(0)),
    "the leapfrog of the notebook": leapfrog_notebook,
    "the calibration of the notebook, in float64": lambda x: run(
        segments(x, 64), jv.Flow(jv.cores.RosenheadMoore()), steps=200, observe=jv.centroid, observe_at=[0.5, 1.0]
    ),
    "a small ring": lambda x: run(vortons(x, 50), jv.Flow(jv.cores.RosenheadMoore()), steps=20),
}
QUICK = {
    ("vortons", "gradient"),
    ("the leapfrog of the notebook", "gradient"),
    ("segments with hairpins", "value"),
    ("a smoothed run", "gradient"),
    ("tree", "value"),
    ("mesh", "value"),
}


@pytest.mark.parametrize(
    ("name", "mode"),
    [
        pytest.param(name, mode, marks=() if (name, mode) in QUICK else pytest.mark.slow)
        for name in CASES
        for mode in ("value", "gradient")
    ],
)
def test_it_compiles_by_our_kernels_and_by_xla_alone(name, mode, request):
    if "float64" not in name:
        request.getfixturevalue("without_x64")
    function = jax.jit(CASES[name] if mode == "value" else jax.value_and_grad(CASES[name]))
    for card, is_fallback in (("T4", False), ("A100" if mode == "value" else "H100", False), ("T4", True)):
        program = cards.compiled_for(card, function, np.ones((), jnp.result_type(float)), is_fallback=is_fallback)
        assert {device.platform for device in program.input_shardings[0][0].device_set} == {"gpu"}


def test_the_chunks_of_a_plain_run_compile_for_a_t4(without_x64):
    """The cases above are traced, so they do not reach the programs that `run` and a plain `simulate` use."""

    def observed_chunk(x):
        state = vortons(x, 50)
        flow = jv.Flow(CHORIN, background=lambda point: 0.5 * jnp.sin(point))
        scheme, _ = checked_scheme(state, flow, 0.01, None, None, jv.RK4(), (), None, None)
        stepper, plan = chunks.Stepper(state, scheme, lambda now: 2 * jv.centroid(now), 1), jnp.full(5, x, jnp.int32)
        _, states, times, counts = chunks._advanced(stepper.start, stepper._scheme, plan)
        return chunks._observed(states, times, counts[:2], stepper._scheme, stepper._observe)

    program = cards.compiled_for(next(iter(cards.CARDS)), jax.jit(observed_chunk), np.float32(1))
    assert {device.platform for device in program.input_shardings[0][0].device_set} == {"gpu"}
