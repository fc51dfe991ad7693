"""The law "right or warned": short runs at careless steps, far away, in a stream, in either precision.

As a script it gives the two rates of the manual. In `tests/`, run `python -m laws.right_or_warned DRAWS SEED`.
"""

import sys
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from laws.changes import live_rows
from laws.scenes import Gust

import jaxvortex as jv

WRONG, RIGHT = 0.05, 0.005
"""As shares of the local length."""
CONTROLS = "fixed", "MaxDisplacement", "Adaptive"
ROWS = 100


class Scene(NamedTuple):
    """`build` takes the offset, the stream and the precision, and gives the state and the flow."""

    build: Callable[..., tuple[Any, jv.Flow]]
    length: float
    duration: float
    integrator: Any = jv.RK4()
    reference_steps: int = 2000
    most_steps: int = 20_000


def _in_precision(tree, dtype):
    return jax.tree.map(lambda x: np.asarray(x, dtype) if jnp.issubdtype(jnp.result_type(x), jnp.floating) else x, tree)


def _two_rings(rng, ring, n, core_radius, lowest=0.0):
    """Rings that leapfrog or collide, off their axes. They start three core radii apart or more."""
    tilt = np.append(rng.normal(0, 0.1, 2), 1)
    center = np.append(rng.normal(0, 0.1, 2), lowest + rng.uniform(0.7, 1))
    second = rng.uniform(0.7, 1), rng.choice([-0.5, 1])
    first = ring(1.0, 1.0, n, core_radius=core_radius, center=(0, 0, lowest))
    return jv.join(first, ring(*second, n, core_radius=core_radius, center=center, normal=tilt))


def _of_elements(state, core, length, duration, *, dye=None, gust=None, integrator=jv.RK4(), **options):
    def build(offset, stream, dtype):
        moved = _in_precision(state.mapped(lambda points: points + offset[None]), dtype)
        given = {} if gust is None else {"background": jv.Unsteady(Gust(*map(jnp.asarray, gust(offset))))}
        flow = jv.Flow(core, freestream=stream, **options, **given)
        return moved if dye is None else jv.with_tracers(moved, dye + offset), flow

    return Scene(build, length, duration, integrator)


def dyed_vortons(rng):
    dye = np.array([1, 0, 0]) + rng.normal(0, 0.25, (6, 3))
    return _of_elements(_two_rings(rng, jv.vorton_ring, 24, 0.25), jv.cores.RosenheadMoore(), 0.25, 4, dye=dye)


def thinning_vortons(rng):
    cloud = jv.Vortons(rng.normal(0, 0.4, (12, 3)), rng.normal(0, 0.4, (12, 3)), 0.3)
    return _of_elements(cloud, jv.cores.Gaussian(), 0.3, 3, formulation="reformulated", stretching="transposed")


def singular_vortons(rng):
    corners = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]]) + rng.normal(0, 0.1, (4, 3))
    return _of_elements(jv.Vortons(corners, rng.normal(0, 1, (4, 3))), jv.cores.Singular(), 1, 3)


def vortons_in_a_gust(rng):
    speed, frequency = rng.normal(0, 0.5, 3), 10 ** rng.uniform(0, 1.5)

    def gust(offset):
        return speed, np.diag([0.2, -0.1, -0.1]), offset, frequency, 0.0

    return _of_elements(jv.vorton_ring(1.0, 0.1, 24, core_radius=0.25), jv.cores.Gaussian(), 0.25, 3, gust=gust)


def chorin_segments(rng):
    return _of_elements(_two_rings(rng, jv.segment_ring, 32, 0.2), jv.cores.Chorin(), 0.2, 2)


def segments_by_a_wall(rng):
    rings = _two_rings(rng, jv.segment_ring, 32, 0.2, lowest=0.5)
    return _of_elements(rings, jv.cores.WinckelmansLeonard(), 0.2, 2, domain=jv.Wall())


def vortons_by_a_body(rng):
    ring = jv.vorton_ring(1.0, 1.0, 24, core_radius=0.25, center=np.append(rng.normal(0, 0.05, 2), -1))

    def build(offset, stream, dtype):
        body = jv.Body(jv.sphere(0.5, 1, offset))
        moved = _in_precision(ring.mapped(lambda points: points + offset[None]), dtype)
        return moved, jv.Flow(jv.cores.RosenheadMoore(), domain=body, freestream=(0, 0, 0.3))

    return Scene(build, 0.25, 3, reference_steps=200, most_steps=1000)


def thin_rings(rng, integrator=jv.RK4()):
    rings, friction = _two_rings(rng, jv.segment_ring, 20, 1e-3), jv.Friction(rng.uniform(0, 0.1))

    def build(offset, stream, dtype):
        state, _ = _of_elements(rings, jv.cores.Thin(), 0, 0).build(offset, stream, dtype)
        return state, jv.Flow(jv.cores.Thin(), freestream=stream, friction=jv.Friction(friction.alpha, 0, stream))

    return Scene(build, 0.25, 0.4, integrator)


def thin_rings_in_substeps(rng):
    return thin_rings(rng, jv.Substeps(8))


def dye_in_a_wake(rng):
    """The wake's own nodes depend on the step, so dye stands for them."""
    angle, dye = rng.uniform(0.05, 0.2), np.array([1.5, 1, 0.2]) + rng.normal(0, 0.2, (6, 3))

    def build(offset, stream, dtype):
        edge = np.array([(0, -1, 0), (0, 1, 0)]) + offset
        flow = jv.Flow(jv.cores.Gaussian(), freestream=(1, 0, angle))
        wing = jv.Wing(edge.astype(dtype), 1.0, panels=(1, 4))
        return jv.with_tracers(jv.launch(wing, flow, rows=ROWS, vortons=False), dye + offset), flow

    return Scene(build, 0.25, 3, reference_steps=ROWS, most_steps=ROWS)


KINDS = (
    *(dyed_vortons, thinning_vortons, singular_vortons, vortons_in_a_gust, chorin_segments, segments_by_a_wall),
    *(vortons_by_a_body, thin_rings, thin_rings_in_substeps, dye_in_a_wake),
)


class Verdict(NamedTuple):
    draw: str
    error: float
    """As a share of the local length. It is infinite if the run failed, and NaN if it only used up its steps."""
    is_quiet: bool


def _points(state):
    rows = live_rows(state.elements)
    own = rows.get("position", rows.get("base"))
    return np.concatenate([own, getattr(state, "tracers", own[:0])], dtype=float)


def tried(rng, kinds=KINDS, controls=CONTROLS, with_pair=True):
    kind, control = kinds[rng.integers(len(kinds))], controls[rng.integers(len(controls))]
    scene, dtype, decades = kind(rng), (np.float32, np.float64)[rng.integers(2)], rng.uniform(-4, 0)
    along = rng.normal(size=(2, 3)) * [1, 1, kind is not segments_by_a_wall]
    sizes = 10 ** rng.uniform((0, -1), (4, 1.5)) * rng.integers(2, size=2)
    offset, stream = along / np.linalg.norm(along, axis=1, keepdims=True) * sizes[:, None]
    integrator = (
        jv.Dopri5() if with_pair and type(scene.integrator) is jv.RK4 and rng.random() < 0.25 else scene.integrator
    )
    value = 10**decades * {"fixed": scene.duration, "MaxDisplacement": 30 * scene.length, "Adaptive": 0.1}[control]
    dt = value if control == "fixed" else getattr(jv, control)(value)
    draw = f"{kind.__name__}, {control} {value:.2g}, {integrator}, {dtype.__name__}, offset and stream {sizes.round()}"

    def run(dtype, **options):
        with warnings.catch_warnings(action="ignore"):  # Those of building a scene do not count.
            state, flow = scene.build(offset, stream, dtype)
        with warnings.catch_warnings(record=True, action="always", category=jv.ResolutionWarning) as caught:
            options |= {"steps": scene.most_steps, "save_every": scene.most_steps, "until": scene.duration}
            result = jv.simulate(state, flow, throw=False, **options)
        return result, bool(result.ok) and not caught

    result, is_quiet = run(dtype, dt=dt, integrator=integrator)
    if not result.ok:
        return Verdict(draw, np.nan if result.status == jv.Status.STEP_LIMIT else np.inf, False)
    # In float64, steps beyond these change nothing that the law could see.
    reference, _ = run(np.float64, dt=scene.duration / scene.reference_steps)
    error = np.linalg.norm(_points(result.final) - _points(reference.final), axis=1).max() / scene.length
    return Verdict(f"{draw}, estimate {result.resolution.error:.1g}", error if reference.ok else np.nan, is_quiet)


def rates(verdicts):
    """The runs that are wrong and those of them that are quiet; then the same for the runs that are right."""
    wrong, right = [v for v in verdicts if v.error > WRONG], [v for v in verdicts if v.error <= RIGHT]
    return wrong, [v for v in wrong if v.is_quiet], right, [v for v in right if v.is_quiet]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jv.enable_cache()
    generator = np.random.default_rng(int(sys.argv[2]))
    chosen = [kind for kind in KINDS if kind.__name__ in sys.argv[3:]] or KINDS
    verdicts = [tried(generator, chosen) for _ in range(int(sys.argv[1]))]
    for is_wake, name in enumerate(("Elements and tracers", "Wings")):
        wrong, silent, right, quiet = rates([v for v in verdicts if v.draw.startswith("dye_in_a_wake") == is_wake])
        print(f"{name}: {len(wrong) - len(silent)} of {len(wrong)} runs off by over {WRONG:.0%} warned or failed.")
        print(f"{name}: {len(quiet)} of {len(right)} runs that are within {RIGHT:.1%} were quiet.")
        print(*silent, *(verdict for verdict in right if not verdict.is_quiet), sep="\n")
