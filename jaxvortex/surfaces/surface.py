"""`Surface`, the closed triangle mesh around one or more bodies, and `sphere`."""

import itertools
from typing import Any, NoReturn, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, Scalar

from jaxvortex.base import inputs
from jaxvortex.base.buffer import rows_at
from jaxvortex.base.geometry import cross, dot, ratio, unit
from jaxvortex.base.inputs import Numbers
from jaxvortex.base.status import warn_caller
from jaxvortex.jax_tools import replaced
from jaxvortex.state.base import Backdrop, Drawable, Record, Steppable, Storable
from jaxvortex.state.elements import NO_VORTICITY, Compound
from jaxvortex.state.meshes import Mesh
from jaxvortex.state.vortons import Vortons
from jaxvortex.surfaces.measures import area_vectors, even_edge_length, place_text, side_ends, side_lengths
from jaxvortex.surfaces.remeshing import evenly_remeshed
from jaxvortex.surfaces.repair import oriented, repaired

MOST_FACES = 100_000
"""Each solve on a body goes through all pairs of its faces many times, which for so many takes minutes."""
COARSEST_ROUNDING = 0.003
"""A warning is given if the spacing of floats at the vertices exceeds this share of a typical face's length."""
VOLUME_TOLERANCE = 0.01
MOST_SUBDIVISIONS = 6


@Storable.savable
class Surface(Storable, Drawable):
    """A closed surface of triangles, around one body or several. It is a PyTree, with gradients in its vertices.

    A sound surface is kept as it is given. Otherwise vertices are welded, faces without area dropped, and faces turned
    outward. One that is open or not a manifold is refused. Under `jit`, only the faces can be checked. It is saved,
    exported and drawn like a state.

    Args:
        vertices: Shape (n, 3).
        faces: Shape (m, 3): for each triangle, the rows of its corners in `vertices`. At most 100,000.
    """

    vertices: Float[Array, "n 3"]
    faces: Int[Array, "m 3"]

    def __init__(self, vertices: Numbers, faces: Int[ArrayLike, "m 3"] | Numbers) -> None:
        inputs.require_unmasked("faces", faces)
        given: Any = faces if inputs.is_traced(faces) else np.asarray(faces)
        if given.ndim != 2 or given.shape[1] != 3 or given.dtype.kind not in "iu":
            raise ValueError(
                f"faces is {given.dtype} of shape {given.shape}. Give the integer rows of three corners for each "
                "triangle, as in shape (m, 3). Cut other polygons into triangles first."
            )
        require_few_faces(len(given))
        points = inputs.vectors("vertices", vertices, inputs.float_dtype(vertices))
        if inputs.is_traced(given):
            self.vertices, self.faces = points, given.astype(jnp.int32)
            return
        if (is_outside := (given < 0) | (given >= len(points))).any():
            raise ValueError(
                f"faces holds {given[is_outside][0]}, but vertices has the rows 0 to {len(points) - 1}. Count from 0."
            )
        if (known := inputs.values_of(points)) is None:
            self.vertices, self.faces = points, _outward(points, *oriented(given.astype(np.int32)))
            return
        warn_if_rounded(known, given)  # Before the repair, which may fail on what the rounding has left.
        kept, mended = repaired(known, given.astype(np.int32))
        with jax.ensure_compile_time_eval():
            self.vertices = points if len(kept) == len(points) else inputs.namespace(points).asarray(points)[kept]
            self.vertices, self.faces = inputs.on_device(self.vertices), inputs.on_device(mended.astype(np.int32))

    @property
    def corners(self) -> Float[Array, "m 3 3"]:
        """The corners of each face, counterclockwise as seen from the fluid."""
        return rows_at(self.vertices, self.faces)

    @property
    def centers(self) -> Float[Array, "m 3"]:
        return self.corners.mean(axis=1)

    @property
    def normals(self) -> Float[Array, "m 3"]:
        """Unit normals, which point into the fluid."""
        return unit(_area_vectors(self.corners))

    @property
    def areas(self) -> Float[Array, " m"]:
        return dot(_area_vectors(self.corners), self.normals)

    @property
    def volume(self) -> Scalar:
        return _cones(self.vertices, self.faces).sum()

    @property
    def bounds(self) -> Float[Array, "2 3"]:
        """The lowest and the highest x, y and z."""
        return jnp.stack([self.vertices.min(axis=0), self.vertices.max(axis=0)])

    def remeshed(self, edge_length: ArrayLike) -> "Surface":
        """This shape in nearly equilateral triangles with sides of about `edge_length`, as a `Body` needs.

        Edges that bend by more than 24° stay sharp, and corners stay in place. Faces are smaller in a hole that is
        narrower than `edge_length`. A warning is given if the volume changes by more than 1%. The work is done on the
        host, without gradients, and needs gpytoolbox, which the extra `jaxvortex[surfaces]` installs.
        """
        require_surface(self)
        inputs.require_untraced("remeshed", (self, edge_length), "Remesh first, and then move the result's vertices")
        length = float(inputs.scalar("edge_length", edge_length, "positive"))
        vertices, faces = np.asarray(self.vertices, float), np.asarray(self.faces)
        if length < (shortest := even_edge_length(vertices, faces, MOST_FACES)):
            raise ValueError(
                f"edge_length is {length:g}, which makes more than the limit of {MOST_FACES:,} faces. Give at least "
                f"{1.1 * shortest:.2g}, or {even_edge_length(vertices, faces, 4000):.2g} for about 4,000 faces."
            )
        even = evenly_remeshed(vertices, faces, length)
        if abs(change := _volume(*even) / _volume(vertices, faces) - 1) > VOLUME_TOLERANCE:
            message = f"remeshing with edge_length={length:g} changed the volume by {change:+.1%}. Give a shorter one."
            warn_caller(message)
        return Surface(even.vertices.astype(self.dtype), even.faces)

    def at_vertices(self, vectors: Float[Array, "m k"]) -> Float[Array, "n k"]:
        """The mean of a vector over the faces around each vertex, by their areas."""
        areas = ratio(self.areas, lax.stop_gradient(self.areas.max()))[:, None]
        rows = jnp.repeat(jnp.concatenate([vectors * areas, areas], axis=1), 3, axis=0)
        sums = jnp.zeros((len(self.vertices), rows.shape[1]), rows.dtype).at[self.faces.ravel()].add(rows)
        return ratio(sums[:, :-1], sums[:, -1:])

    @property
    def hat_gradients(self) -> Float[Array, "m 3 3"]:
        """In each face, the gradient of the linear function that is 1 at each corner and 0 at the other two."""
        corners = self.corners
        opposite = jnp.roll(corners, 1, axis=1) - jnp.roll(corners, -1, axis=1)
        return ratio(cross(self.normals[:, None], opposite), 2 * self.areas[:, None, None])

    @staticmethod
    def joined(surfaces: "tuple[Surface, ...]") -> "Surface":
        """What `jv.join` returns."""
        require_few_faces(sum(len(surface.faces) for surface in surfaces), "the joined surface")
        vertices = inputs.cast_floats([surface.vertices for surface in surfaces], inputs.float_dtype(surfaces))
        starts = np.cumsum([0, *map(len, vertices)]).tolist()
        with jax.ensure_compile_time_eval():
            faces = jnp.concatenate([surface.faces + start for surface, start in zip(surfaces, starts, strict=False)])
            return Surface(jnp.concatenate(vertices), faces)

    # Files and pictures

    @property
    def dtype(self) -> np.dtype:
        return self.vertices.dtype

    @property
    def elements(self) -> Vortons:
        """An empty buffer, since a surface holds no vorticity."""
        none, stack = Vortons.empty(self.dtype), self.vertices.shape[:-2]
        return jax.tree.map(lambda rows: jnp.broadcast_to(rows, stack + rows.shape), none) if stack else none

    def stored(self) -> dict[str, Any]:
        sizes = np.array([self.vertices.shape[-2], self.faces.shape[-2]], np.int32)
        return {"sizes": sizes, "vertices": self.vertices, "faces": self.faces}

    @classmethod
    def restored(cls, record: Record, stack: tuple[int, ...] = ()) -> Self:
        n, m = record.array("sizes", (2,), "i").tolist()
        if not 4 <= n <= m <= MOST_FACES:
            raise ValueError(f"its surface declares {n:,} vertices and {m:,} faces")
        vertices, faces = record.array("vertices", (*stack, n, 3), "f"), record.array("faces", (*stack, m, 3), "i")
        if ((faces < 0) | (faces >= n)).any():
            raise ValueError("its faces point outside its vertices")
        return cls.unchecked(vertices, faces.astype(np.int32))

    @classmethod
    def unchecked(cls, vertices: Any, faces: Any) -> Self:
        return replaced(object.__new__(cls), vertices=vertices, faces=faces)

    def mesh(self) -> Mesh:
        return Mesh(np.asarray(self.vertices), np.asarray(self.faces), {}, {})

    def backdrop(self) -> list[Backdrop]:
        ends = np.stack([self.faces, np.roll(self.faces, -1, axis=1)], axis=2).reshape(-1, 2)
        return [Backdrop(np.asarray(self.vertices)[ends[ends[:, 0] < ends[:, 1]]], lightness=0.55, width=0.3)]

    def __repr__(self) -> str:
        shapes = (getattr(rows, "shape", ("?", 3))[-2] for rows in (self.vertices, self.faces))
        return "Surface({} vertices, {} faces)".format(*shapes)

    # Released names that only a state has a use for

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError(NO_VORTICITY.format("Surface"))

    resize = velocity = require_runnable = _refuse
    motion, after_motion, upkeep = Steppable.motion, Steppable.after_motion, Steppable.upkeep
    pacemakers, loads, with_elements = Steppable.step_limiters, Compound.loads, Compound.with_elements
    buffers = property(lambda _: {})


def require_surface(surface: Any) -> None:
    inputs.require_instance("surface", surface, Surface, "jv.sphere() or jv.read_surface(path)")
    if surface.vertices.ndim != 2:
        raise ValueError(f"surface is a stack of shape {surface.vertices.shape[:-2]}. Use jax.vmap or .frame(i).")


def require_few_faces(count: int, name: str = "the surface") -> None:
    if count > MOST_FACES:
        raise ValueError(
            f"{name} has {count:,} faces, and the limit is {MOST_FACES:,}. Simplify it first: a few thousand are "
            "enough for most bodies."
        )


def warn_if_rounded(vertices: Any, faces: np.ndarray) -> None:
    """Far from the origin, as in map coordinates, floats are too coarse to hold small faces."""
    if (known := inputs.values_of(vertices)) is None or not len(faces):
        return
    corners = known[faces].astype(float)
    spacing = float(np.spacing(known.dtype.type(np.abs(corners).max())))
    if spacing > COARSEST_ROUNDING * (side := np.median(side_lengths(corners).max(axis=1))):
        fix = ', or call jax.config.update("jax_enable_x64", True) and give float64' * (known.dtype == np.float32)
        warn_caller(
            f"the surface lies near {place_text(corners.mean(axis=(0, 1)))}, where {known.dtype} numbers are "
            f"{spacing:.2g} apart, and its faces are about {side:.2g} long. Rounding has changed its shape. Move the "
            f"vertices to the origin before making the surface, by subtracting their mean in float64{fix}."
        )


def _volume(vertices: np.ndarray, faces: np.ndarray) -> float:
    corners = (vertices - vertices.mean(axis=0))[faces]
    return float((corners[:, 0] * area_vectors(corners)).sum() / 3)


def _area_vectors(corners: Array) -> Array:
    return cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]) / 2


def _cones(vertices: Array, faces: Any) -> Array:
    """The signed volume between each face and the vertices' mean."""
    corners = (vertices - vertices.mean(axis=0, keepdims=True))[faces]
    return dot(corners[:, 0], _area_vectors(corners)) / 3


def _outward(vertices: Array, faces: np.ndarray, body: np.ndarray) -> Array:
    volumes = jax.ops.segment_sum(_cones(vertices, faces), body, body.max() + 1)
    return jnp.where(volumes[body][:, None] < 0, faces[:, ::-1], faces)


def sphere(radius: ArrayLike = 1.0, subdivisions: int = 3, center: Numbers = (0, 0, 0)) -> Surface:
    """A sphere of 20 × 4^subdivisions nearly equal faces, from an icosahedron. Its vertices lie on the true sphere."""
    dtype, subdivisions = inputs.float_dtype(radius, center), inputs.whole_number("subdivisions", subdivisions, 0)
    if subdivisions > MOST_SUBDIVISIONS:
        raise ValueError(
            f"subdivisions is {subdivisions:,}, which makes at least {20 * 4 ** (MOST_SUBDIVISIONS + 1):,} faces, and "
            f"the limit is {MOST_FACES:,}. Give at most {MOST_SUBDIVISIONS}: 3 or 4 are enough for most uses."
        )
    radius, center = inputs.scalar("radius", radius, "positive", dtype), inputs.vector("center", center, dtype)
    points, faces = _icosahedron()
    for _ in range(subdivisions):
        points, faces = _subdivided(points, faces)
    with jax.ensure_compile_time_eval():
        xp = inputs.namespace(radius, center)
        vertices = xp.asarray(center)[None] + xp.asarray(radius) * points.astype(dtype)
        warn_if_rounded(vertices, faces)
        return Surface.unchecked(inputs.on_device(vertices), inputs.on_device(faces.astype(np.int32)))


def _icosahedron() -> tuple[np.ndarray, np.ndarray]:
    golden = (1 + 5**0.5) / 2
    points = np.array([np.roll([0, a, b], k) for k in range(3) for a in (-1, 1) for b in (-golden, golden)])
    triples = np.array(list(itertools.combinations(range(12), 3)))
    faces = triples[(np.linalg.norm(points[triples] - points[np.roll(triples, 1, axis=1)], axis=2) < 2.1).all(axis=1)]
    return points / np.hypot(1, golden), np.where(np.linalg.det(points[faces])[:, None] < 0, faces[:, ::-1], faces)


def _subdivided(points: np.ndarray, faces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    edges, middle = np.unique(side_ends(faces), axis=0, return_inverse=True)
    middle, new = len(points) + middle.reshape(-1, 3), points[edges].sum(axis=1)
    outer = np.stack([faces, middle, np.roll(middle, 1, axis=1)], axis=2).reshape(-1, 3)
    return np.concatenate([points, new / np.linalg.norm(new, axis=1, keepdims=True)]), np.concatenate([outer, middle])
