"""`equilibrium`: the nearest state that moves rigidly, or the nearest periodic orbit.

Such states come in families, as rings do of every radius, so Newton's matrix is singular, or on the nodes nearly so.
Each step therefore solves for the singular values above a damping μ, and along the others goes back towards the start.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Scalar

from jaxvortex.base import inputs
from jaxvortex.base.geometry import ratio
from jaxvortex.base.raising import raise_if
from jaxvortex.base.status import SimulationError
from jaxvortex.flow.flow import Flow
from jaxvortex.jax_tools import Module, compiled, replaced, require_memory
from jaxvortex.linearisation.arguments import checked_survey, survey_with, warn_of_spacing
from jaxvortex.linearisation.modes import summary
from jaxvortex.linearisation.problems import Problem, derivatives, with_derivative
from jaxvortex.linearisation.surveys import framed
from jaxvortex.state.elements import Elements
from jaxvortex.stepping.controls import StepControl

STEADY = 1e-4
"""The residual that counts as a root. Conservation is not exact on the nodes, so not every root is one to round-off."""
NEARBY, LONGEST_STEP = 0.5, 0.1
"""How far a node may move in all, and in one step, in the state's size. The period may change by the same shares."""
MOST_ITERATIONS = 40
DAMPING = 3e-3
"""Singular values below this are the error of the nodes, which must not drive the state along its family."""
NUDGE = 2e-3
LARGEST_FAMILY = 16
"""A bound on the number of ways in which a root can move and stay one: rigidly, in time, and by what is conserved."""


class Equilibrium(Module):
    """A state that moves rigidly, or one on a periodic orbit, as `equilibrium` returns it.

    Attributes:
        state: The state, with the nodes, links and capacity of the one given.
        period: The period of the orbit, or None.
        velocity, angular_velocity, residual: The frame and the mismatch that is left, as in `stability`.
    """

    state: Any
    period: Scalar | None
    velocity: Float[Array, "3"]
    angular_velocity: Float[Array, "3"]
    residual: Scalar

    def __repr__(self) -> str:
        return summary(self, "state", "period", "velocity", "angular_velocity", "residual")


def equilibrium(
    state: Elements, flow: Flow, *, period: ArrayLike | None = None, dt: ArrayLike | StepControl | None = None
) -> Equilibrium:
    """The nearest state that moves without changing its shape or, with a `period`, the nearest periodic orbit.

    Newton's method moves each node in the plane that is normal to its filament, by at most half the state's size. If
    it finds no root, it raises a `SimulationError`. The gradient is that of the root, and not of the iterations.

    Args:
        state, flow, dt: As for `stability`.
        period: A guess of the period, to within about a fifth. In a flow that changes in time it is the flow's own
            period, and stays as it is.
    """
    with jax.default_matmul_precision("highest"):
        survey = checked_survey(state, flow, period, dt)
        problem = survey.problem
        size = 12 * problem.unknowns**2 * state.dtype.itemsize
        require_memory(f"state has {problem.unknowns:,} unknowns", size, "Give fewer nodes")
        search = _searched(lax.stop_gradient(problem))
        root = raise_if(~search.has_root, _no_root, (search.residual, search.distance), search.root)
        root = _with_implicit_derivative(problem, root, search.damping) if inputs.is_traced(problem) else root
        found, found_period = _at_root(problem, root)
        timing = problem.timing and replaced(problem.timing, period=found_period)
        survey = survey_with(found, problem.flow, problem.chart.rows, timing)
        velocity, angular_velocity = framed(survey)[1:]
    warn_of_spacing(found, problem.flow)
    return Equilibrium(found, found_period, velocity, angular_velocity, survey.residual)


def _no_root(evidence: tuple[float, float]) -> SimulationError:
    residual, distance = evidence
    return SimulationError(
        f"equilibrium found no steady state or orbit nearby. It came to a residual of {residual:.2g}, where "
        f"{STEADY:g} is needed, and had moved by {distance:.2g} of the state's size or period. Give a closer guess or "
        "more nodes. For a state that changes its shape and comes back, give a period."
    )


class Search(NamedTuple):
    root: Float[Array, " unknowns_and_13"]
    """The displacement, and then the weights of the frame's freedoms and the change of the period."""
    damping: Scalar
    pull: Scalar
    back: Float[Array, " unknowns_and_13"]
    """The way along the family to its nearest root. A step goes the share `pull` of it."""
    residual: Scalar
    distance: Scalar
    has_root: Array
    iterations: Array


def _directions(problem: Problem) -> Float[Array, "unknowns_and_7 unknowns_and_13"]:
    """How the unknowns of the search change those of the problem."""
    has_period = problem.timing is not None and not problem.timing.is_forced
    blocks = jnp.eye(problem.unknowns), problem.freedoms, jnp.full((1, 1), has_period)
    return jax.scipy.linalg.block_diag(*(block.astype(problem.speed.dtype) for block in blocks))


def _linearised(problem: Problem, point: Array) -> tuple[Array, Array]:
    directions = _directions(problem)
    mismatch, rows = derivatives(problem, problem.start + directions @ point, directions.T)
    return mismatch, rows.T


class Inverse(NamedTuple):
    """Newton's matrix by its singular values σ, of which the share σ⁴/(σ⁴ + μ⁴) is inverted."""

    left: Float[Array, "unknowns unknowns"]
    sizes: Float[Array, " unknowns"]
    right: Float[Array, "unknowns unknowns_and_13"]
    units: Float[Array, " unknowns_and_13"]
    damping: Scalar

    @classmethod
    def of(cls, jacobian: Array, damping: Scalar) -> "Inverse":
        # A change of the frame or the period counts for little beside a displacement.
        units = jnp.pad(jnp.ones(len(jacobian), jacobian.dtype), (0, 13), constant_values=100)
        left, sizes, right = jnp.linalg.svd(jacobian * units[None], full_matrices=False)
        return cls(left, sizes, right, units, damping)

    @property
    def gains(self) -> Float[Array, " unknowns"]:
        return self.sizes**3 / (self.sizes**4 + self.damping**4)

    def onto_family(self, mismatch: Array) -> Array:
        return -self.units * (self.gains * (mismatch @ self.left) @ self.right)

    def along_family(self, point: Array) -> Array:
        """The way to the nearest root, if the family were flat."""
        displacement = point.at[-13:].set(0)
        return self.units * (self.gains * self.sizes * (self.right @ displacement) @ self.right - displacement)


@compiled
def _searched(problem: Problem) -> Search:
    dtype, n = problem.speed.dtype, problem.unknowns
    eps = float(jnp.finfo(dtype).eps)

    def reach(point: Array) -> Scalar:
        return jnp.maximum(problem.largest(point[:n]), jnp.abs(point[-1]))

    def iterate(last: Search) -> Search:
        mismatch, jacobian = _linearised(problem, last.root)
        residual, round_off = problem.residual(mismatch), 4 * eps * jnp.abs(jacobian).sum(axis=1).max()
        is_root = residual < jnp.maximum(STEADY, round_off)
        # μ falls with the residual. It passes its usual value only if the search stalls there, as on a very slow mode.
        least = jnp.where(is_root | (last.iterations < MOST_ITERATIONS // 2), DAMPING, 0) + round_off
        damping = jnp.minimum(last.damping, jnp.maximum(jnp.maximum(last.damping / 5, residual), least))
        inverse = Inverse.of(jacobian, damping)
        onto, back = inverse.onto_family(mismatch), inverse.along_family(last.root)
        # Along a curved family the way back overshoots. What is left of it tells by how much.
        left = ratio(back[:n] @ last.back[:n], last.back[:n] @ last.back[:n])
        pull = jnp.minimum(last.pull / (1 - jnp.clip(left, -2, 0.75)), 1)
        length = reach(step := onto + pull * back)
        is_done = is_root & ((length < eps**0.5 / 10) | (last.iterations + 1 == MOST_ITERATIONS))
        root = last.root + step * jnp.minimum(LONGEST_STEP / jnp.maximum(length, eps), 1)
        return Search(root, damping, pull, back, residual, reach(root), is_done, last.iterations + 1)

    def goes_on(last: Search) -> Array:
        return ~last.has_root & (last.distance < NEARBY) & (last.iterations < MOST_ITERATIONS)

    zeros, zero, one = jnp.zeros(n + 13, dtype), jnp.zeros((), dtype), jnp.ones((), dtype)
    return lax.while_loop(goes_on, iterate, Search(zeros, one, one, zeros, zero, zero, jnp.array(False), jnp.int32(0)))


@compiled
def _at_root(problem: Problem, root: Array) -> tuple[Elements, Scalar | None]:
    unknowns = problem.start + _directions(problem) @ root
    return problem.state(unknowns), problem.period(unknowns)


@compiled
def _with_implicit_derivative(problem: Problem, root: Array, damping: Scalar) -> Array:
    """The root, with the derivative that keeps it the nearest: by Lagrange's conditions for the least displacement.

    Those hold second derivatives, which count only along the family. There they are central differences of the first,
    since two reverse passes through a run would take many minutes to compile.
    """
    n, plain, dtype = problem.unknowns, lax.stop_gradient(problem), root.dtype
    jacobian, nearness = _linearised(plain, root)[1], jnp.pad(jnp.ones(n, dtype), (0, 13))
    is_idle = (jnp.abs(jacobian).max(axis=0) <= damping / 100) & (nearness == 0)
    anchors, inverse = jnp.diag(jnp.where(is_idle, 1, nearness)), Inverse.of(jacobian, damping)
    multipliers = -inverse.left @ (inverse.gains * (inverse.right @ (nearness * root)))
    slack = inverse.left * (damping**4 / (inverse.sizes**2 + damping**4))[None] @ inverse.left.T
    is_absent = is_idle | jnp.pad(~problem.chart.is_live, (0, 13))
    flattest = jnp.concatenate([jacobian, jnp.diag(is_absent.astype(dtype))])
    along = jnp.linalg.svd(flattest, full_matrices=False)[2][-LARGEST_FAMILY:]
    points = root[None] + NUDGE * jnp.concatenate([0 * along[:1], along, -along])

    def mismatches(problem: Problem, points: Array) -> Array:
        return jax.vmap(problem.mismatch)(problem.start[None] + points @ _directions(problem).T)

    def differences(rows: Array) -> Array:
        return along.T @ jnp.subtract(*jnp.split(rows[1:], 2)) / (2 * NUDGE)

    curvature = differences(jax.grad(lambda points: (mismatches(plain, points) @ multipliers).sum())(points))
    matrix = jnp.block([[anchors + curvature, jacobian.T], [jacobian, -slack]])
    found = mismatches(problem, points)
    conditions = jnp.concatenate([differences(found @ multipliers), found[0]])
    return with_derivative(root, -jnp.linalg.solve(matrix, conditions)[: len(root)])
