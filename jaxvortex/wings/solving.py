"""The wings' circulations: by a linear system for vortex lattices, and a damped Newton's method with lifting lines.

A lattice lets no flow through its panels. A strip of a lifting line asks for Γ = ½ c |V| cl(α), in a wind that includes
all induction, as in van Garrel (2003).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Bool, Float, Scalar

from jaxvortex.base.demands import Condition
from jaxvortex.base.geometry import dot, ratio
from jaxvortex.jax_tools import save_for_backward
from jaxvortex.wings.induction import Air, Probes, felt_velocity, influence_matrix
from jaxvortex.wings.limits import BEYOND_REYNOLDS
from jaxvortex.wings.polars.polar import EXTEND
from jaxvortex.wings.polars.strips import SLOPE_WINDOW, Strips, Wind
from jaxvortex.wings.wake import VortexLattice

LEAST_DAMPINGS = np.repeat([0, 1, 0, 0.25, 0, 4, 0, 16, 0], [12, 40, 8, 40, 8, 100, 8, 250, 14])
"""For each iteration, the least weight of the attached flow's Jacobian. Near a stall Newton's method can circle where
the error is small but has no root. So it takes turns with a damped iteration, which drifts past such places."""
SMOOTHING = 1 / 8
"""Where lift falls with the angle at the slope a, short waves along the span would grow. Diffusing cl over a length of
|a| c / 16 just stops that, and this factor is twice as much."""


def _lu_solver(factors: tuple[Array, Array]) -> Callable[[Callable[[Array], Array], Array], Array]:
    """A differentiable solver for a linear function whose matrix has these LU factors."""
    solvers = [lambda _, right, turned=turned: lu_solve(factors, right, turned) for turned in (0, 1)]
    return lambda linear, right: lax.custom_linear_solve(linear, right, *solvers)


class Solution(NamedTuple):
    circulation: Float[Array, " n"]
    conditions: tuple[Condition, ...]
    tallies: dict[str, Array]


class _Local(NamedTuple):
    """What each strip's equation takes from its own wind."""

    unit: Float[Array, " strips"]
    """The circulation for cl = 1."""
    lift: Float[Array, " strips"]
    diffusivity: Float[Array, " strips"]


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

    every = np.arange(len(guess), dtype=np.int32)
    given = air.given(probes.point, panels.wing) if strips is None else air.over_chord(*probes[:2], panels.wing)
    wind = given + air.far_wake(probes.point) + (0 if shed is None else induced(shed))
    if strips is None:
        solve = _lu_solver(lu_factor(matrix(every, normal)))
        found = solve(lambda circulation: dot(induced(lattice_with(circulation)), normal), -dot(wind, normal))
        return Solution(save_for_backward(found), (), {})
    ring = strips.airfoils.ring

    def components(velocity: Array) -> tuple[Array, Array]:
        return dot(velocity[ring], strips.back), dot(velocity, normal)

    def residual(circulation: Array) -> Array:
        along, through = components(wind + induced(lattice_with(circulation)))
        return _imbalance(strips, circulation, through, _local(strips, Wind(along, through[ring])))

    matrices = jnp.split(matrix(jnp.concatenate([ring, every]), jnp.concatenate([strips.back, normal])), [len(ring)])
    problem = lax.stop_gradient(_Problem._make((strips, *components(wind), *matrices)))
    root, has_converged = save_for_backward(_damped_newton(problem, lax.stop_gradient(guess)))
    solve = _lu_solver(lu_factor(problem.linearised(root)[1]))
    circulation = lax.custom_root(residual, root, lambda _, found: found, solve)
    reading = problem.strips.read(problem.wind(root))
    conditions = (
        Condition.fails_if(reading.is_beyond_angles.any(), "a strip's angle of attack is beyond its polar", EXTEND),
        Condition.fails_if(
            ~has_converged,
            "the lifting line does not converge",
            "Give fewer strips or a polar with a gentler stall, and keep other wakes off the wings",
        ),
    )
    tallies = {BEYOND_REYNOLDS: reading.is_beyond_reynolds.sum(dtype=jnp.int32)}
    tallies = tallies if strips.airfoils.tables.needs_reynolds else {}
    return Solution(save_for_backward(circulation), conditions, tallies)


def _local(strips: Strips, wind: Wind) -> _Local:
    below, lift, above = strips.around(wind).coefficients[..., 0]
    length = SMOOTHING * strips.chord * jnp.maximum(below - above, 0) / (2 * SLOPE_WINDOW)
    return _Local(jnp.sign(strips.width) * strips.chord * wind.speed / 2, lift, length**2)


def _imbalance(strips: Strips, circulation: Array, through: Array, local: _Local) -> Array:
    """The flow through each panel of a lattice, and the excess of circulation of each strip of a line."""
    own = circulation[strips.airfoils.ring]
    bend = _product(strips.second_difference(), ratio(own, local.unit))
    return through.at[strips.airfoils.ring].set(own - local.unit * (local.lift + local.diffusivity * bend))


def _product(matrix: Array, vector: Array) -> Array:
    return jnp.matmul(matrix, vector, precision="highest")


class _Problem(NamedTuple):
    """The equations with their induction as matrices: along each strip's chord, and through each ring."""

    strips: Strips
    along: Float[Array, " strips"]
    through: Float[Array, " n"]
    along_by: Float[Array, "strips n"]
    through_by: Float[Array, "n n"]

    def induced(self, circulation: Array) -> Wind:
        return Wind(*(_product(m, circulation) for m in (self.along_by, self.through_by[self.strips.airfoils.ring])))

    def wind(self, circulation: Array) -> Wind:
        outer = Wind(self.along, self.through[self.strips.airfoils.ring])
        return jax.tree.map(jnp.add, outer, self.induced(circulation))

    def linearised(self, circulation: Array) -> tuple[Array, Array, _Local]:
        """The residual and its Jacobian. The polars are read for two directions of the wind, and not for each ring."""
        local, linear = jax.linearize(lambda wind: _local(self.strips, wind), self.wind(circulation))
        one, zero = jnp.ones_like(local.unit), jnp.zeros_like(local.unit)
        slopes = jax.vmap(linear)(Wind(jnp.stack([one, zero]), jnp.stack([zero, one])))

        def nearby(change: Array) -> tuple[Array, Array]:
            turn = jnp.stack(self.induced(change))
            changed = jax.tree.map(lambda value, slope: value + (slope * turn).sum(axis=0), local, slopes)
            through = self.through + _product(self.through_by, circulation + change)
            return (_imbalance(self.strips, circulation + change, through, changed),) * 2

        jacobian, residual = jax.jacfwd(nearby, has_aux=True)(jnp.zeros_like(circulation))
        return residual, jacobian, local


def _damped_newton(problem: _Problem, guess: Array) -> tuple[Array, Bool[Array, ""]]:
    """Far from the root a step is that of an attached flow, so that the search ends on the nearest stable branch."""
    strips, ring, dtype = problem.strips, problem.strips.airfoils.ring, guess.dtype
    half_slope = (np.pi * jnp.sign(strips.width) * strips.chord)[:, None]
    identity, bending = jnp.eye(len(guess), dtype=dtype), strips.second_difference()
    attached = problem.through_by.at[ring].set(identity[ring] - half_slope * problem.through_by[ring])
    tolerance = float(jnp.finfo(dtype).eps) ** 0.6

    def iterate(state: tuple[Array, Scalar, Array]) -> tuple[Array, Scalar, Array]:
        circulation, _, count = state
        residual, jacobian, local = problem.linearised(circulation)
        scale, spreading = jnp.abs(local.unit).max(), (local.unit * local.diffusivity)[:, None] * bending
        stable = attached.at[ring[:, None], ring[None]].add(-ratio(spreading, local.unit[None]))
        error = ratio(jnp.abs(lu_solve(lu_factor(stable), residual)[ring]).max(), scale)
        damping = 2 * error + jnp.asarray(LEAST_DAMPINGS, dtype)[count]
        step = -lu_solve(lu_factor(jacobian.at[ring].add(damping * stable[ring])), residual)
        size = ratio(jnp.abs(step).max(), jnp.maximum(scale, jnp.abs(circulation).max()))
        return circulation + step, size * (1 + damping), count + 1

    def goes_on(state: tuple[Array, Scalar, Array]) -> Array:
        return (state[1] > tolerance) & (state[2] < len(LEAST_DAMPINGS))

    root, size, _ = lax.while_loop(goes_on, iterate, (guess, jnp.array(jnp.inf, dtype), jnp.int32(0)))
    return root, size <= tolerance
