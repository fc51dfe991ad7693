"""The table of cases. Each builds its states as it runs, so they take the device and the precision that are in use."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxvortex import cores
from jaxvortex.bodies.body import Body
from jaxvortex.bodies.no_slip import NoSlip
from jaxvortex.bodies.pressure import loads
from jaxvortex.calibration import Calibration, calibrate, calibrate_ensemble
from jaxvortex.checking import theory
from jaxvortex.checking.theory import SMOOTH, Cloud
from jaxvortex.diagnostics.integrals import impulse
from jaxvortex.diagnostics.shape import loop_count
from jaxvortex.filaments.geometry import length
from jaxvortex.filaments.refine import Refine
from jaxvortex.flow.auto import Auto
from jaxvortex.flow.domains import FreeSpace, Periodic, Wall
from jaxvortex.flow.flow import Flow
from jaxvortex.flow.motion import rates
from jaxvortex.flow.velocity import velocity
from jaxvortex.operators.diffusion import CoreSpreading, RandomWalk, StrengthExchange
from jaxvortex.operators.divergence import Relax, RemoveDivergence
from jaxvortex.operators.emit import Emit
from jaxvortex.operators.hairpins import RemoveHairpins
from jaxvortex.operators.pruning import RemoveCorners, RemoveSmallLoops
from jaxvortex.operators.reconnect import Reconnect
from jaxvortex.operators.remesh import Remesh
from jaxvortex.operators.split import ConserveVolume, Split
from jaxvortex.operators.subfilter import Subfilter
from jaxvortex.state.curves import filament
from jaxvortex.state.segments import Segments
from jaxvortex.state.shapes import join, segment_ring
from jaxvortex.state.vortons import Vortons
from jaxvortex.stepping.adaptive import Adaptive
from jaxvortex.stepping.integrators import Dopri5
from jaxvortex.stepping.simulate import simulate
from jaxvortex.summation import Cells, Direct, ParticleMesh, Tree
from jaxvortex.surfaces.surface import sphere
from jaxvortex.tracers.state import with_tracers
from jaxvortex.wings.launching import launch
from jaxvortex.wings.polars.polar import Polar
from jaxvortex.wings.steady import steady
from jaxvortex.wings.wing import Wing


class Case(NamedTuple):
    name: str
    compute: Callable[[], Sequence[Any]]
    """The library's results, as a list of arrays."""
    expected: Callable[[], Any]
    tolerance: float = 0.0
    """The relative error of the method itself, or of the theory."""
    varies: bool = False
    """Whether that error may depend on the precision, as with random draws, a delicate solve or a choice of plan."""


# A card takes other paths above 4,096 sources. A fast sum has a far field only in a long cloud.
FEW, MANY, LONG = theory.cloud(23), theory.cloud(4201), theory.cloud(1500, length=16)
EVEN = FEW._replace(radius=np.full(23, 0.25))
# No two of these are within round-off of the distances 0.2 and 0.7, at which Chorin's core has its jumps.
GRAINED = Cloud(np.round(64 * LONG.position) / 64, LONG.strength, np.full(1500, 0.2))
LATTICE = Cloud(np.indices((5, 5, 5)).reshape(3, -1).T / 5, theory.cloud(125).strength, np.full(125, 1 / 5))
PROBES, STREAM, TIME = 1 + theory.cloud(5).position, np.array([1.0, 0.4, -0.2]), 0.05
KITE = np.array([[0, 0, 0], [1.2, 0.1, 0.3], [1.1, 1.3, 0.2], [-0.2, 1.1, -0.4]])
MIDPOINTS = theory.polygon(KITE, 0.3, gauss_points=1)
PERIMETER = np.linalg.norm(KITE - np.roll(KITE, 1, axis=0), axis=1).sum()
SQUARE = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0.0]])
OCTAGON = np.array([(np.cos(angle), np.sin(angle), 0) for angle in np.arange(8) * np.pi / 4])


def flow(core: str = SMOOTH, summation: Any = None, **options: Any) -> Flow:
    return Flow(getattr(cores, core)(), summation=summation or Direct(), **options)


def loops(*polygons: Any) -> Segments:
    return join(*(filament(nodes, 1.0, 0.3) for nodes in polygons), capacity=16)


def live_rates(cloud: Cloud, flow: Flow) -> list[Any]:
    """The velocity and the stretching. There are spare slots, so that the device must heed the count."""
    found = rates(Vortons(*cloud, capacity=len(cloud.position) + 9), flow)
    return [found.position[:-9], found.strength[:-9]]


def run(state: Any, steps: int = 20, dt: Any = None, **options: Any) -> Any:
    return simulate(state, flow(), dt=dt or TIME / steps, steps=steps, **options).final


def direct(name: str, cloud: Cloud, core: str = SMOOTH, form: Any = "classical") -> Case:
    return Case(name, lambda: live_rates(cloud, flow(core, stretching=form)), lambda: theory.rates(cloud, core, form))


def fast(name: str, cloud: Cloud, kind: Any, tolerance: float) -> Case:
    expected = partial(theory.rates, cloud, "Gaussian")
    return Case(name, lambda: live_rates(cloud, flow("Gaussian", summation=kind(tolerance))), expected, tolerance, True)


def probed(name: str, state: Callable[[], Any], core: str, cloud: Cloud) -> Case:
    """The state's velocity at a few points is that of the cloud."""
    return Case(name, lambda: [velocity(state(), flow(core), PROBES)], lambda: theory.field(cloud, PROBES)[:1])


def edited(kind: Any, argument: Any, polygons: list[Any], expected: list[float], tolerance: float = 0.0) -> Case:
    """The operator leaves so many segments, in so many loops, of such a length."""

    def compute() -> list[Any]:
        return [(state := kind(argument)(loops(*polygons))).count, loop_count(state), length(state)]

    return Case(kind.__name__, compute, lambda: expected, tolerance)


def changed(operator: partial, cloud: Cloud, expected: Callable[[Cloud], Any], domain: Any = FreeSpace) -> Case:
    """The operator adds so much to the strengths in unit time."""

    def compute() -> list[Any]:
        state = Vortons(*cloud)
        return [operator()(state, flow("Gaussian", domain=domain()), dt=1).strength - state.strength]

    return Case(operator.func.__name__, compute, lambda: [expected(cloud)], 1e-5)


def carried(name: str, tolerance: float, options: Callable[[], dict[str, Any]] = dict) -> Case:
    def compute() -> list[Any]:
        final = run(with_tracers(Vortons(*FEW), PROBES), **options())
        return [final.without_tracers.position, final.without_tracers.strength, final.tracers]

    return Case(name, compute, lambda: theory.later(FEW, PROBES, TIME), tolerance, True)


def run_gradient(name: str, steps: int) -> Case:
    """The derivative of the final Σ|a|² by a factor on the positions."""
    reverse = jax.grad(lambda x: (run(Vortons(*FEW.scaled(x)), steps).strength ** 2).sum())
    expected = partial(theory.slope, lambda x: theory.later(FEW.scaled(x), PROBES, TIME)[1])
    return Case(name, lambda: [jax.jit(reverse)(1.0)], expected, 1e-4)


def sum_gradient(name: str, kind: Any) -> Case:
    """The derivative of Σ|u|² by a factor on the positions."""
    reverse = jax.grad(lambda x: (live_rates(LONG.scaled(x), flow("Gaussian", summation=kind(1e-3)))[0] ** 2).sum())
    expected = partial(theory.slope, lambda x: theory.rates(LONG.scaled(x), "Gaussian")[0])
    return Case(name, lambda: [jax.jit(reverse)(1.0)], expected, 1e-2, True)


def fit(name: str, method: Callable[..., Calibration]) -> Case:
    """Factors on the positions and on the strengths are recovered from the velocities that theory gives."""

    def predict(factors: Any, key: Any = None) -> Any:
        return velocity(Vortons(*FEW.scaled(*factors)), flow(), PROBES)

    given = predict, np.ones(2), theory.field(FEW.scaled(0.9, 1.3), PROBES)[0]
    return Case(name, lambda: [method(*given, progress=False).params], lambda: [(0.9, 1.3)], 1e-3, True)


def elliptic_wing(name: str, polar: Callable[[], Any]) -> Case:
    """Prandtl's lift and induced drag for a span of 40 and an area of 10π, at 0.02 radians."""
    angle, lift = np.linspace(0, np.pi / 2, 17), 0.2 * np.pi**2 / (1 + np.pi / 80)
    shape = np.stack([-np.cos(angle) / 4, 20 * np.sin(angle), 0 * angle], axis=1), np.cos(angle) + 1e-3, 0.02

    def compute() -> list[Any]:
        wing = Wing(*shape, panels=(1, 16), mirror=True, spacing="cosine", polar=polar())
        return [(found := steady(wing, flow("Singular", freestream=(1, 0, 0)))).force[2], found.induced_drag]

    return Case(name, compute, lambda: [lift, lift**2 / (800 * np.pi)], 0.02)


def sudden_start() -> list[Any]:
    """The share of its final lift that a long wing has after ten chords, which is Wagner's function."""
    stream = flow("Gaussian", freestream=(1, 0, 0))
    state = launch(Wing([(0, -500, 0), (0, 500, 0)], 1.0, 0.01, panels=(4, 1)), stream, rows=40, vortons=False)
    return [loads(simulate(state, stream, dt=0.25, steps=40).final, stream).force[2] / (10 * np.pi)]


def hairpin() -> list[Any]:
    """The length and the strength that are left of two opposed segments, which overlap by 0.8."""
    pair = Segments([(0, 0, 0), (1.2, 0.02, 0)], [(1, 0, 0), (0.2, 0.02, 0)], [1, 0.6], [0.01, 0.02], capacity=16)
    left = RemoveHairpins(0.1, 0.05, reference_radius=0.1)(pair)
    return [length(left), (left.length * abs(left.circulation)).sum()]


def first_kick() -> list[Any]:
    """The impulse that stops the fluid in a sphere: that of the displaced and the added mass."""
    body, nothing = NoSlip(sphere(0.5, 2), 0.2, 0.08, threshold=0), Vortons([], [], capacity=4096)
    return [impulse(body(nothing, Flow(cores.Gaussian(order=4), freestream=STREAM), dt=0.1))]


def in_a_box() -> list[Any]:
    box = flow("Gaussian", ParticleMesh(1e-3), domain=Periodic(1, images="all"))
    return [velocity(Vortons(*EVEN), box, PROBES)]


def above_the_ground() -> list[Any]:
    """A straight line moves with the velocity of its mirror image."""
    line = filament(np.arange(8)[:, None] * [[1 / 8, 0, 0]] + [[0, 0, 0.7]], 1.0, 1e-3, period=(1, 0, 0))
    return [rates(line, flow("Thin", domain=Periodic((1, np.inf, np.inf), within=Wall()))).base]


def past_a_sphere() -> list[Any]:
    stream = flow(domain=Body(sphere()), freestream=STREAM)
    return [velocity(Vortons([], [], capacity=4), stream, PROBES) - STREAM[None]]


CASES = [
    *(direct(f"{core} core", FEW, core) for core in theory.SMOOTHING),
    direct("Transposed stretching", FEW, form="transposed"),
    Case("Segments", lambda: [rates(loops(KITE), flow()).base[:4]], lambda: theory.field(MIDPOINTS, KITE)[:1]),
    probed("Straight segments", partial(loops, KITE), "Straight", theory.polygon(KITE, 0.3, gauss_points=40)),
    Case(
        "Thin filaments",
        lambda: [rates(segment_ring(1.0, 1.0, 16, core_radius=1e-4, normal=STREAM), flow("Thin")).base],
        lambda: [np.tile(STREAM / np.linalg.norm(STREAM), 16) * (np.log(8 / 1e-4) - 0.25) / (4 * np.pi)],
        2e-4,
    ),
    Case("Wall", lambda: live_rates(FEW, flow(domain=Wall())), lambda: theory.rates(FEW.with_images())[:, :23]),
    direct("Direct, many targets", MANY),
    probed("Direct, few targets", lambda: Vortons(*MANY), SMOOTH, MANY),
    Case(
        "Cells, a list of tiles",
        lambda: live_rates(GRAINED, Flow(cores.Chorin(0.7), summation=Cells())),
        lambda: theory.rates(GRAINED, "Chorin", cutoff=0.7),
    ),
    fast("Tree", LONG, Tree, 1e-3),
    fast("ParticleMesh", LONG, ParticleMesh, 1e-3),
    fast("Auto, few vortons", FEW, Auto, 1e-4),
    carried("A run with tracers", 1e-6),
    edited(Split, 0.4, [KITE], [16, 1, PERIMETER]),
    edited(Refine, 0.25, [OCTAGON], [16, 1, 32 * np.sin(np.pi / 16)], 1e-3),
    edited(Reconnect, 0.2, [SQUARE, SQUARE + np.array([1.1, 0, 0])], [8, 1, 6.2]),
    edited(RemoveCorners, 0.5, [[*SQUARE, (-5, 0.5, 0)]], [4, 1, 4]),
    edited(RemoveSmallLoops, 1.0, [KITE / 10, KITE], [4, 1, PERIMETER]),
    edited(Emit, lambda state, step: loops(2 * KITE), [KITE], [8, 2, 3 * PERIMETER]),
    Case("RemoveHairpins", hairpin, lambda: [1.2, 0.2 * 1 + 0.8 * (1 - 0.6) + 0.2 * 0.6]),
    Case(
        "ConserveVolume",
        lambda: [ConserveVolume()((old := loops(KITE)).replace(base=4 * old.base, top=4 * old.top)).core_radius[:4]],
        lambda: [np.full(4, 0.3 / 2)],
    ),
    Case(
        "RandomWalk",
        lambda: [(RandomWalk(0.02)(Vortons(*MANY), dt=1, key=jax.random.key(0)).position - MANY.position).std(0)],
        lambda: [np.full(3, np.sqrt(2 * 0.02))],
        0.05,
        varies=True,
    ),
    Case(
        "CoreSpreading",
        lambda: [CoreSpreading(0.02)(Vortons(*FEW), flow("Gaussian"), dt=1).core_radius],
        lambda: [np.sqrt(FEW.radius**2 + 2 * 0.02)],
    ),
    changed(partial(StrengthExchange, 0.01, 1 / 5), LATTICE, partial(theory.exchange, viscosity=0.01)),
    changed(partial(Relax, 1.0), FEW, theory.relaxation),
    changed(partial(Subfilter, 1.0, clip=False), EVEN, theory.subfilter),
    changed(partial(RemoveDivergence, 1 / 5, 5), LATTICE, theory.projection, partial(Periodic, 1, images="nearest")),
    Case(
        "Remesh",
        lambda: theory.moments(Remesh(0.25, threshold=0)(Vortons(*FEW, capacity=512))),
        lambda: [theory.moments(FEW)[0], -FEW.strength.sum(axis=0)],
    ),
    Case("NoSlip", first_kick, lambda: [-1.5 * np.pi / 6 * STREAM], 0.05, varies=True),
    Case("Body", past_a_sphere, lambda: [theory.doublet(PROBES, STREAM)], 0.02),
    elliptic_wing("Wing", lambda: None),
    Case(
        "vmap",
        lambda: jax.jit(jax.vmap(lambda x: live_rates(FEW.scaled(x), flow())))(np.array([1, 1.5, 2])),
        lambda: np.stack([theory.rates(FEW.scaled(x)) for x in (1, 1.5, 2)], axis=1),
    ),
    run_gradient("Gradient of a run", 20),
    fit("A fit", calibrate),
]
FURTHER_CASES = [
    direct("Mixed stretching", FEW, form="mixed"),
    fast("Auto, many vortons", LONG, Auto, 1e-2),
    Case("ParticleMesh, periodic", in_a_box, lambda: theory.periodic(EVEN, PROBES), 1e-3, varies=True),
    Case("Periodic along one axis", above_the_ground, lambda: [np.tile([0, 1 / (4 * np.pi * 0.7), 0], 8)], 1e-5),
    carried("Adaptive steps", 1e-4, lambda: {"dt": Adaptive(1e-5), "until": TIME, "integrator": Dopri5()}),
    run_gradient("Gradient of a long run", 120),
    sum_gradient("Gradient by the Tree", Tree),
    sum_gradient("Gradient by the ParticleMesh", ParticleMesh),
    elliptic_wing("Wing with a Polar", lambda: Polar([-0.5, 0.5], [-np.pi, np.pi], 0.0)),
    Case("Wing with a free wake", sudden_start, lambda: [0.93665], 0.01),
    fit("A fit by ensembles", lambda *a, **k: calibrate_ensemble(*a, spread=0.1, key=jax.random.key(0), **k)),
]
