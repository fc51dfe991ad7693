"""Velocity and vorticity at the nodes of a regular grid."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxvortex.base import inputs
from jaxvortex.flow.flow import Flow
from jaxvortex.flow.velocity import velocity, vorticity
from jaxvortex.jax_tools import require_memory
from jaxvortex.state.base import State

BYTES_A_NODE = 150


class Grid(NamedTuple):
    origin: np.ndarray
    spacing: np.ndarray
    shape: tuple[int, ...]

    def nodes(self) -> np.ndarray:
        """The nodes, in shape (nx · ny · nz, 3), with z running fastest."""
        return self.origin + self.spacing * np.indices(self.shape).reshape(3, -1).T


def checked_grid(low: inputs.Numbers, high: inputs.Numbers, shape: int | Sequence[int]) -> Grid:
    sizes = np.full(3, shape) if np.ndim(shape) == 0 else np.asarray(shape)
    if sizes.shape != (3,):
        raise ValueError(f"shape is {shape!r}. Give the numbers of nodes along x, y and z, or one number for all.")
    counts = tuple(inputs.whole_number(f"shape[{k}]", n, 1) for k, n in enumerate(sizes.tolist()))
    request = f"shape is {shape!r}, which makes {math.prod(counts):,} nodes"
    require_memory(request, BYTES_A_NODE * math.prod(counts), "Give a coarser grid")
    inputs.vector("low", low)
    inputs.vector("high", high)
    start, end = np.asarray(low, np.float64), np.asarray(high, np.float64)
    for k, axis in enumerate("xyz"):
        span = f"{axis} runs from {start[k]:g} to {end[k]:g}"
        if counts[k] == 1 and start[k] != end[k]:
            raise ValueError(f"{span}, but shape[{k}] is 1. For a plane, give low and high the same {axis}.")
        if counts[k] > 1 and start[k] >= end[k]:
            raise ValueError(f"{span}. Give high above low, or for a plane make shape[{k}] 1.")
    if max(counts) == 1:
        raise ValueError("shape is one node, which is no grid. Give more, or use jv.velocity for a single point.")
    spacing = (end - start) / np.maximum(sizes - 1, 1)
    return Grid(start, np.where(sizes > 1, spacing, spacing[sizes > 1].min()), counts)


def sampled_fields(state: State, flow: Flow, grid: Grid) -> dict[str, np.ndarray]:
    """Velocity and vorticity, each of shape (nx, ny, nz, 3)."""
    fields = {"velocity": velocity(state, flow, grid.nodes()), "vorticity": vorticity(state, flow, grid.nodes())}
    return {name: np.asarray(field).reshape(*grid.shape, 3) for name, field in fields.items()}
