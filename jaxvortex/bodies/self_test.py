"""A body's test of its own surface mesh, by three things that must vanish in a steady, uniform stream.

The pressures on the faces add up to no force, by d'Alembert's paradox, which shows folds and narrow gaps. But they do
so on any symmetric mesh, however poor. So the flow through the faces' centres is tested too, which shows parts thinner
than their faces. Lastly the sources and the slip must give the same impulse, which shows slivers and coarse faces.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxvortex.base import inputs
from jaxvortex.base.demands import Summed
from jaxvortex.base.geometry import dot, norm
from jaxvortex.base.status import warn_caller
from jaxvortex.jax_tools import compiled
from jaxvortex.summation import Direct
from jaxvortex.surfaces.measures import even_edge_length, place_text
from jaxvortex.surfaces.panels import Frame
from jaxvortex.surfaces.proximity import is_inside
from jaxvortex.surfaces.surface import Surface

STREAMS = np.array([[2, 3, 6], [3, -6, 2], [6, 2, -3]]) / 7
"""Three unit streams at right angles, none along an axis or a diagonal."""
STREAMS_ALONG_WALL = np.array([[4, 3, 0], [-3, 4, 0]]) / 5
SOUND_FORCE, HOPELESS_FORCE = 0.25, 3.0
"""In units of ½ρU² times the surface's area. Sharp edges leave up to 0.17 on even faces, which `loads` is free of."""
SOUND_LEAK, HOPELESS_LEAK = 0.2, 1.0
"""The root mean square of the normal velocity, over U. The ripple of a sound mesh is 0.02 to 0.13."""
SOUND_MISMATCH = 0.2
"""The relative difference of the two impulses: below 0.05 on a remeshed part, and 0.3 to 0.4 on the slivers of CAD
programs. The added mass, from which the loads follow, has a fifth to a half of this error."""
NARROWEST_GAP = 0.01
"""A face touches another part if no fluid lies this share of its height above it."""


class Errors(NamedTuple):
    """Each has one entry for each stream."""

    force: Array
    leak: Array
    mismatch: Array
    worst_face: Array
    """The face on which the sources' own velocity and the potential's gradient disagree most, weighted by area."""


def require_sound(body: Any) -> None:
    """Warn, or raise if the flow is nonsense. Under `jit` and `vmap` the shape is unknown, and nothing is tested."""
    if inputs.is_traced(body) and inputs.is_traced(body := lax.stop_gradient(body)):
        return
    vertices, faces = np.asarray(body.surface.vertices, float), np.asarray(body.surface.faces)
    # Without a stored inverse each solve is slow, so one stream must do.
    streams = (STREAMS_ALONG_WALL if body.has_wall else STREAMS)[: 1 if body._influence.inverse is None else 3]
    errors = _errors(body, streams.astype(body.surface.dtype))
    forces, leaks, mismatches, worst_faces = map(np.asarray, errors)
    excess = np.stack([forces / SOUND_FORCE, leaks / SOUND_LEAK, mismatches / SOUND_MISMATCH])
    if (excess <= 1).all():
        _warn_of_contact(body.surface, vertices[faces].mean(axis=1))
        return
    remedy = (
        f"Make even triangles by surface.remeshed(edge_length), where {even_edge_length(vertices, faces, 5000):.2g} "
        "gives about 5,000. Edges must be no longer than a few times the width of any thin part or gap. Unite bodies "
        "that touch in a mesh editor, or move them apart."
    )
    if not np.isfinite(excess).all():
        raise ValueError(f"the flow around the surface cannot be solved, as happens where faces coincide. {remedy}")
    place = place_text(vertices[faces[worst_faces[excess.max(axis=0).argmax()]]].mean(axis=0))
    finding = (
        f"In a steady stream U, its pressures add up to a force of {forces.max():.2f} × ½ρU² × its area, fluid crosses "
        f"its faces at {leaks.max():.2f} U, and two estimates of its added mass differ by {mismatches.max():.0%}. All "
        f"three should be near zero. The error is largest at {place}. {remedy}"
    )
    if forces.max() > HOPELESS_FORCE or leaks.max() > HOPELESS_LEAK:
        raise ValueError(f"the surface's faces cannot resolve the flow around it. {finding}")
    warn_caller(f"the surface's faces are too coarse or uneven, so pressures and loads will be wrong. {finding}")


def _warn_of_contact(surface: Surface, centers: np.ndarray) -> None:
    """Parts that meet on matching faces, or overlap by less than a face, pass the tests in a stream."""
    if (rows := np.flatnonzero(_is_covered(surface))).size:
        warn_caller(
            f"the surface touches or cuts itself on {rows.size:,} faces, the first at {place_text(centers[rows[0]])}, "
            "so the pressure there will be wrong. Unite bodies that touch in a mesh editor, or move them apart. If "
            "remeshed has closed a small hole there, give it a shorter edge_length."
        )


@compiled
def _is_covered(surface: Surface) -> Array:
    """For each face, whether a body holds a point just above its centre, or a point near one of its corners."""
    centers, height = surface.centers[:, None], 1 / norm(surface.hat_gradients).max(axis=1)
    above = centers + NARROWEST_GAP * (height[:, None] * surface.normals)[:, None]
    probes = jnp.concatenate([above, 0.9 * surface.corners + 0.1 * centers], axis=1).reshape(-1, 3)
    return is_inside(surface, probes, jnp.ones(len(probes), bool)).reshape(-1, 4).any(axis=1)


@compiled
def _errors(body: Any, streams: Array) -> Errors:
    surface = body.surface
    shares, arms = surface.areas / surface.areas.sum(), Frame.of(surface)(surface.centers)

    def in_stream(stream: Array) -> Errors:
        def outer(points: Array) -> Array:
            return jnp.broadcast_to(stream, points.shape)

        sources = body.reaction(lambda points: Summed(outer(points), ()), Direct())
        slip, velocity = sources.slip(), sources.velocity(outer(surface.centers), surface.centers, None)
        force = ((shares * dot(slip, slip))[:, None] * surface.normals).sum(axis=0)
        force = force[:2] if body.has_wall else force  # The ground does attract a body.
        leak = jnp.sqrt((shares * dot(velocity, surface.normals) ** 2).sum())
        # Seen from afar the body is a dipole, whether it is made of its sources or of a vortex sheet with its slip.
        of_sources = ((shares * sources.density)[:, None] * arms).sum(axis=0)
        of_sheet = (shares[:, None] * jnp.cross(arms, jnp.cross(surface.normals, slip))).sum(axis=0) / 2
        mismatch = jnp.linalg.norm(of_sources - of_sheet) / jnp.linalg.norm(of_sheet)
        worst_face = lax.argmax(shares * dot(velocity - slip, velocity - slip), 0, jnp.int32)
        return Errors(jnp.linalg.norm(force), leak, mismatch, worst_face)

    return lax.map(in_stream, streams)
