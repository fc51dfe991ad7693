"""The energy in shells of wavenumber, for a periodic box with all its images."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxvortex.base import inputs
from jaxvortex.flow.flow import Flow
from jaxvortex.jax_tools import compiled
from jaxvortex.state.elements import Elements
from jaxvortex.summation import Side
from jaxvortex.summation.mesh.grids import RESOLVED, fourier_modes
from jaxvortex.summation.mesh.planning import fast_length, require_grid_fits


def cells_for(state: Elements, flow: Flow, k: Any) -> tuple[int, ...]:
    """A mesh that resolves all of `k`, or if that is traced, all that a lattice of the state's capacity could hold."""
    box: Any = flow.domain
    if inputs.is_traced((k, box.size)):
        shares = np.array(box.proportions)
        turns = shares * (state.capacity / shares.prod()) ** (1 / 3) / 2 + 2
    else:
        sides = np.asarray(box.size, float)
        turns = sides * (np.max(np.asarray(k), initial=0) / (2 * np.pi) + 0.5 / sides.max())
    cells = tuple(fast_length(min(max(1.001 * 2 * np.pi * n / RESOLVED, 12), 2**20)) for n in turns)
    require_grid_fits(cells, state.dtype.itemsize, fix="Ask for smaller wavenumbers")
    return cells


@compiled
def shell_spectrum(state: Elements, flow: Flow, wavenumbers: Array, cells: tuple[int, ...]) -> Array:
    period: Any = flow.domain.period
    position, strength = state.as_sources()
    modes = fourier_modes(
        flow.core.transform, Side(position, (strength, state.core_radius), state.count), period, cells
    )
    turns = np.ix_(*(np.fft.fftfreq(n, 1 / n) for n in cells[:2]), np.arange(cells[2] // 2 + 1))
    k = jnp.stack(
        jnp.broadcast_arrays(*(2 * np.pi / side * n.astype(state.dtype) for side, n in zip(period, turns, strict=True)))
    )
    squares = (k**2).sum(axis=0)
    swirl = sum((jnp.cross(k, part, axis=0) ** 2).sum(axis=0) for part in (modes.real, modes.imag))
    # Each mode off the plane k_z = 0 stands for its opposite too.
    energy = jnp.where(k[2] == 0, swirl / 2, swirl) / jnp.where(squares == 0, 1, squares) ** 2 / period.prod()
    size, width = jnp.sqrt(lax.stop_gradient(squares)), 2 * np.pi / period.max()
    shortest = RESOLVED * (jnp.array(cells, state.dtype) / period).min()

    @jax.checkpoint
    def in_shell(middle: Array) -> Array:
        # The edges lie just off the halves, so that round-off does not decide on a wave that lies on one.
        total = jnp.where(jnp.floor((size - middle) / width + 0.5001) == 0, energy, 0).sum() / width
        return jnp.where(middle + width / 2 <= shortest, total, jnp.nan)

    return lax.map(in_shell, wavenumbers)
