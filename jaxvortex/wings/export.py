"""Wings and their wake in files and pictures."""

from typing import Any

import numpy as np

from jaxvortex.base.status import warn_caller
from jaxvortex.state.base import FIRST_OBSERVATION, Backdrop, Record
from jaxvortex.state.meshes import Mesh, live_rows
from jaxvortex.state.vortons import Vortons
from jaxvortex.wings.panels import PLACES, Panels, TrailingEdge
from jaxvortex.wings.polars.airfoils import Airfoils
from jaxvortex.wings.polars.tables import Tables
from jaxvortex.wings.poses import Poses
from jaxvortex.wings.rotors import Hubs
from jaxvortex.wings.wake import VortexLattice, Wake

ON_WING, IN_WAKE, VORTON = range(3)
"""The values of the cell field `part`."""


def restored_parts(record: Record) -> dict[str, Any]:
    kinds: dict[str, Any] = {"vortons": Vortons, "wake": Wake, "panels": Panels}
    parts = {name: record.part(name).buffer(kind) for name, kind in kinds.items()}
    wake, panels, stack = parts["wake"], parts["panels"], parts["vortons"].count.shape
    width, sheets, motions, makes_vortons, moves = record.array("sizes", (5,), "i").tolist()
    if {wake.count.shape, panels.count.shape} != {stack} or (panels.count != panels.capacity).any():
        raise ValueError("its wings, its wake and its vortons are of unlike shape")
    if not 0 < sheets < width <= wake.capacity // 2 or wake.capacity % width or (wake.count % width).any():
        raise ValueError(f"its wake of {wake.capacity} slots declares lines of {width} nodes, in {sheets} sheets")
    ring: Any = record.array("edge", (*stack, width), "i").astype(np.int32)
    if ring.min(initial=0) < -1 or ring.max(initial=0) >= panels.capacity or ((ring < 0).sum(axis=-1) != sheets).any():
        raise ValueError("its trailing edge points outside its panels")
    has_polars = "airfoils" in record
    cores: Any = record.array("cores", (*stack, width), "f") if "cores" in record else None
    poses: Any = [record.array(name, (*stack, motions, 3, 4), "f") for name in ("placement", "rate")]
    return (
        parts
        | {name: record.array(name, stack, "f") for name in ("time", "core_radius", "reach")}
        | {"row_time": record.array("row_time", stack, "f") if "row_time" in record else np.zeros(stack, wake.dtype)}
        | {
            "poses": Poses(*poses),
            "solved_placement": poses[0],
            "edge": TrailingEdge(ring, sheets, cores),
            "airfoils": Airfoils.restored(record.part("airfoils"), stack, panels.capacity) if has_polars else None,
            "hubs": Hubs.restored(record.part("hubs"), stack) if "hubs" in record else None,
            "makes_vortons": bool(makes_vortons),
            "motions": None if moves else (None,) * motions,
        }
    )


def excused_from_old_checkpoint(own: Any, saved: Any, settings: dict[str, str]) -> tuple[str, ...]:
    """The settings to pass over when the flight `own` resumes from `saved`, which an older release wrote.

    Those releases had one core for all wings, laid a blade's strips along its leading edge, and cut the tables of
    a polar to the shortest. Release 2a260c3 also did not list `rows`, averaged no sections and joined no wings.
    """
    if saved.wake.capacity != own.wake.capacity or saved.panels.capacity != own.panels.capacity:
        return ()
    excused = ["state.edge.core"] + ["rows"] * ("rows" not in settings)
    excused += ["state.core_radius"] * bool(np.ptp(np.asarray(own.edge.core if own.edge.core is not None else 1)))
    excused += [FIRST_OBSERVATION] * (own.airfoils is not None)
    if own.airfoils is not None and saved.airfoils is not None:
        excused += _excused_tables(own.airfoils.tables, saved.airfoils.tables)
    was, now = live_rows(saved.panels), live_rows(own.panels)
    moved = max(np.abs(was[name] - now[name]).max() for name in PLACES) / now["chord"].max()
    side = np.sign((was["normal"] * now["normal"]).sum(axis=1, keepdims=True))  # The normals faced either side.
    change = max(moved, np.abs(was["normal"] * side - now["normal"]).max())
    if change > (0.1 if own.hubs is None and own.airfoils is None else 0.5):
        return tuple(excused)
    if change <= 64 * np.finfo(own.dtype).eps * (1 + np.abs(now["point"]).max() / now["chord"].max()):
        return *excused, "state.panels.normal"
    warn_caller(
        f"the checkpoint is from an older release, and its panels differ from these by up to {change:.1g} of a chord "
        "or a radian. The run goes on with the checkpoint's panels. If the wings or their motion have changed, give "
        "another checkpoint."
    )
    shapes = "state.panels.", "state.wake.position", "state.core_radius", "state.airfoils.share"
    return *excused, *shapes, "the place of the wings", "their wind", FIRST_OBSERVATION


def _excused_tables(own: Tables, saved: Tables) -> list[str]:
    """Tables that were cut to the shortest have other angles than today's, at the same Reynolds numbers."""
    is_recut = own.needs_reynolds and (own.covered is not None or not np.array_equal(own.angle, saved.angle))
    if is_recut:
        warn_caller(
            "the checkpoint is from an older release, which cut the tables of a polar to the shortest. The run goes on "
            "with the checkpoint's polars. If the polars have changed, give another checkpoint."
        )
    return [f"state.airfoils.tables.{name}" for name in ("angle", "coefficients", "covered")] * is_recut


def lattice_mesh(lattice: VortexLattice, vortons: Vortons) -> Mesh:
    """A vertex for each vorton, and a quadrilateral for each ring of the wings and then of the wake."""
    rings, wake, ring = live_rows(lattice.panels), live_rows(lattice.wake), np.asarray(lattice.edge.ring)
    loose = live_rows(vortons)
    corners = np.stack([rings[name] for name in ("front_left", "rear_left", "rear_right", "front_right")], axis=1)
    edge = np.where(ring[:, None] < 0, rings["rear_right"][np.roll(ring, 1)], rings["rear_left"][ring])
    nodes = np.concatenate([corners.reshape(-1, 3), edge, wake["position"]])
    (first,) = np.nonzero(np.resize(ring >= 0, len(wake["position"])))  # Each ring's front left node.
    bound = np.arange(4 * len(corners)).reshape(-1, 4)
    free = bound.size + first[:, None] + np.array([[0, len(ring), len(ring) + 1, 1]])

    shed = np.concatenate([rings["circulation"][ring], wake["circulation"]])[first]
    count = len(loose["position"])
    cell_fields = {
        "circulation": np.concatenate([np.zeros(count, shed.dtype), rings["circulation"], shed]),
        "part": np.repeat(np.array([VORTON, ON_WING, IN_WAKE], np.uint8), [count, len(bound), len(free)]),
    }
    points = np.concatenate([nodes, loose.pop("position")])
    padded = {name: np.pad(rows, [(len(nodes), 0), (0, 0)][: rows.ndim]) for name, rows in loose.items()}
    return Mesh(points, np.concatenate([bound, free]), padded, cell_fields, len(nodes) + np.arange(count))


def rings_of(mesh: Mesh, part: int) -> tuple[np.ndarray, np.ndarray]:
    """The corners and the circulations of the rings on the wings, or in the wake."""
    parts, circulation = (mesh.cell_fields[name][-len(mesh.cells) :] for name in ("part", "circulation"))
    return mesh.points[mesh.cells[parts == part]], circulation[parts == part]


def lattice_backdrop(mesh: Mesh) -> list[Backdrop]:
    def sides(part: int) -> np.ndarray:
        corners, _ = rings_of(mesh, part)
        return np.stack([corners, np.roll(corners, -1, axis=1)], axis=2).reshape(-1, 2, 3)

    return [Backdrop(sides(IN_WAKE), lightness=0.7, width=0.3), Backdrop(sides(ON_WING), lightness=0.1, width=0.6)]
