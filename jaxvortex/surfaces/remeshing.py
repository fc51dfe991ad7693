"""Even triangles for a surface, by gpytoolbox's remesher (Botsch & Kobbelt 2004), which keeps sharp edges."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxvortex.surfaces.measures import area_vectors, directions, edge_bends, fullness, place_text, side_lengths

SHARP = np.cos(np.radians(24))
"""An edge is kept if its faces' normals differ by more. So a polygon of 16 sides or more counts as a circle."""
POINTED = 1.0
"""A vertex is a tip, and is kept, if the angles around it fall short of a full turn by so many radians."""
FOLDED = np.cos(np.radians(150))
STRAY = 0.2
"""A face has left the given surface if its centre is further from that than this share of the edge length."""
ROUNDS = 10
MOST_HALVINGS, MOST_TRIES, MOST_FINE_FACES = 2, 5, 100_000
Face = tuple[int, int, int]
Change = tuple[set[Face], set[Face]]
"""The faces to remove, and those to add."""
SLIVER = 0.1
"""A face is a sliver if its height is below this share of its longest side."""
MOST_SWEEPS = 8


class Triangles(NamedTuple):
    vertices: np.ndarray
    faces: np.ndarray


class _Attempt(NamedTuple):
    mesh: Triangles
    folds: np.ndarray
    flaws: np.ndarray
    """The places of the folds, and of the faces that have left the given surface."""


def evenly_remeshed(vertices: np.ndarray, faces: np.ndarray, edge_length: float) -> Triangles:
    """The new vertices and faces. Around a hole or a gap that is narrower than `edge_length`, the faces are smaller."""
    middle = vertices.mean(axis=0)
    given = Triangles((vertices - middle) / edge_length, faces.astype(np.int32))
    mesh, folds, _ = _Remesher(given).graded(1.0, MOST_HALVINGS)
    if len(folds):
        raise ValueError(
            f"edge_length is {edge_length:g}, which is too long for a detail of the surface at "
            f"{place_text(folds[0] * edge_length + middle)}: the faces fold there. Give a shorter edge_length, or "
            "delete small holes and thin parts in the CAD program."
        )
    return Triangles(mesh.vertices * edge_length + middle, mesh.faces)


class _Remesher:
    def __init__(self, given: Triangles) -> None:
        self.given = given
        # A knife edge that the given surface has is no fold.
        ends, bends = edge_bends(*given)
        self.knife_edges = given.vertices[ends[bends < np.cos(np.radians(140))]]

    def graded(self, length: float, halvings: int) -> _Attempt:
        """A hole narrower than the edges shrinks and folds. In such places a finer mesh is made, and held in place."""
        from scipy.spatial import KDTree  # Slow to import.

        best = latest = self.uniform(self.given, length, np.zeros(0, int))
        if not len(best.flaws) or not halvings or 4 * len(best.mesh.faces) > MOST_FINE_FACES:
            return best
        fine = self.graded(length / 2, halvings - 1).mesh
        is_held = np.zeros(len(fine.vertices), bool)
        for _ in range(MOST_TRIES):
            is_held |= KDTree(latest.flaws).query(fine.vertices)[0] < 0.8 * length
            latest = self.uniform(fine, length, np.flatnonzero(is_held))
            best = min(best, latest, key=lambda attempt: (len(attempt.folds), len(attempt.flaws)))
            if not len(latest.flaws):
                break
        return best

    def uniform(self, start: Triangles, length: float, held: np.ndarray) -> _Attempt:
        try:
            from gpytoolbox import remesh_botsch, squared_distance
        except ImportError:
            raise ImportError("remeshed needs gpytoolbox. Install it by: pip install 'gpytoolbox>=0.3.8'") from None
        # Each round halves a long edge only once.
        rounds = ROUNDS + int(np.log2(1 + side_lengths(start.vertices[start.faces]).max() / length))
        vertices, faces = remesh_botsch(*start, rounds, length, feature=held, feature_edges=_kept_edges(start))
        faces = without_slivers(vertices, faces, 0.15 * length, limit := self.fold_limit(vertices, length))

        (ends, bends), centers = edge_bends(vertices, faces), vertices[faces].mean(axis=1)
        folds = vertices[ends[bends < limit[ends].max(axis=1)]].mean(axis=1)
        strays = centers[squared_distance(centers, *self.given, use_cpp=True)[0] > (STRAY * length) ** 2]
        used, faces = np.unique(faces, return_inverse=True)
        mesh = Triangles(vertices[used], faces.reshape(-1, 3).astype(np.int32))
        return _Attempt(mesh, folds, np.concatenate([folds, strays]))

    def fold_limit(self, points: np.ndarray, length: float) -> np.ndarray:
        """For each point, the cosine between two normals below which an edge from that point is a fold."""
        limit = np.full(len(points), FOLDED)
        for start, end in self.knife_edges:
            along = np.clip((points - start) @ (end - start) / ((end - start) @ (end - start)), 0, 1)
            limit[np.linalg.norm(points - start - along[:, None] * (end - start), axis=1) < 0.01 * length] = -2
        return limit


def _kept_edges(mesh: Triangles) -> np.ndarray:
    """The sharp edges, and one more at each corner or tip: the remesher moves a vertex that has none or two."""
    vertices, faces = mesh
    ends, bends = edge_bends(*mesh)
    sharp, smooth = ends[bends < SHARP], ends[bends >= SHARP]
    meeting, pull = np.bincount(sharp.ravel(), minlength=len(vertices)), np.zeros_like(vertices)
    np.add.at(pull, sharp, directions(vertices[sharp[:, ::-1]] - vertices[sharp]))
    is_corner = (meeting == 2) & ((pull**2).sum(axis=1) > 2 - 2 * np.cos(POINTED))

    ahead = directions(np.roll(vertices[faces], -1, axis=1) - vertices[faces])
    angles = np.arccos(np.clip(-(ahead * np.roll(ahead, 1, axis=1)).sum(axis=2), -1, 1))
    is_tip = (meeting == 0) & (np.bincount(faces.ravel(), angles.ravel(), len(vertices)) < 2 * np.pi - POINTED)

    smooth = smooth[np.argsort(np.linalg.norm(vertices[smooth[:, 0]] - vertices[smooth[:, 1]], axis=1))]
    owners, shortest = np.unique(smooth.ravel(), return_index=True)
    return np.concatenate([sharp, smooth[np.unique(shortest[(is_corner | is_tip)[owners]] // 2)]])


def without_slivers(vertices: np.ndarray, faces: np.ndarray, shift: float, fold_limit: np.ndarray) -> np.ndarray:
    """Flip or collapse a side of each sliver and each folded face, wherever that improves the faces around it.

    Args:
        shift: How far a change may move the surface.
        fold_limit: For each vertex, the cosine between two faces' normals below which an edge from it is a fold.
    """
    ends, bends = edge_bends(vertices, faces)
    folds, slivers = ends[bends < fold_limit[ends].max(axis=1)], faces[fullness(vertices[faces]) < SLIVER]
    if not (suspects := {*folds.ravel().tolist(), *slivers.ravel().tolist()}):
        return faces
    mesh = _EditableMesh(vertices, faces, fold_limit)
    for _ in range(MOST_SWEEPS):
        nearby = sorted({face for vertex in suspects for face in mesh.faces_at[vertex]})
        if not (changed := [face for face in nearby if mesh.improve(face, shift)]):
            break
        suspects.update(*changed)
    return np.array(sorted(mesh.faces))


def _face(*corners: int) -> Face:
    """The face with its lowest vertex first, so that equal faces compare equal."""
    a, b, c = corners
    return min((a, b, c), (b, c, a), (c, a, b))


def _sides(face: Face) -> tuple[tuple[int, int], ...]:
    a, b, c = face
    return (a, b), (b, c), (c, a)


class _EditableMesh:
    def __init__(self, vertices: np.ndarray, faces: np.ndarray, fold_limit: np.ndarray) -> None:
        self.vertices, self.fold_limit = vertices, fold_limit
        self.faces: set[Face] = set()
        self.face_along: dict[tuple[int, int], Face] = {}
        self.faces_at: list[set[Face]] = [set() for _ in vertices]
        self.shapes: dict[Face, tuple[np.ndarray, float]] = {}  # The normal and the fullness.
        self.apply(set(), {_face(*face) for face in faces.tolist()})

    def apply(self, removed: set[Face], added: set[Face]) -> None:
        self.faces -= removed
        self.faces |= added
        for face in removed:
            for side in _sides(face):
                del self.face_along[side]
                self.faces_at[side[0]].remove(face)
        for face in added:
            for side in _sides(face):
                self.face_along[side] = face
                self.faces_at[side[0]].add(face)
        if new := [face for face in added if face not in self.shapes]:
            corners = self.vertices[np.array(new)]
            shapes = zip(directions(area_vectors(corners)), fullness(corners).tolist(), strict=True)
            self.shapes.update(zip(new, shapes, strict=True))

    def fault(self, face: Face) -> float:
        """A penalty that is zero for a sound face. It grows as the face flattens, and with each fold."""
        (normal, height), limit = self.shapes[face], self.fold_limit
        folds = sum(normal @ self.shapes[self.face_along[b, a]][0] < max(limit[a], limit[b]) for a, b in _sides(face))
        return folds + math.log(SLIVER / min(max(height, 1e-9), SLIVER))

    def improve(self, face: Face, shift: float) -> bool:
        if face not in self.faces or not self.fault(face):
            return False
        options = [(self.gain(*change), change) for change in self.changes(face) if self.moves_little(*change, shift)]
        gain, change = max(options, key=lambda option: option[0], default=(0, (set(), set())))
        if gain > 0.05:
            self.apply(*change)
        return gain > 0.05

    def changes(self, face: Face) -> Iterator[Change]:
        """The flips and collapses of the face's sides that leave the surface a manifold."""
        for a, b in _sides(face):
            other = self.face_along[b, a]
            c, d = sum(face) - a - b, sum(other) - a - b
            if c != d and (c, d) not in self.face_along:
                yield {face, other}, {_face(a, d, c), _face(b, c, d)}
            near_a, near_b = ({v for each in self.faces_at[end] for v in each} for end in (a, b))
            if len(near_a & near_b) == 4 and len(near_a | near_b) > 4:
                for lost, kept in ((a, b), (b, a)):
                    staying = self.faces_at[lost] - {face, other}
                    yield set(self.faces_at[lost]), {_face(*(kept if v == lost else v for v in f)) for f in staying}

    def moves_little(self, removed: set[Face], added: set[Face], shift: float) -> bool:
        """Whether the volume between the old faces and the new ones, over the new area, is at most `shift`."""
        old, new = (self.vertices[np.array(list(faces))] for faces in (removed, added))
        shared = set.intersection(*map(set, added))
        swept = np.abs(np.linalg.det(old - self.vertices[min(shared)])).sum()
        return swept <= shift * np.linalg.norm(np.cross(new[:, 1] - new[:, 0], new[:, 2] - new[:, 0]), axis=1).sum()

    def gain(self, removed: set[Face], added: set[Face]) -> float:
        beside = {self.face_along[b, a] for face in removed for a, b in _sides(face)} - removed
        before = sum(map(self.fault, removed | beside))
        self.apply(removed, added)
        after = sum(map(self.fault, added | beside))
        self.apply(added, removed)
        return before - after
