"""`flat_plate` and `boundary_layer`: from a user's parameters to a state and a flow."""

from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxvortex.base import inputs
from jaxvortex.base.geometry import norm, ratio
from jaxvortex.base.inputs import Numbers
from jaxvortex.bodies.body import Body
from jaxvortex.boundary_layers.hull import Hull, SurfaceTiles
from jaxvortex.boundary_layers.layer import BoundaryLayer, SurfaceLayer, checked_flow
from jaxvortex.boundary_layers.plate import Plate
from jaxvortex.boundary_layers.tiles import PROFILES, Tiles
from jaxvortex.flow.cores import Chorin
from jaxvortex.flow.domains import Domain, Wall
from jaxvortex.flow.flow import Flow
from jaxvortex.jax_tools import require_memory
from jaxvortex.operators.pruning import RemoveCorners
from jaxvortex.state.elements import require_state
from jaxvortex.state.segments import Segments
from jaxvortex.summation import Cells, Direct, Summation
from jaxvortex.surfaces.repair import oriented
from jaxvortex.surfaces.surface import Surface, require_surface


def flat_plate(
    size: Numbers,
    freestream: Numbers,
    viscosity: ArrayLike,
    *,
    mesh: int | tuple[int, int],
    levels: int,
    loop_strength: ArrayLike,
    tile_width: ArrayLike | None = None,
    thickness: ArrayLike | None = None,
    subdivisions: int = 4,
    tile_profile: Literal["trapezoid", "tent"] = "trapezoid",
    max_length: ArrayLike | None = None,
    corner_angle: ArrayLike = np.pi / 4,
    reconnect_distance: ArrayLike | None = None,
    min_loop_length: ArrayLike | None = None,
    wake: ArrayLike | None = None,
    loops: Segments | None = None,
    summation: Summation = Direct(),
    capacity: int = 16384,
    tile_capacity: int = 32768,
) -> tuple[BoundaryLayer, Flow]:
    """A plate without slip in a stream that starts at t = 0: the state and the flow to give to `simulate`.

    Each step covers the plate with loops that cancel the slip (Summers 1991). They cross a thin layer as clusters of
    tiles, by the Prandtl equations and a random walk, and above it become inviscid filaments. Run it with
    `dt=CFL()` and a `key`. Below, h is the tile width and L the plate's longer side.

    Args:
        size: Its side, or its sides along x and y. It lies in the plane z = 0, with a corner at the origin.
        freestream: (x, y), or (x, y, 0).
        viscosity: Kinematic.
        mesh: The number of cells along each side, or along x and y.
        levels: The number of level curves of the slip's potential. The slip ripples between curves that are more
            than a tile width apart, so give two or three for each cell that the stream crosses.
        loop_strength: The circulation of every loop. Each tile changes the velocity by loop_strength / h, which sets
            the noise; the number of tiles goes as 1 / loop_strength.
        tile_width: At most, and by default, the shorter side of a cell. The loops' core radius is h/π.
        thickness: Of the layer. The default, 5 √(viscosity · L / |freestream|), holds a laminar layer whole, so few
            loops leave it. A thinner layer sheds many more, but loops do not diffuse.
        subdivisions: The slip is sampled on a mesh that is so many times finer.
        tile_profile: How a tile fades along its length. "tent" is the paper's, which leaves some slip at any mesh.
        max_length: For `Split`; by default h.
        corner_angle: For `RemoveCorners`.
        reconnect_distance: For `Reconnect`; by default the core radius.
        min_loop_length: For `RemoveSmallLoops`; by default h.
        wake: A loop is dropped once all of it is this far beyond the plate; by default L/2. It may be infinite.
        loops: Segments that are above the plate from the start.
        summation: For the loops, as in `Flow`.
        capacity, tile_capacity: The room for segments and for tiles.
    """
    dtype = inputs.float_dtype(size, freestream, viscosity, loop_strength, None if loops is None else loops.base)
    flow = _flow(Wall(), _in_space(freestream), summation)
    inputs.require_choice("tile_profile", tile_profile, PROFILES)
    with jax.ensure_compile_time_eval():  # Known values stay known under jit, for the checks.
        sides, cells = _sides(size, dtype), _cells(mesh)
        xp = jnp if inputs.is_traced(sides) else np
        narrowest, longest = (xp.asarray(sides) / xp.array(cells, dtype)).min(), xp.asarray(sides).max()
        lengths = thickness, max_length, reconnect_distance, min_loop_length, longest / 2 if wake is None else wake
        width = narrowest if tile_width is None else tile_width
        shared = _lining(sides, flow, viscosity, loop_strength, levels, corner_angle, width, *lengths)
        _require_narrow(shared["tile_width"], narrowest)
        parts = inputs.whole_number("subdivisions", subdivisions, 1)
        plate = Plate(**shared, mesh=cells, subdivisions=parts, tile_profile=tile_profile)
    request = f"mesh is {mesh!r}, with {levels:,} levels and {subdivisions:,} subdivisions"
    room = cells[0] * cells[1] * (64 * plate.levels + 16 * plate.subdivisions**2) * dtype.itemsize
    require_memory(request, room, "Give a coarser one")
    layer = BoundaryLayer(_loops(loops, capacity, dtype), _tiles(Tiles, tile_capacity, dtype), plate)
    return layer, checked_flow(layer, flow)


def boundary_layer(
    surface: Surface,
    freestream: Numbers,
    viscosity: ArrayLike,
    *,
    levels: int,
    loop_strength: ArrayLike,
    tile_width: ArrayLike | None = None,
    thickness: ArrayLike | None = None,
    max_length: ArrayLike | None = None,
    corner_angle: ArrayLike = np.pi / 4,
    reconnect_distance: ArrayLike | None = None,
    min_loop_length: ArrayLike | None = None,
    wake: ArrayLike | None = None,
    loops: Segments | None = None,
    summation: Summation = Direct(),
    capacity: int = 16384,
    tile_capacity: int = 65536,
) -> tuple[BoundaryLayer, Flow]:
    """A body without slip in a stream that starts at t = 0, by the method of `flat_plate`: the state and the flow.

    The faces take the place of the plate's cells, and L is the longest side of the body's bounds. A surface with a
    hole through it, such as a torus, is refused. The arguments are those of `flat_plate`, but for these:

    Args:
        freestream: (x, y, z).
        tile_width: By default the longest edge, and at least half of that.
        wake: A loop is dropped once all of it is this far beyond the body's bounds; by default 2L.
    """
    require_surface(surface)
    dtype = inputs.float_dtype(surface, freestream, viscosity, loop_strength, None if loops is None else loops.base)
    _require_no_handle(surface := inputs.cast_floats(surface, dtype))
    flow = _flow(Body(surface), freestream, summation)
    with jax.ensure_compile_time_eval():
        sides, corners = surface.bounds[1] - surface.bounds[0], surface.corners
        longest = norm(corners - jnp.roll(corners, 1, axis=1)).max()
        lengths = thickness, max_length, reconnect_distance, min_loop_length, 2 * sides.max() if wake is None else wake
        width = longest if tile_width is None else tile_width
        hull = Hull(
            **_lining(sides, flow, viscosity, loop_strength, levels, corner_angle, width, *lengths), surface=surface
        )
        if not inputs.is_traced((hull.tile_width, longest)) and hull.tile_width < longest / 2:
            raise ValueError(
                f"tile_width is {hull.tile_width:g}, so tiles would fall between the points where the slip is read. "
                f"Give at least {longest / 2:.3g}, half the longest edge, or a surface of smaller faces."
            )
    room = 128 * len(surface.faces) * hull.levels * dtype.itemsize
    require_memory(f"levels is {levels:,}, on {len(surface.faces):,} faces", room, "Give fewer")
    layer = SurfaceLayer(_loops(loops, capacity, dtype), _tiles(SurfaceTiles, tile_capacity, dtype), hull)
    return layer, checked_flow(layer, flow)


def _flow(domain: Domain, freestream: Any, summation: Summation) -> Flow:
    if isinstance(summation, Cells):
        raise ValueError("summation is Cells, but the loops have no cut-off. Give jv.Direct() or jv.Tree().")
    return Flow(Chorin(), domain=domain, freestream=freestream, summation=summation)


def _lining(
    size: Array, flow: Flow, viscosity: Any, loop_strength: Any, levels: int, corner_angle: Any, *lengths: Any
) -> dict[str, Any]:
    """The fields of a `Lining`."""
    (tile_width, thickness, max_length, reconnect_distance, min_loop_length, wake), dtype = lengths, size.dtype

    def positive(name: str, value: Any, default: Any = None, *, infinite: bool = False) -> Array:
        return inputs.scalar(name, default if value is None else value, "positive", dtype, infinite=infinite)

    width, diffusivity = positive("tile_width", tile_width), positive("viscosity", viscosity)
    if thickness is None:
        thickness = _default_thickness(diffusivity, size, flow.freestream.astype(dtype))
    shortest = width if min_loop_length is None else min_loop_length
    return {
        "size": size,
        "viscosity": diffusivity,
        "loop_strength": positive("loop_strength", loop_strength),
        "tile_width": width,
        "thickness": positive("thickness", thickness),
        "wake": positive("wake", wake, infinite=True),
        "max_length": positive("max_length", max_length, width, infinite=True),
        "corner_angle": RemoveCorners(corner_angle).angle.astype(dtype),
        "reconnect_distance": positive("reconnect_distance", reconnect_distance, width / np.pi),
        "min_loop_length": inputs.scalar("min_loop_length", shortest, "non-negative", dtype),
        "levels": inputs.whole_number("levels", levels, 1),
    }


def _loops(loops: Segments | None, capacity: int, dtype: np.dtype) -> Segments:
    if loops is None:
        loops = Segments(np.zeros((0, 3), dtype), np.zeros((0, 3), dtype), 0.0, 0.0)
    inputs.require_instance("loops", loops, Segments, "jv.segment_ring(...)")
    require_state(loops, "loops")
    return inputs.cast_floats(loops, dtype).resize(capacity)


def _tiles(kind: type[Tiles], capacity: int, dtype: np.dtype) -> Any:
    capacity = inputs.whole_number("tile_capacity", capacity, 1)
    require_memory(f"tile_capacity is {capacity:,}", 16 * capacity * dtype.itemsize, "Give a smaller one")
    return kind.empty(capacity, dtype)


def _require_no_handle(surface: Surface) -> None:
    """Raise if Euler's formula finds a hole through the surface. Faces that are traced are taken for one body."""
    bodies = 1 if inputs.is_traced(surface.faces) else oriented(np.asarray(surface.faces))[1].max() + 1
    if len(surface.vertices) - len(surface.faces) // 2 < 2 * bodies:
        raise ValueError(
            "surface has a hole through it, as a torus does, so the slip's potential may not be single-valued. "
            "Use jv.NoSlip for it, or jv.Body if the flow may slip."
        )


def _in_space(freestream: Any) -> Any:
    given = inputs.numbers("freestream", freestream, None)
    inputs.require_shape("freestream", given, [(2,), (3,)], "its x and y components, as in (1, 0)")
    return (freestream[0], freestream[1], 0) if len(given) == 2 else freestream


def _sides(size: Numbers, dtype: np.dtype) -> Array:
    sides = inputs.numbers("size", size, dtype, "positive")
    return jnp.broadcast_to(inputs.require_shape("size", sides, [(), (2,)], "one side, or the two along x and y"), (2,))


def _cells(mesh: Any) -> tuple[int, int]:
    if np.shape(mesh) not in ((), (2,)):
        raise ValueError(f"mesh is {mesh!r}. Give the number of cells along each side, as in 8 or (16, 8).")
    along_x, along_y = mesh if np.shape(mesh) else (mesh, mesh)
    return inputs.whole_number("mesh", along_x, 1), inputs.whole_number("mesh", along_y, 1)


def _require_narrow(width: Array, narrowest: Array) -> None:
    if not inputs.is_traced((width, narrowest)) and width > narrowest * (1 + 4 * float(jnp.finfo(width.dtype).eps)):
        raise ValueError(
            f"tile_width is {width:g}, which is wider than a cell of the mesh. "
            f"Give at most {narrowest:g}, or a coarser mesh."
        )


def _default_thickness(viscosity: Array, sides: Array, freestream: Array) -> Array:
    speed = norm(freestream)
    if not inputs.is_traced(speed) and speed == 0:
        raise ValueError(
            "thickness has no default without a free stream. Give several times √(viscosity × the time of the run)."
        )
    return 5 * jnp.sqrt(viscosity * ratio(sides.max(), speed))
