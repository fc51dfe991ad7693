"""Statistics of stretched filaments (Chorin 1982).

A segment of length l and stretch s is taken to have the cross-section 1/s, in units of the initial one, whatever its
core radius.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Scalar

from jaxvortex.base import inputs
from jaxvortex.base.geometry import norm, ratio
from jaxvortex.base.inputs import Numbers
from jaxvortex.diagnostics.sampling import Moments, moments
from jaxvortex.jax_tools import compiled
from jaxvortex.state.elements import Elements, require_state
from jaxvortex.state.segments import Segments, require_segments
from jaxvortex.state.tears import of_untorn, untorn
from jaxvortex.summation import sqrt_or_zero

WITH_STRETCH = "jv.filament(...), since vortons record no stretch"


class VorticityNorms(NamedTuple):
    l1: Scalar
    l2: Scalar


@of_untorn
def vorticity_norms(segments: Segments) -> VorticityNorms:
    """∫|ω| dV = Σ |Γ| l, and (∫|ω|² dV)^½ = (Σ Γ² s l)^½."""
    require_segments(segments, WITH_STRETCH)
    l1 = (jnp.abs(segments.circulation) * segments.length).sum()
    return VorticityNorms(l1, sqrt_or_zero(_squared_vorticity(segments).sum()))


@of_untorn
def material_volume(segments: Segments) -> Scalar:
    """Σ l/s, the volume that the vorticity fills. Stretching and splitting leave it unchanged."""
    require_segments(segments, WITH_STRETCH)
    return ratio(segments.length, segments.stretch).sum()


@of_untorn
def stretch_moments(segments: Segments) -> Moments:
    """The moments of ln s, with each segment counted once."""
    require_segments(segments, WITH_STRETCH)
    counted = segments.stretch > 0
    return moments(jnp.log(jnp.where(counted, segments.stretch, 1)), where=counted)


@of_untorn
def entrainment_radius(state: Elements) -> Scalar:
    """The mean distance of the bases, or of the vortons, from the vertical line through their mean position."""
    require_state(state)
    horizontal, count = state.masked(state.coordinates.points[0].at[:, 2].set(0)), state.count.astype(state.dtype)
    return ratio(state.masked(norm(horizontal - ratio(horizontal.sum(axis=0, keepdims=True), count))).sum(), count)


def hausdorff_sums(segments: Segments, dimensions: Numbers, epsilon: ArrayLike = 0.1) -> Float[Array, "*dimensions"]:
    """S(D) = Σ l s^((1 − D)/2) over the ε-support: the least volume that holds 1 − ε of ∫|ω|² dV.

    The support is the segments of the greatest |ω| = |Γ| s, and the one at its edge counts in part. As a vortex
    stretches, S(D) grows for D below the dimension of the support, and falls for D above it.
    """
    require_segments(segments, WITH_STRETCH)
    tried = inputs.numbers("dimensions", dimensions, segments.dtype)
    left_out = inputs.scalar("epsilon", epsilon, "non-negative", segments.dtype)
    if not inputs.is_traced(epsilon) and np.asarray(epsilon) >= 1:
        raise ValueError(f"epsilon is {epsilon}, which leaves no support. Give a share below 1, such as 0.1.")
    return _hausdorff_sums(untorn(segments), tried, left_out)


@compiled
def _hausdorff_sums(segments: Segments, dimensions: Array, left_out: Scalar) -> Array:
    exponent, order = (1 - dimensions) / 2, jnp.argsort(-jnp.abs(segments.circulation) * segments.stretch)
    length, stretch, held = segments.length[order], segments.stretch[order], _squared_vorticity(segments)[order]
    share = jnp.clip(ratio((1 - left_out) * held.sum() - (jnp.cumsum(held) - held), held), 0, 1)
    weight, logarithm = (share * length)[None], jnp.log(jnp.where(stretch > 0, stretch, 1))[None]
    return (weight * jnp.exp(logarithm * exponent.reshape(-1, 1))).sum(axis=1).reshape(exponent.shape)


def hausdorff_dimension(dimensions: Numbers, sums: Numbers) -> float:
    """The D at which S(D) neither grows nor falls, or NaN if the `dimensions`, in rising order, do not enclose it.

    `sums` has one row of `hausdorff_sums` for each of several successive steps. The trend for each D is the
    least-squares slope of ln S(D) over the rows. This works on the host, after a run.
    """
    tried, table = np.asarray(dimensions, float), np.asarray(sums, float)
    if table.ndim != 2 or table.shape[1:] != tried.shape or min(table.shape) < 2 or not (table > 0).all():
        raise ValueError(f"sums has shape {table.shape}. Give positive sums for two or more steps and each dimension.")
    trend = np.polyfit(np.arange(len(table)), np.log(table), 1)[0]
    (turns,) = np.nonzero((trend[:-1] > 0) & (trend[1:] <= 0))
    if not len(turns):
        return float("nan")
    i = turns[0]
    return float(tried[i] + (tried[i + 1] - tried[i]) * trend[i] / (trend[i] - trend[i + 1]))


def _squared_vorticity(segments: Segments) -> Array:
    return segments.circulation**2 * segments.stretch * segments.length
