"""The faces that a surface file lists, and cutting them into triangles that neither overlap nor leave their polygon."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxvortex.io.text import TextError

MOST_CORNERS = 1000
"""The search through all ways to cut a polygon takes time in proportion to the cube of its corners."""
_FLAT = 1e-7
"""A triangle has no area if twice its area is below this share of the sum of its squared sides."""
_FOLD = 1e13
"""The cost of a triangle that faces the wrong way, which is above that of any number of flat ones."""
_BRIDGING = 1.02
"""A cut with this many times the least possible area does not follow its polygon."""
_HALVES = [[0, 1, 2], [2, 3, 0]]
"""The cut of a convex quad. Its first row is that of a triangle."""

Cost = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""Gives the cost of each triangle from the two sides that leave its first corner."""


class Polygons(NamedTuple):
    vertices: np.ndarray
    corners: np.ndarray
    """The rows of `vertices` around each polygon, one polygon after another."""
    sizes: np.ndarray
    """The number of corners of each polygon."""

    @classmethod
    def of(cls, vertices: np.ndarray, blocks: list[np.ndarray]) -> "Polygons":
        """Collect polygons from arrays that have one polygon in each row."""
        corners = np.concatenate([np.zeros(0, int), *(block.ravel().astype(int) for block in blocks)])
        sizes = np.array([block.shape[1] for block in blocks], int)
        return cls(vertices, corners, np.repeat(sizes, [len(block) for block in blocks]))


def triangulated(polygons: Polygons) -> np.ndarray:
    """The corners of n − 2 triangles for each polygon of n corners, which keep all of the polygon's edges."""
    vertices, corners, sizes = polygons
    counts = np.maximum(sizes - 2, 0)
    starts, first_triangles = np.cumsum(sizes) - sizes, np.cumsum(counts) - counts
    triangles = np.zeros((counts.sum(), 3), int)
    for size in np.unique(sizes[sizes > 2]).tolist():
        rows = corners[starts[sizes == size, None] + np.arange(size)]
        cuts = np.tile(np.resize(_HALVES, (size - 2, 3)), (len(rows), 1, 1))
        (hard,) = np.nonzero(~_halves_agree(vertices[rows]) if size == 4 else np.full(len(rows), size > 4))
        for start in range(0, len(hard), step := 1 + 2**19 // size**2):
            cuts[hard[start : start + step]] = _cuts(vertices[rows[hard[start : start + step]]])
        places = first_triangles[sizes == size, None] + np.arange(size - 2)
        triangles[places] = np.take_along_axis(rows[:, None], cuts, axis=2)
    # A checkpoint holds a body's faces in their order, which for a file of quads has all the first halves first.
    return np.concatenate([triangles[::2], triangles[1::2]]) if (sizes == 4).all() else triangles


def _halves_agree(quads: np.ndarray) -> np.ndarray:
    """Whether the two triangles beside the diagonal from the first corner have areas, and face the same way."""
    left, diagonal, right = np.moveaxis(quads[:, 1:] - quads[:, :1], 1, 0)
    first, second = np.cross(left, diagonal), np.cross(diagonal, right)
    areas = np.linalg.norm([first, second], axis=2)
    return ((first * second).sum(axis=1) > areas.prod(axis=0) / 2) & (areas.min(axis=0) > 1e-3 * areas.max(axis=0))


def _cuts(points: np.ndarray) -> list[np.ndarray]:
    """Cut polygons of one size. Each triangle is given by the places of its corners in the polygon."""
    local = _in_own_frames(points)
    cuts = {k: cut for k, flat in enumerate(local[..., :2]) if len(flat) > 24 and (cut := _delaunay(flat)) is not None}
    if rest := [k for k in range(len(points)) if k not in cuts]:
        if points.shape[1] > MOST_CORNERS:
            raise _uncuttable(points[rest[0]], f"is concave and has over {MOST_CORNERS:,} corners")
        for k, cost, cut in zip(rest, *_cheapest(local[rest], _shape_cost), strict=True):
            cuts[k] = cut if cost < _FOLD else _least_area(points[k], local[k])
    return [_following_bends(local[k], cuts[k]) for k in range(len(points))]


def _in_own_frames(points: np.ndarray) -> np.ndarray:
    """Scale each polygon to unit size, and turn it so that it runs counterclockwise as seen from above z."""
    centred = points - points.mean(axis=1, keepdims=True)
    centred /= np.maximum(np.abs(centred).max(axis=(1, 2), keepdims=True), np.finfo(float).tiny)
    normal = np.cross(centred, np.roll(centred, -1, axis=1)).sum(axis=1)
    normal[np.linalg.norm(normal, axis=1) < 1e-100] = 0, 0, 1
    along = np.cross(normal, np.eye(3)[np.abs(normal).argmin(axis=1)])
    axes = np.stack([along, np.cross(normal, along), normal], axis=2)
    return centred @ (axes / np.linalg.norm(axes, axis=1, keepdims=True))


def _twice_area_and_squares(u: np.ndarray, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Twice the signed area as seen from above z, and the sum of the squared sides."""
    squares = 2 * (np.einsum("...i,...i", u, u - v) + np.einsum("...i,...i", v, v))
    return u[..., 0] * v[..., 1] - u[..., 1] * v[..., 0], squares + 1e-200


def _shape_cost(u: np.ndarray, v: np.ndarray) -> np.ndarray:
    """Least for even triangles. If none faces the wrong way, together they cover a flat polygon exactly once."""
    area, squares = _twice_area_and_squares(u, v)
    return np.where(area < -_FLAT * squares, _FOLD, squares / np.maximum(area, _FLAT * squares))


def _area_cost(u: np.ndarray, v: np.ndarray) -> np.ndarray:
    area, squares = np.linalg.norm(np.cross(u, v), axis=-1), _twice_area_and_squares(u, v)[1]
    return area + (area <= _FLAT * squares)  # A triangle without area would cost nothing.


def _cheapest(points: np.ndarray, cost: Cost) -> tuple[np.ndarray, list[np.ndarray]]:
    """The least total cost of each polygon's triangles, and those triangles, by dynamic programming.

    The part of a polygon from corner i to corner j is a triangle (i, k, j) and the parts from i to k and from k to j.
    """
    count, n, _ = points.shape
    total, apex = np.zeros((count, n, n)), np.zeros((count, n, n), int)
    for span in range(2, n):
        i = np.arange(n - span)[:, None]
        k, j = i + np.arange(1, span), i + span
        options = total[:, i, k] + total[:, k, j] + cost(points[:, k] - points[:, i], points[:, j] - points[:, i])
        total[:, i, j], apex[:, i, j] = options.min(axis=2)[..., None], i + 1 + options.argmin(axis=2)[..., None]
    return total[:, 0, -1], [_followed(table) for table in apex]


def _followed(apex: np.ndarray) -> np.ndarray:
    triangles, parts = [], [(0, len(apex) - 1)]
    while parts:
        i, j = parts.pop()
        if j > i + 1:
            triangles.append((i, k := apex[i, j], j))
            parts += [(i, k), (k, j)]
    return np.array(triangles)


def _delaunay(flat: np.ndarray) -> np.ndarray | None:
    """A short cut for large polygons: the Delaunay triangles inside, if they have all of the polygon's edges."""
    from scipy.spatial import Delaunay, QhullError  # Slow to import.

    try:
        triangles = np.sort(Delaunay(flat).simplices, axis=1)
    except QhullError:
        return None
    area, squares = _twice_area_and_squares(*(flat[triangles[:, k]] - flat[triangles[:, 0]] for k in (1, 2)))
    inside = triangles[area > 100 * _FLAT * squares]
    edges = {(a, b) for i, k, j in inside.tolist() for a, b in ((i, k), (k, j), (j, i))}
    outline = {(a, (a + 1) % len(flat)) for a in range(len(flat))}
    return inside if {(a, b) for a, b in edges if (b, a) not in edges} == outline else None


def _normals(points: np.ndarray, cut: np.ndarray) -> np.ndarray:
    """The normal of each triangle, with twice its area for a length."""
    return np.cross(*(points[cut[:, k]] - points[cut[:, 0]] for k in (1, 2)))


def _following_bends(local: np.ndarray, cut: np.ndarray) -> np.ndarray:
    """A cut made in one view may bridge the bends of a polygon that is not flat. If so, take the cut of least area."""
    normals = _normals(local, cut)
    area = np.linalg.norm(normals, axis=1).sum()
    if area <= _BRIDGING * normals[:, 2].sum() or len(local) > MOST_CORNERS:
        return cut
    (smallest,) = _cheapest(local[None], _area_cost)[1]
    return smallest if area > _BRIDGING * np.linalg.norm(_normals(local, smallest), axis=1).sum() else cut


def _least_area(points: np.ndarray, local: np.ndarray) -> np.ndarray:
    """Cut a polygon whose outline crosses itself as seen along its normal. One that is bent may still be sound."""
    _, width, thickness = np.linalg.svd(local, compute_uv=False)
    (cut,) = _cheapest(local[None], _area_cost)[1]
    normals = _normals(local, cut)
    overlap = np.linalg.norm(normals, axis=1).sum() - normals[:, 2].sum()
    # Rounded coordinates can make a sharp trailing edge cross itself by a hair.
    if thickness < 0.01 * width and overlap > 1e-3 * normals[:, 2].sum() + _FLAT:
        raise _uncuttable(points, "crosses itself")
    return cut


def _uncuttable(points: np.ndarray, reason: str) -> TextError:
    place = ", ".join(f"{x:.6g}" for x in points[0] + 0.0)
    return TextError(None, f"has a polygon, from ({place}), that {reason}. Mend it, or export the body in triangles.")
