"""A state as points, cells and the fields on them, without its padding."""

from typing import NamedTuple

import numpy as np

from jaxvortex.base.buffer import Buffer

Fields = dict[str, np.ndarray]


class Mesh(NamedTuple):
    points: np.ndarray
    cells: np.ndarray
    """For each cell the rows of its points: one for a vertex, two for a line, and more for a polygon."""
    point_fields: Fields
    cell_fields: Fields
    lone_points: np.ndarray | None = None
    """The rows of further points that are vertices. These come first in the cell fields."""

    def with_vertices(self, points: np.ndarray, flag: str) -> "Mesh":
        """The mesh with more vertices, which the point field `flag` marks. Their other fields are 0, or -1 if whole."""
        rows = len(self.points) + np.arange(len(points))

        def padded(fields: Fields, place: int) -> Fields:
            def blank(field: np.ndarray) -> np.ndarray:
                return np.full((len(points), *field.shape[1:]), -(field.dtype.kind == "i"), field.dtype)

            return {name: np.concatenate([old[:place], blank(old), old[place:]]) for name, old in fields.items()}

        is_new = np.arange(len(self.points) + len(points)) >= len(self.points)
        mesh = self._replace(
            points=np.concatenate([self.points, points]),
            point_fields=padded(self.point_fields, len(self.points)) | {flag: is_new.astype(np.uint8)},
        )
        if self.cells.shape[1] == 1:
            cells = np.concatenate([self.cells, rows[:, None]])
            return mesh._replace(cells=cells, cell_fields=padded(self.cell_fields, len(self.cells)))
        lone = rows[:0] if self.lone_points is None else self.lone_points
        return mesh._replace(lone_points=np.concatenate([lone, rows]), cell_fields=padded(self.cell_fields, len(lone)))


def live_rows(buffer: Buffer) -> Fields:
    return {name: buffer.live(array) for name, array in buffer.rows().items()}


def segment_mesh(rows: Fields) -> Mesh:
    """Lines for the fields of `Segments`. Linked segments share a node, so a viewer sees a connected filament."""
    fields = dict(rows)
    base, top, following = fields.pop("base"), fields.pop("top"), fields["next"]
    # A link through a periodic box leads to the far side, and a line drawn there would cross the whole box.
    is_shared = (following >= 0) & (top == base[following]).all(axis=1)
    ends = np.where(is_shared, following, len(base) + np.cumsum(~is_shared) - 1)
    length, rest_length = np.linalg.norm(top - base, axis=1), fields["rest_length"]
    fields["length"] = length
    fields["stretch"] = np.divide(length, rest_length, out=np.ones_like(length), where=rest_length != 0)
    fields["strength"] = fields["circulation"][:, None] * (top - base)
    return Mesh(np.concatenate([base, top[~is_shared]]), np.stack([np.arange(len(base)), ends], axis=1), {}, fields)
