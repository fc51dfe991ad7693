"""Each call sees a user's function as it is now, compiles nothing for other numbers, and keeps it away from padding."""

import dataclasses
from functools import partial
from types import SimpleNamespace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from reference import approx, assert_close

import jaxvortex as jv

CORE = jv.cores.RosenheadMoore()
FLOW, ORIGIN = jv.Flow(CORE), np.zeros(3)
LONE, EMPTY = jv.Vortons([[0, 0, 0]], [[0, 0, 1.0]], 0.5, capacity=4), jv.Vortons([], [], capacity=4)
WING = jv.Wing([(0, -2, 10), (0, 2, 10)], 1.0, 0.1, panels=(1, 2))


def stepped(flow=FLOW, state=LONE, **options):
    return jv.simulate(state, flow, **{"dt": 0.5, "steps": 2, "integrator": jv.Euler()} | options)


# Each of these builds its objects once, around a function that reads `given.value`. It returns a measurement of them,
# whose right result is that value.


def background(given):
    flow = jv.Flow(CORE, background=lambda x: jnp.array([given.value, 0, 0]))
    return lambda: stepped(flow).final.position[0, 0]


def unsteady_background(given):
    flow = jv.Flow(CORE, background=jv.Unsteady(lambda x, t: jnp.array([given.value * t, 0, 0]))).at(2.0)
    return lambda: jv.velocity(EMPTY, flow, ORIGIN)[0] / 2


def normal_fluid(given):
    """Friction widens a ring at the rate α vₙ more than it does in a normal fluid at rest."""
    ring = jv.segment_ring(1.0, 1.0, 8, core_radius=1e-4)
    blown, still = (lambda x: jnp.array([0, 0, given.value])), (lambda x: jnp.array([0, 0, 0.0]))
    flows = [jv.Flow(jv.cores.Thin(), friction=jv.Friction(0.5, normal=normal)) for normal in (blown, still)]
    return lambda: 2 * np.subtract(*(jv.rates(ring, flow).base[0] @ ring.base[0] for flow in flows))


def fixed(given):
    flow = jv.Flow(jv.cores.Singular(), fixed=lambda t: jv.Vortons([[0, 1, 0]], [[0, 0, given.value]]))
    return lambda: 4 * np.pi * jv.velocity(EMPTY, flow, ORIGIN)[0]


def observe(given):
    def scaled(state):
        return given.value * state.strength[0, 2]

    return lambda: stepped(observe=scaled).observed[-1]


def emit(given):
    lip = jv.Emit(lambda state, step: jv.Vortons([[0, 0, step.time]], [[0, 0, given.value * step.dt]], 0.5))
    return lambda: stepped(state=EMPTY, operators=[lip]).final.strength[:, 2].sum()


def closure(given):
    model = jv.Subfilter(lambda vorton: given.value * vorton.strength, clip=False)
    return lambda: model(LONE, FLOW, dt=1.0).strength[0, 2] - 1


def own_operator(given):
    class Push(jv.Operator):
        def apply(self, state, step):
            return state.replace(position=state.position + given.value * step.dt)

    push = Push()
    return lambda: (stepped(operators=[push]).final.position[0, 0] + push(LONE, dt=1.0).position[0, 0]) / 2


def own_core(given):
    class Scaled(jv.cores.Core):
        def velocity_factor(self, distance_squared, radius):
            return given.value * (distance_squared + 0 * radius) ** -1.5

    flow = jv.Flow(Scaled())
    return lambda: 4 * np.pi * jv.velocity(LONE, flow, [0, -1, 0])[0]


def lattice(given):
    def vorticity(x):
        return jnp.array([0, 0, given.value])

    return lambda: jv.lattice_vortons(vorticity, 1.0, 1).strength[0, 2]


def smoothed(given):
    mean = jv.smoothed(lambda p, key: given.value * p, 0.1, members=8)
    return lambda: mean.estimate(0.0, jax.random.key(0)).slope


def calibrate(given):
    def predict(p):
        return p * np.ones(3) / given.value

    return lambda: jv.calibrate(predict, 0.5, np.ones(3), noise=0.01, progress=False).params


def calibrate_ensemble(given):
    def predict(p, key):
        return p * np.ones(3) / given.value

    options = {"spread": 10.0, "noise": 1e-6, "key": jax.random.key(0), "members": 8, "progress": False}
    return lambda: jv.calibrate_ensemble(predict, 0.5, np.ones(3), **options).params


def motion(given):
    flow = jv.Flow(jv.cores.Gaussian(), freestream=(1, 0, 0))
    state = jv.launch(WING, flow, motion=lambda t: ((0, 0, 0), (-given.value * t, 0, 0)), rows=2, vortons=False)
    return lambda: state.lattice.panels.point[0, 0] - stepped(flow, state).final.lattice.panels.point[0, 0]


def spin(given):
    flow = jv.Flow(jv.cores.Gaussian(), freestream=(0, 0, -1))
    blades = jv.rotor([0.2, 1], 0.2, 0.5, panels=(1, 2))
    state = jv.launch(blades, flow, motion=jv.Spin(lambda t: given.value + 0 * t), rows=2, vortons=False)
    return lambda: stepped(flow, state, dt=0.1).final.poses.rate[0, 1, 0] / np.cos(0.2 * given.value)


USES = [background, unsteady_background, fixed, observe, emit, closure, own_operator, own_core, lattice, smoothed]
USES += [
    calibrate,
    calibrate_ensemble,
    *(pytest.param(use, marks=pytest.mark.medium) for use in (normal_fluid, motion, spin)),
]


@pytest.mark.parametrize("use", USES)
def test_an_edit_is_seen_and_compiles_nothing(use, compilations):
    given = SimpleNamespace(value=1.25)
    measure = use(given)
    first = float(measure())
    assert first == pytest.approx(1.25, rel=1e-6)
    compilations.clear()
    for given.value in (2.5, 1.0, 0.5):
        assert measure() == pytest.approx(given.value, rel=1e-6)
        assert float(use(given)()) == float(measure())  # With new lambdas and classes.
    given.value = 1.25
    assert float(measure()) == first
    assert not compilations


@pytest.mark.parametrize("use", [background, observe, emit, own_operator, own_core])
@pytest.mark.medium
def test_a_value_that_a_function_closes_over_has_its_gradient(use):
    assert jax.grad(lambda value: use(SimpleNamespace(value=value))())(1.25) == approx(1)


def wind_at_one(function, state=EMPTY):
    return jv.velocity(state, jv.Flow(CORE, background=function), np.ones(3))[0]


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("shape", [(), (3,)])
def test_an_array_that_is_changed_in_place_is_seen(shape, x64, request):
    if not x64:
        request.getfixturevalue("without_x64")
    speed, state = np.full(shape, 2.0), jv.Vortons([], [], capacity=4)
    functions = (lambda x: x * speed), jax.tree_util.Partial(lambda speed, x: speed * x, speed)
    flows = [jv.Flow(jv.cores.Singular(), background=function) for function in functions]
    for expected in (2, 4, 8):
        assert [jv.velocity(state, flow, np.ones(3))[0] for flow in flows] == [expected] * 2
        fit = jv.calibrate(lambda p: p * functions[0](jnp.ones(3)), 0.5, np.full(3, 16.0), noise=0.01, progress=False)
        assert fit.params == pytest.approx(16 / expected, rel=1e-5)
        speed *= 2


def interpolated(u):
    return lambda x: x * jnp.interp(x[0], np.array([0.0, 2.0]), np.array([0, 2 * u]))


FORMS = {
    "cond": lambda u: lambda x: lax.cond(x[0] > 0, lambda: u * x, lambda: -x),
    "scan": lambda u: lambda x: lax.scan(lambda y, row: (y + u * row, y), 0 * x, jnp.full(2, 0.5))[0],
    "while": lambda u: lambda x: lax.while_loop(lambda y: y[0] < u, lambda y: y + u / 2, 0 * x),
    "table": interpolated,
    "relu": lambda u: lambda x: jax.nn.relu(u * x),
    "power": lambda u: lambda x: jnp.log2((2 * x) ** u),
    "print": lambda u: lambda x: jax.debug.callback(lambda x: None, x) or u * x,
    "another flow": lambda u: lambda x: jv.velocity(EMPTY, jv.Flow(CORE, background=lambda y: u * y), x),
}


@pytest.mark.parametrize("form", FORMS)
def test_numbers_are_found_wherever_they_stand(form, compilations):
    assert wind_at_one(FORMS[form](0.75)) == approx(0.75)
    compilations.clear()
    assert [wind_at_one(FORMS[form](u)) for u in (0.5, 1.0, 2.0)] == approx([0.5, 1.0, 2.0])
    assert not compilations


def test_other_code_is_other_code():
    """They differ in an operation, an integer, the order of operands, and what is under the user's jit."""
    functions = [lambda x: x + 3.0, lambda x: x * 3.0, lambda x: (2 * x) ** 3, lambda x: (2 * x) ** 4]
    functions += [lambda x: x - 3.0, lambda x: 3.0 - x, jax.jit(lambda x: x * 5.0), jax.jit(lambda x: x * 6.0)]
    functions += [jax.jit(lambda x: x * np.full(3, 7.0)), jax.jit(lambda x: x * np.full(3, 9.0))]
    assert [wind_at_one(function) for function in functions] == [4, 3, 8, 16, -2, 2, 5, 6, 7, 9]


@pytest.mark.parametrize("kind", ["custom_jvp", "custom_vjp"])
def test_an_edit_of_a_custom_derivative_is_seen(kind):
    step = getattr(jax, kind)(lambda x: jnp.sign(x))
    if kind == "custom_jvp":
        step.defjvp(lambda primals, tangents: (step(*primals), slope * tangents[0]))
    else:
        step.defvjp(lambda x: (step(x), None), lambda _, cotangent: (slope * cotangent,))
    flow = jv.Flow(CORE, background=lambda x: step(x))
    for slope in (2.0, 3.0):
        assert jax.grad(lambda x: jv.velocity(EMPTY, flow, x)[0])(np.ones(3))[0] == slope


@pytest.mark.parametrize("wrap", [jax.jit, jax.checkpoint, lambda function: function])
def test_new_functions_that_differ_only_in_a_custom_derivative_are_told_apart(wrap):
    def rounding(slope):
        function = jax.custom_jvp(jnp.floor)
        function.defjvps(lambda tangent, *_: slope * tangent)
        return jv.Flow(CORE, background=wrap(lambda x: function(x)))

    assert [jv.velocity_gradient(EMPTY, rounding(slope), ORIGIN)[0, 0] for slope in (1.0, 2.0)] == [1, 2]


def test_a_callback_gets_its_own_data_and_not_that_of_an_earlier_one():
    def wind(table):
        return lambda x: jax.pure_callback(
            partial(np.copy, table), jax.ShapeDtypeStruct((3,), x.dtype), vmap_method="sequential"
        )

    first = np.ones(3)
    assert wind_at_one(wind(first)) == 1
    first *= 5
    assert [wind_at_one(wind(table)) for table in (first, np.ones(3))] == [5, 1]


@pytest.mark.medium
def test_without_jit_a_function_sees_values():
    class Doubling(jv.Operator):
        def apply(self, state, step):
            return state.replace(strength=2 * state.strength) if state.count > 0 else state

    with jax.disable_jit():
        assert Doubling()(LONE).strength[0, 2] == 2
        assert wind_at_one(lambda x: 2 * x) == 2
        assert stepped(observe=lambda state: {"count": state.count}, steps=1).observed["count"].tolist() == [1, 1]


def test_a_callable_object_is_read_with_its_present_attributes():
    @dataclasses.dataclass
    class Wind:
        speed: float

        def __call__(self, x):
            return self.speed * x

    flow = jv.Flow(CORE, background=(wind := Wind(1.0)))
    for wind.speed in (1.0, 2.0):
        assert jv.velocity(EMPTY, flow, np.ones(3))[0] == wind.speed


def test_a_function_that_cannot_be_read_harms_only_what_needs_it():
    flow = jv.Flow(CORE, background=lambda x: x[:2])
    assert jv.energy(LONE, flow) == jv.energy(LONE, FLOW)
    with pytest.raises(ValueError, match="background returned shape"):
        jv.velocity(LONE, flow, ORIGIN)


class Wide(jv.cores.Chorin):
    """A core with a length of its own, which it knows how to rescale."""

    width: float

    def __init__(self, width, cutoff):
        self.width, self.cutoff = width, cutoff

    def velocity_factor(self, distance_squared, radius):
        return super().velocity_factor(distance_squared, self.width)

    def rescaled(self, unit):
        return Wide(self.width / unit, self.cutoff / unit)


@pytest.mark.parametrize("summation", [jv.Direct(), jv.Cells()])
def test_an_own_core_keeps_what_it_inherits_and_is_rescaled_in_float32(summation):
    state = jv.Vortons(np.float32([[0, 1e-9, 0]]), np.float32([[0, 0, 1e-18]]))
    flow = jv.Flow(Wide(2e-9, 3e-9), summation=summation)
    gradient = jv.velocity_gradient(state, flow, [[0, -1.5e-9, 0], [0, -3e-9, 0]])[:, 0, 1]
    assert_close(gradient, np.float32([2e-18 / (4 * np.pi * 2.5e-9**3), 0]), 1e-5)


def test_an_own_core_may_be_given_an_integer_that_it_rescales():
    state = jv.Vortons(np.float32([[0, 1, 0]]), np.float32([[0, 0, 1]]))
    assert jv.velocity(state, jv.Flow(Wide(2.0, 3)), ORIGIN)[0] == pytest.approx(1 / (16 * np.pi), rel=1e-6)


@pytest.mark.parametrize("observe", [jv.impulse, jax.jit(jv.impulse), lambda state, flow=None: jv.impulse(state, flow)])
def test_a_measurement_whose_flow_is_optional_gets_that_of_the_run(observe):
    ring = jv.segment_ring(1.0, 1.0, 12, core_radius=1e-4)
    seen = jv.simulate(ring, jv.Flow(jv.cores.Thin()), dt=0.01, steps=0, observe=observe, integrator=jv.Euler())
    assert seen.observed[0, 2] == pytest.approx(np.pi, rel=1e-4)  # The polygon of its chords has 3.


def test_a_flow_that_observe_has_bound_as_a_default_stays():
    other = jv.Flow(CORE, freestream=(3, 0, 0))
    assert stepped(observe=lambda state, flow=other: flow.freestream[0]).observed[0] == 3


def swirl(strength):
    return jv.Flow(CORE, background=lambda x: strength * jnp.array([-x[1], x[0], 0]) / (x[0] ** 2 + x[1] ** 2))


def test_a_gradient_through_a_singular_wind_is_finite_while_nothing_is_live():
    lip = jv.Emit(lambda state, step: jv.Vortons([[2, 0, step.time]], [[0, 0, 0.0]], 0.5))

    def height(strength, start):
        return stepped(swirl(strength), start, operators=[lip], throw=False).final.position[:, 1].sum()

    # The first vorton moves for one step of ½ at the speed ½, and a live one at x = 1 for two at the speed 1.
    assert jax.grad(height)(1e-9, EMPTY) == approx(0.25)
    starts = jax.tree.map(lambda *rows: jnp.stack(rows), EMPTY, LONE.replace(position=LONE.position.at[0, 0].set(1)))
    assert jax.grad(lambda strength: jax.vmap(height, (None, 0))(strength, starts).sum())(1e-9) == approx(1.5)


def recording(seen):
    def record(values):
        jax.debug.callback(lambda rows: seen.append(np.array(rows)), lax.stop_gradient(values))

    return record


def ring_of(make, **options):
    return make(1.0, 1.0, 8, center=(3, 3, 3), capacity=12, **{"core_radius": 0.5} | options)


SCENES = {
    "no vortons": lambda wind: (EMPTY, jv.Flow(CORE, background=wind)),
    "vortons": lambda wind: (ring_of(jv.vorton_ring), jv.Flow(CORE, background=wind)),
    "segments": lambda wind: (ring_of(jv.segment_ring), jv.Flow(CORE, background=wind)),
    "thin": lambda wind: (
        ring_of(jv.segment_ring, core_radius=1e-4),
        jv.Flow(jv.cores.Thin(), background=wind, friction=jv.Friction(0.1, normal=wind)),
    ),
    "wings": lambda wind: (jv.launch(WING, flow := jv.Flow(jv.cores.Gaussian(), background=wind), rows=3), flow),
}


@pytest.mark.parametrize("scene", [pytest.param(n, marks=[pytest.mark.medium] * ("vortons" not in n)) for n in SCENES])
def test_a_wind_is_never_evaluated_at_padding(scene):
    record = recording(seen := [])
    state, flow = SCENES[scene](lambda x: record(x) or jnp.array([1.0, 0, 0]))
    final = stepped(flow, jv.with_tracers(state, [1.0, 2, 3]), dt=0.01).final
    jv.check_resolution(final, flow, 0.01)
    jax.effects_barrier()
    assert np.linalg.norm(seen, axis=1).min() > 1


@pytest.mark.parametrize("state", [EMPTY, LONE])
def test_a_closure_is_never_evaluated_at_padding(state):
    record = recording(seen := [])
    jv.Subfilter(lambda vorton: record(vorton.core_radius) or vorton.model)(state, FLOW, dt=0.1)
    jax.effects_barrier()
    assert set(map(float, seen)) == ({0.5} if state is LONE else set())


def test_an_own_core_may_be_singular_at_the_zero_radius_of_padding():
    class Blob(jv.cores.Gaussian):
        def transform(self, k, radius):
            return jnp.exp(-(k**2) * radius**3 / radius / 2)

    found, expected = (jv.energy_spectrum(LONE, jv.Flow(core), 1.0) for core in (Blob(), jv.cores.Gaussian()))
    assert found == approx(expected)


@pytest.mark.medium
def test_wings_that_come_out_of_a_run_hold_the_function_itself():
    class Surge(eqx.Module):
        speed: float

        def __call__(self, time):
            return (0, 0, 0), (-self.speed * time, 0, 0)

    flow = jv.Flow(jv.cores.Gaussian(), freestream=(1, 0, 0))
    state = jv.launch(WING, flow, motion=Surge(2.0), rows=2, vortons=False)
    result = stepped(flow, state, observe=lambda state: state)
    for middle in (result.observed.frame(2), result.final):
        assert stepped(flow, middle, start=1.0).final.poses.placement[0, 0, 3] == approx(-4)
