"""Count the sums that `Adaptive`, the best fixed step and Diffrax's Tsit5 need for the same error. Nothing is timed."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import diffrax
import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy.integrate import solve_ivp

import jaxvortex as jv

jax.config.update("jax_enable_x64", True)
ERRORS = 1e-2, 1e-4, 1e-6, 1e-8
"""The largest error of a position at the end, in units of the rings' radius or of the triangle's side."""
MOST_STEPS = 10**6
STAGES = {jv.RK4: 4, jv.Dopri5: 7}
TOLERANCES = np.geomspace(0.1, 1e-14, 105)


class Case(NamedTuple):
    state: jv.Vortons
    flow: jv.Flow
    until: float


RINGS = [jv.vorton_ring(1.0, 1.0, 48, core_radius=0.2, center=(0, 0, z)) for z in (0, 0.8)]
TRIANGLE = [[0, 0, 0], [1, 0, 0], [0.09870697060452105, -0.793887229998114, 0]]
CASES = {
    "The tutorial's leapfrog": Case(jv.join(*RINGS), jv.Flow(jv.cores.RosenheadMoore()), 6.0),
    # With a third strength of -0.4802 the triangle would collapse to a point.
    "A close encounter of three singular vortons": Case(
        jv.Vortons(TRIANGLE, [[0, 0, 1], [0, 0, 1], [0, 0, -0.48]]), jv.Flow(jv.cores.Singular()), 16.0
    ),
}


def exact_positions(case: Case) -> np.ndarray:
    start, unravel = ravel_pytree(case.state.coordinates)
    slope = jax.jit(lambda y: ravel_pytree(jv.rates(case.state.with_coordinates(unravel(y)), case.flow))[0])
    end = solve_ivp(lambda _, y: slope(y), (0, case.until), start, "DOP853", rtol=3e-14, atol=1e-15).y[:, -1]
    return np.asarray(unravel(end).position)


def by_simulate(case: Case, dt: float | jv.Adaptive, integrator: object = jv.RK4()) -> tuple[int, jax.Array]:
    options = {"steps": MOST_STEPS, "save_every": MOST_STEPS, "throw": False}
    result = jv.simulate(case.state, case.flow, dt=dt, until=case.until, integrator=integrator, **options)
    return STAGES[type(integrator)] * int(result.steps + result.tallies.get("retries", 0)), result.final.position


def by_tsit5(case: Case, tolerance: float) -> tuple[int, jax.Array]:
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(_rates),
        diffrax.Tsit5(),
        0.0,
        case.until,
        None,
        case.state.coordinates,
        (case.state, case.flow),
        stepsize_controller=diffrax.PIDController(rtol=np.array(tolerance), atol=np.array(tolerance)),
        max_steps=MOST_STEPS,
        throw=False,
    )
    return 6 * int(solution.stats["num_steps"]) + 2, solution.ys.position[-1]


def _rates(_: float, coordinates: object, given: tuple[jv.Vortons, jv.Flow]) -> object:
    return jv.rates(given[0].with_coordinates(coordinates), given[1])


def fewest_sums(run: Callable[[float], tuple[int, jax.Array]], settings: np.ndarray, exact: np.ndarray) -> list[float]:
    """For each of `ERRORS`, the sums at the coarsest setting from which on all finer ones meet it."""
    sums, errors = [], []
    for count, found in map(run, settings):
        sums.append(count)
        errors.append(np.abs(found - exact).max())
        if np.max(errors[-4:]) < min(ERRORS) / 2:
            break
    from_there_on = np.maximum.accumulate(np.nan_to_num(errors, nan=np.inf)[::-1])[::-1]
    return [np.array(sums, float)[from_there_on <= error].min(initial=np.inf) for error in ERRORS]


def compare(name: str, case: Case) -> None:
    exact = exact_positions(case)
    methods = {
        "Fixed step, RK4": (lambda n: by_simulate(case, case.until / round(n)), np.geomspace(4, MOST_STEPS, 101)),
        "Adaptive, RK4": (lambda tolerance: by_simulate(case, jv.Adaptive(tolerance)), TOLERANCES),
        "Adaptive, Dopri5": (lambda tolerance: by_simulate(case, jv.Adaptive(tolerance), jv.Dopri5()), TOLERANCES),
        "Diffrax's Tsit5": (lambda tolerance: by_tsit5(case, tolerance), TOLERANCES),
    }
    print(f"{name}: sums for an error of\n{'':18}", *(f"{error:9.0e}" for error in ERRORS))
    for label, (run, settings) in methods.items():
        print(f"  {label:16}", *(f"{sums:9,.0f}" for sums in fewest_sums(run, settings, exact)))


if __name__ == "__main__":
    warnings.simplefilter("ignore", jv.ResolutionWarning)  # The sweeps begin with steps that are far too long.
    for item in CASES.items():
        compare(*item)
