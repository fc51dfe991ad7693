"""The wings' circulations: by a linear system for vortex lattices, and by the root of their equations with polars."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Float

from jaxvortex.base.demands import Condition
from jaxvortex.base.geometry import dot, norm
from jaxvortex.jax_tools import save_for_backward
from jaxvortex.wings.induction import Air, Probes, felt_velocity, influence_matrix
from jaxvortex.wings.limits import BEYOND_REYNOLDS
from jaxvortex.wings.polars.equations import Equations, LiftLaw
from jaxvortex.wings.polars.polar import EXTEND
from jaxvortex.wings.polars.strips import Strips, Wind
from jaxvortex.wings.systems import system_mean
from jaxvortex.wings.wake import VortexLattice

SIMPLER = "Give fewer strips, uniform spacing or a polar with a gentler stall, and keep other wakes off the wings"


def _lu_solver(factors: tuple[Array, Array]) -> Callable[[Callable[[Array], Array], Array], Array]:
    """A differentiable solver for a linear function whose matrix has these LU factors."""
    solvers = [lambda _, right, turned=turned: lu_solve(factors, right, turned) for turned in (0, 1)]
    return lambda linear, right: lax.custom_linear_solve(linear, right, *solvers)


class Solution(NamedTuple):
    circulation: Float[Array, " n"]
    conditions: tuple[Condition, ...]
    tallies: dict[str, Array]


def solved(
    lattice_with: Callable[[Array], VortexLattice],
    air: Air,
    strips: Strips | None,
    guess: Array,
    shed: VortexLattice | None = None,
) -> Solution:
    """The circulations of the rings. The derivative is that of the root, and not of the search.

    `lattice_with` gives the segments that the circulations set, and `shed` has those that they do not.
    The matrices carry no derivative. Derivatives come from the pair sum, so reverse mode holds no second matrix.
    """
    panels = lattice_with(guess).panels
    probes, normal = Probes.of(panels, strips), panels.normal

    def induced(lattice: VortexLattice) -> Array:
        return felt_velocity(lattice, strips, air.flow, probes)

    def matrix(rings: Array, directions: Array) -> Array:
        return influence_matrix(lattice_with, strips, air.flow, probes, rings, directions)

    every = jnp.arange(len(guess), dtype=jnp.int32)
    given = air.given(probes.point, panels.wing) if strips is None else air.over_chord(*probes[:2], panels.wing)
    wind = given + air.far_wake(probes.point) + (0 if shed is None else induced(shed))
    if strips is None:
        solve = _lu_solver(lu_factor(matrix(every, normal)))
        found = solve(lambda circulation: dot(induced(lattice_with(circulation)), normal), -dot(wind, normal))
        return Solution(save_for_backward(found), (), {})
    ring, law = strips.airfoils.ring, LiftLaw.of(strips, wind)

    def components(velocity: Array) -> tuple[Array, Array]:
        return dot(velocity[ring], strips.back), dot(velocity, normal)

    def residual(circulation: Array) -> Array:
        along, through = components(wind + induced(lattice_with(circulation)))
        return through.at[ring].set(circulation[ring] - law.carried(law.winds(along, through)))

    matrices = jnp.split(matrix(jnp.concatenate([ring, every]), jnp.concatenate([strips.back, normal])), [len(ring)])
    equations, guess = lax.stop_gradient((Equations(law, *components(wind), *matrices), guess))
    # Each system has its own scale, so that a large wing does not excuse the residual of a small one.
    scale = system_mean(panels.chord * (norm(wind) + law.top_speed / 100) / 2, strips.airfoils.system)
    root = save_for_backward(equations.root(guess, lax.stop_gradient(scale)))
    solve = _lu_solver(lu_factor(equations.jacobian(root.slopes)))
    circulation = lax.custom_root(residual, root.circulation, lambda _, found: found, solve)
    reading = equations.law.strips.read(Wind(*equations.winds(root.circulation)[:2]))
    is_physical = equations.law.is_physical(root.circulation)
    conditions = (
        Condition.fails_if(reading.is_beyond_angles.any(), "a strip's angle of attack is beyond its polar", EXTEND),
        Condition.fails_if(~root.has_converged, "the lifting line does not converge", SIMPLER),
        Condition.fails_if(~is_physical, "the lifting line finds only a root that is not physical", SIMPLER),
    )
    tallies = {BEYOND_REYNOLDS: reading.is_beyond_reynolds.sum(dtype=jnp.int32)}
    tallies = tallies if strips.airfoils.tables.needs_reynolds else {}
    return Solution(save_for_backward(circulation), conditions, tallies)
