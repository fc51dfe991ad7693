"""`flat_plate`: from a user's parameters to a state and a flow."""

from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxvortex.flow.cores import Chorin
from jaxvortex.flow.domains import Wall
from jaxvortex.flow.flow import Flow
from jaxvortex.operators.pruning import RemoveCorners
from jaxvortex.state import inputs
from jaxvortex.state.elements import require_state
from jaxvortex.state.geometry import norm, ratio
from jaxvortex.state.inputs import Numbers
from jaxvortex.state.segments import Segments
from jaxvortex.summation import Cells, Direct, Summation
from jaxvortex.summation.memory import require_memory
from jaxvortex.wall.layer import BoundaryLayer, checked_flow
from jaxvortex.wall.plate import Plate
from jaxvortex.wall.tiles import PROFILES, Tiles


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
    if isinstance(summation, Cells):
        raise ValueError("summation is Cells, but the loops have no cut-off. Give jv.Direct() or jv.Tree().")
    flow = Flow(Chorin(), domain=Wall(), freestream=_in_space(freestream), summation=summation)
    if tile_profile not in PROFILES:
        raise ValueError(f"tile_profile is {tile_profile!r}. Choose one of {tuple(PROFILES)}.")

    def positive(name: str, value: Any, default: Any = None, *, infinite: bool = False) -> Array:
        return inputs.scalar(name, default if value is None else value, "positive", dtype, infinite=infinite)

    with jax.ensure_compile_time_eval():  # Known values stay known under jit, for the checks.
        sides, cells = _sides(size, dtype), _cells(mesh)
        xp = jnp if inputs.is_traced(sides) else np
        narrowest, longest = (xp.asarray(sides) / xp.array(cells, dtype)).min(), xp.asarray(sides).max()
        width, diffusivity = positive("tile_width", tile_width, narrowest), positive("viscosity", viscosity)
        _require_narrow(width, narrowest)
        if thickness is None:
            thickness = _default_thickness(diffusivity, sides, flow.freestream.astype(dtype))
        plate = Plate(
            size=sides,
            viscosity=diffusivity,
            loop_strength=positive("loop_strength", loop_strength),
            tile_width=width,
            thickness=positive("thickness", thickness),
            wake=positive("wake", wake, longest / 2, infinite=True),
            max_length=positive("max_length", max_length, width, infinite=True),
            corner_angle=RemoveCorners(corner_angle).angle.astype(dtype),
            reconnect_distance=positive("reconnect_distance", reconnect_distance, width / np.pi),
            min_loop_length=inputs.scalar(
                "min_loop_length", width if min_loop_length is None else min_loop_length, "non-negative", dtype
            ),
            mesh=cells,
            levels=inputs.whole_number("levels", levels, 1),
            subdivisions=inputs.whole_number("subdivisions", subdivisions, 1),
            tile_profile=tile_profile,
        )
    if loops is None:
        loops = Segments(np.zeros((0, 3), dtype), np.zeros((0, 3), dtype), 0.0, 0.0)
    inputs.require_instance("loops", loops, Segments, "jv.segment_ring(...)")
    require_state(loops, "loops")
    tile_capacity = inputs.whole_number("tile_capacity", tile_capacity, 1)
    require_memory(f"tile_capacity is {tile_capacity:,}", 16 * tile_capacity * dtype.itemsize, "Give a smaller one")
    request = f"mesh is {mesh!r}, with {levels:,} levels and {subdivisions:,} subdivisions"
    room = cells[0] * cells[1] * (64 * plate.levels + 16 * plate.subdivisions**2) * dtype.itemsize
    require_memory(request, room, "Give a coarser one")
    tiles = Tiles.empty(tile_capacity, dtype)
    layer = BoundaryLayer(inputs.cast_floats(loops, dtype).resize(capacity), tiles, plate)
    return layer, checked_flow(layer, flow)


def _in_space(freestream: Any) -> Any:
    shape = inputs.numbers("freestream", freestream, None).shape
    if shape not in ((2,), (3,)):
        raise ValueError(f"freestream has shape {shape}. Give its x and y components, as in (1, 0).")
    return (freestream[0], freestream[1], 0) if shape == (2,) else freestream


def _sides(size: Numbers, dtype: np.dtype) -> Array:
    sides = inputs.numbers("size", size, dtype, "positive")
    if sides.shape not in ((), (2,)):
        raise ValueError(f"size has shape {sides.shape}. Give one side, or the two along x and y.")
    return jnp.broadcast_to(sides, (2,))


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
