"""Which rigid motions the flow allows, and which of those a state needs in order to be at rest.

A twist is a frame's velocity and angular velocity as six numbers, in the units of the state. Each function takes the
effects of the six unit twists, as the columns of a matrix whose sums over rows are means over the elements.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Scalar

from jaxvortex.base.geometry import ratio

Effects = Float[Array, "unknowns 6"]
TRANSLATIONS, ROTATIONS = slice(0, 3), slice(3, 6)
PLAIN_EFFECT, LEAST_EFFECT = 0.05, 1e-4
"""A twist with less than the first effect nearly slides the state along itself. One below the second does so wholly."""


def symmetries(
    defects: Effects, effects: Effects, stream: Float[Array, "3"], limit: Scalar
) -> tuple[Float[Array, "6 6"], Float[Array, "3 3"]]:
    """The twists that leave the equations of motion as they are, and the projection on the translations among them.

    A twist's defect is the change that it makes in the rates, beyond turning them with the state. So a wall, a body, a
    period and a background need no rule of their own. Columns that are no symmetry are zero.
    """
    twists = jnp.eye(6, dtype=defects.dtype)
    left, sizes, right = _singular(defects[:, TRANSLATIONS])
    translations = right.T * (is_free := _as(sizes <= limit, sizes))[None]
    carrying = translations @ translations.T
    # A stream that only carries the state along does not turn with it.
    turned = jnp.cross(twists[:3, :3], (carrying @ stream)[None]).T
    of_rotations = defects[:, ROTATIONS] + effects[:, TRANSLATIONS] @ turned
    shift = -right.T @ (ratio(1 - is_free, sizes)[:, None] * (left.T @ of_rotations))  # For an axis off the pivot.
    _, sizes, right = _singular(of_rotations + defects[:, TRANSLATIONS] @ shift)
    rotations = (twists[:, ROTATIONS] + twists[:, TRANSLATIONS] @ shift) @ (right.T * _as(sizes <= limit, sizes)[None])
    return jnp.concatenate([twists[:, TRANSLATIONS] @ translations, rotations], axis=1), carrying


def needed(effects: Effects, mismatch: Float[Array, " unknowns"], allowed: Float[Array, "6 6"]) -> Float[Array, "6 12"]:
    """The allowed twists that the fit may use, with orthonormal effects, among columns of zeros.

    A helix moves along its axis just as it turns about it, so translations come first. A twist that nearly slides the
    state along itself would fit any noise, so it must account for most of the mismatch that is left.
    """
    round_off = 100 * float(jnp.finfo(effects.dtype).eps) * jnp.linalg.norm(mismatch)

    def choose(carry: tuple[Array, Array], is_doubtful: Array) -> tuple[tuple[Array, Array], Array]:
        twists, mismatch = carry
        left, sizes, right = _singular(effects @ twists[:, :3])
        explains = jnp.abs(left.T @ mismatch) > jnp.maximum(jnp.linalg.norm(mismatch) / 2**0.5, round_off)
        is_kept = _as((sizes > PLAIN_EFFECT) | (is_doubtful & explains & (sizes > LEAST_EFFECT)), sizes)
        left, chosen = left * is_kept[None], twists[:, :3] @ right.T * ratio(is_kept, sizes)[None]
        twists -= chosen @ (left.T @ effects @ twists)
        return (jnp.roll(twists, 3, axis=1), mismatch - left @ (left.T @ mismatch)), chosen

    stages = lax.scan(choose, (allowed, mismatch), jnp.array([False, False, True, True]))[1]
    return lax.optimization_barrier(jnp.hstack(stages))  # XLA fails to fuse this into a product on an A100.


def least_squares(columns: Float[Array, "unknowns m"], targets: Array) -> Array:
    """The best weights for columns of which each is zero, or nearly of unit length and orthogonal to the others."""
    gram = columns.T @ columns
    return jnp.linalg.solve(gram + jnp.diag(_as(jnp.diag(gram) == 0, gram)), columns.T @ targets)


def _singular(columns: Float[Array, "unknowns 3"]) -> tuple[Array, Array, Array]:
    """All three singular values and their vectors, even for the two unknowns of a single node."""
    left, sizes, right = jnp.linalg.svd(jnp.pad(columns, ((0, 1), (0, 0))), full_matrices=False)
    return left[:-1], sizes, right


def _as(mask: Array, like: Array) -> Array:
    return mask.astype(like.dtype)
