"""`stability`: the growth rates and the modes of a steady state or of a periodic orbit."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float, Scalar

from jaxvortex.base import inputs
from jaxvortex.base.geometry import ratio
from jaxvortex.base.status import warn_caller
from jaxvortex.flow.flow import Flow
from jaxvortex.jax_tools import Module, compiled, replaced, require_memory
from jaxvortex.linearisation.arguments import checked_survey, warn_of_spacing, when_known
from jaxvortex.linearisation.charts import Chart
from jaxvortex.linearisation.problems import Problem, refusing_derivatives
from jaxvortex.linearisation.spectrum import Eigenpairs, all_eigenpairs
from jaxvortex.linearisation.surveys import framed
from jaxvortex.state.elements import Elements
from jaxvortex.stepping.controls import StepControl

UNSTEADY = 0.01
"""The residual above which `stability` warns. Growth rates err by about that share of the speed over the size."""
STEPPING_NOISE = 1e-4
"""The growth that the steps through an orbit may give a neutral mode."""
FEW_UNKNOWNS = 256
"""Up to here a matrix costs less than a search."""


class Stability(Module):
    """The linear stability of a state, as `stability` returns it.

    Attributes:
        eigenvalues: The complex growth rates, with the largest real part first, and the slowest first among equals.
            A mode grows as exp(eigenvalue × time) in the frame. With a period they are Floquet's exponents, whose
            imaginary parts are known only up to multiples of 2π/period.
        velocity, angular_velocity: The frame in which the state is steady, or its orbit closes: the velocity at the
            state's `centroid`, and the rotation about that point.
        residual: How far from steady the state is in that frame: the greatest speed at which its shape changes, as a
            share of its typical speed. With a period it is the gap in the orbit, as a share of the size or, if that
            is less, of the way travelled.
    """

    eigenvalues: Complex[Array, " modes"]
    velocity: Float[Array, "3"]
    angular_velocity: Float[Array, "3"]
    residual: Scalar
    _chart: Chart = eqx.field(repr=False)
    _modes: Float[Array, "modes rows freedoms"] = eqx.field(repr=False)

    def perturbed(self, k: ArrayLike, amplitude: ArrayLike) -> Any:
        """The state, displaced by the mode of `eigenvalues[k]` so that no node moves further than `amplitude`.

        The two modes of a complex pair are the same wave, a quarter of its period apart. For vortons a change of a
        strength by some share of the mean strength counts as a displacement by that share of the state's size.
        """
        if self.eigenvalues.ndim > 1:
            raise ValueError("this is a stack of results. Use jax.vmap to perturb each.")
        count = len(self.eigenvalues)
        if not inputs.is_traced(k) and inputs.whole_number("k", k, -count) >= count:
            raise IndexError(f"k is {k}, but there are {count} modes. Give a smaller k, or a larger count.")
        return _perturbed(self, jnp.asarray(k), inputs.scalar("amplitude", amplitude, dtype=self._modes.dtype))

    def __repr__(self) -> str:
        return summary(self, "eigenvalues", "velocity", "angular_velocity", "residual")


def summary(result: Any, *names: str) -> str:
    """A result with the values of some fields, if it is one result and they are known."""
    if inputs.is_traced(result) or not eqx.is_array(result.residual) or result.residual.ndim:
        return eqx.tree_pformat(result)

    def text(value: Any) -> str:
        if not eqx.is_array(value):
            return repr(value)
        options: Any = {"precision": 5, "suppress_small": True, "separator": ", ", "threshold": 4, "edgeitems": 2}
        return np.array2string(np.asarray(value), **options) if value.ndim else f"{value:.6g}"

    return f"{type(result).__name__}({', '.join(f'{name}={text(getattr(result, name))}' for name in names)})"


@compiled
def _perturbed(result: Stability, k: Array, amplitude: Scalar) -> Any:
    scale = refusing_derivatives(result.eigenvalues.real)[0] * amplitude / result._chart.size
    return result._chart.displaced(scale * result._modes.at[k].get(mode="fill", fill_value=np.nan))


def stability(
    state: Elements,
    flow: Flow,
    *,
    period: ArrayLike | None = None,
    dt: ArrayLike | StepControl | None = None,
    count: int | None = None,
) -> Stability:
    """The growth rates and the modes of small displacements, in the frame in which the state is steady.

    The frame may move and turn as far as the flow has that symmetry. The sliding of nodes along a filament is left
    out, so each node has two modes. A displacement that only moves the whole state rigidly, or along its orbit, has
    the rate 0. A state that is too far from steady, or too coarse, gives a `ResolutionWarning`.

    A simple eigenvalue has a gradient by the state and the flow. So does a multiple one, if the change keeps the
    symmetry that makes it multiple.

    Args:
        state: Closed or periodic filaments, or `Vortons`. `equilibrium` finds one that is steady.
        flow: The physics. Sums are direct, unless a `Periodic` box has all its images.
        period: The time after which the state has its shape again, even if like filaments have changed places. The
            eigenvalues are then Floquet's exponents, by the derivative of a run.
        dt: The longest step of that run, or a step control. By default the steps suit the orbit and its fastest wave.
        count: The number of leading modes to find, by Arnoldi's method and without a matrix. By default all are found.
    """
    count = None if count is None else inputs.whole_number("count", count, 1)
    with jax.default_matmul_precision("highest"):
        survey = checked_survey(state, flow, period, dt)
        problem, velocity, angular_velocity = framed(survey)
        if survey.is_material is not None:
            problem = replaced(problem, chart=replaced(problem.chart, is_material=survey.is_material))
        found, fastest = None, inputs.values_of(survey.fastest * problem.time, float)
        if count is not None and problem.unknowns > max(FEW_UNKNOWNS, 8 * count) and fastest is not None:
            from jaxvortex.linearisation.arnoldi import leading_eigenpairs  # SciPy's part is slow to import.

            found = leading_eigenpairs(problem, count, float(fastest))
        if found is None:
            size = 16 * problem.unknowns**2 * state.dtype.itemsize
            require_memory(f"state has {problem.unknowns:,} modes", size, "Give a small count, outside jit and vmap")
            found = all_eigenpairs(problem)
        eigenvalues, modes, doubts = _ordered(problem, found, count)
    warn_of_spacing(state, problem.flow)
    when_known(partial(_warn, period is not None), survey.residual, problem.time, eigenvalues[0].real, *doubts)
    return Stability(eigenvalues, velocity, angular_velocity, survey.residual, problem.chart, modes)


@compiled
def _ordered(problem: Problem, found: Eigenpairs, count: int | None) -> tuple[Array, Array, tuple[Scalar, ...]]:
    """The leading rates in the user's units, their real modes, the round-off, and the first mode's wavelength."""
    values, is_mode = found.values, found.values.real != -jnp.inf
    values = jnp.where(is_mode, values, 0)
    if problem.timing is not None:
        periods = (problem.timing.period / problem.time).astype(values.dtype)
        multipliers = 1 + values * periods
        is_mode &= multipliers != 0
        values = jnp.log(jnp.where(is_mode, multipliers, 1)) / periods
    noise = found.noise + 256 * float(jnp.finfo(values.dtype).eps) * jnp.abs(values)
    noise += 0 if problem.timing is None else STEPPING_NOISE
    growth = values.real - lax.stop_gradient(jnp.where(jnp.abs(values.real) <= noise, values.real, 0))
    rates = lax.complex(jnp.where(is_mode, growth / problem.time, -jnp.inf), values.imag / problem.time)
    plain = lax.stop_gradient(rates)
    order = jnp.lexsort((jnp.abs(plain.imag), -plain.real))  # A stable sort, so each pair stays together.
    order = order[: problem.unknowns - problem.chart.sliding * problem.chart.rows][:count]

    vectors = found.vectors.T[order]
    vectors *= jnp.exp(-0.5j * jnp.angle((vectors**2).sum(axis=1, keepdims=True)).astype(vectors.dtype))
    modes = jnp.where(found.values.imag[order, None] < 0, vectors.imag, vectors.real)
    modes = ratio(modes, jax.vmap(problem.largest)(modes)[:, None]).reshape(-1, *problem.chart.shape)
    return rates[order], modes, lax.stop_gradient((found.noise, *problem.chart.wavelength(modes[0])))


def _warn(
    has_period: bool, residual: float, time: float, growth: float, noise: float, segments: float, radii: float
) -> None:
    if noise > UNSTEADY:
        warn_caller(
            f"round-off hides growth rates of up to {noise / time:.2g}, as the shortest waves are so fast. Use fewer "
            "nodes, or float64 by jax.config.update('jax_enable_x64', True)."
        )
    elif not residual <= UNSTEADY:
        problem = "does not come back to its shape after this period" if has_period else "is not steady in any frame"
        warn_caller(
            f"the state {problem}, so its eigenvalues may mean nothing. The residual is {residual:.2g}, and should be "
            f"below {UNSTEADY}. Start from jv.equilibrium{'' if has_period else ', or give the period of an orbit'}."
        )
    elif growth * time > UNSTEADY and segments < 4:
        warn_caller(
            f"the fastest mode is a wave of only {segments:.2g} segments, so its growth may belong to the "
            "discretisation. See whether it stays with more nodes."
        )
    elif growth * time > UNSTEADY and radii < 10:
        warn_caller(
            f"the fastest mode is a wave of only {radii:.2g} core radii, for which one filament does not stand for a "
            "real core. Its growth belongs to the model. Read the longer waves that follow it, or resolve the core."
        )
