"""The linear system for the circulations that let no flow through the wings."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Float

from jaxvortex.base.geometry import dot
from jaxvortex.flow.flow import Flow
from jaxvortex.flow.straight import Line, Lines, induced_by_lines, line_velocity, speed
from jaxvortex.jax_tools import save_for_backward
from jaxvortex.summation import Side, Vector
from jaxvortex.surfaces.panels import by_components
from jaxvortex.wings.wake import VortexLattice


def velocity_of(lines: Lines, flow: Flow, points: Array) -> Float[Array, "n 3"]:
    """The velocity at points on the wings. These are few, and their loads need it exactly, so the sum is direct."""
    return induced_by_lines(speed, (2,), lines, flow, Side(points, None, len(points)))[0]


def circulations(lattice_with: Callable[[Array], VortexLattice], flow: Flow, wind: Float[Array, "n 3"]) -> Array:
    """Solve for the circulations that let no flow through the panels, in a `wind` from everything else.

    `lattice_with` gives the segments that the circulations set, and no others.
    The matrix carries no derivative. Derivatives come from the pair sum, so reverse mode holds no second matrix.
    """
    panels = lattice_with(jnp.zeros_like(wind[:, 0])).panels

    def wash(circulation: Array) -> Array:
        return dot(velocity_of(lattice_with(circulation).lines(on_wings=True), flow, panels.point), panels.normal)

    solve = solved_by(lu_factor(influence(lattice_with, len(wind), flow, panels.point, panels.normal)))
    return save_for_backward(solve(wash, -dot(wind, panels.normal)))


def influence(
    lattice_with: Callable[[Array], VortexLattice], rings: int, flow: Flow, points: Array, directions: Array
) -> Float[Array, "m n"]:
    """The velocity along a direction at each point, for a unit circulation of each ring. It has no derivative."""

    def lines(circulation: Array) -> Lines:
        return lattice_with(circulation).lines(on_wings=True).with_images(flow.domain)

    def of_one(target: tuple[Vector, Vector], source: tuple[Vector, Line]) -> Array:
        return line_velocity(target[0] - source[0], source[1]._replace(circulation=1 / (4 * np.pi))).dot(target[1])

    nothing = jnp.zeros(rings, points.dtype)
    _, onto_rings = jax.vjp(lambda given: lines(given).circulation, nothing)
    sides = (points, directions), lines(nothing).as_sources()[:2]
    by_segment = jax.vmap(jax.vmap(of_one, (None, 0)), (0, None))(*by_components(lax.stop_gradient(sides)))
    return lax.stop_gradient(jax.vmap(onto_rings)(by_segment)[0])


def solved_by(factors: tuple[Array, Array]) -> Callable[[Callable[[Array], Array], Array], Array]:
    """A differentiable solver for a linear function whose matrix has these LU factors."""
    solvers = [lambda _, right, turned=turned: lu_solve(factors, right, turned) for turned in (0, 1)]
    return lambda linear, right: lax.custom_linear_solve(linear, right, *solvers)
