"""How near the nodes of thin filaments come to other strands, whose Gauss points stand for them only from afar."""

import jax.numpy as jnp
import numpy as np

from jaxvortex.filaments.curve import REACH, curve_through
from jaxvortex.flow.flow import Flow
from jaxvortex.jax_tools import compiled
from jaxvortex.state.segments import Segments
from jaxvortex.surfaces.proximity import signed_distance


def length_over_gap(state: Segments, flow: Flow) -> float:
    """The most that a segment, moving or fixed, is longer than its distance to a node, or to its own mirror image."""
    from scipy.spatial import KDTree  # Slow to import.

    box = None if flow.domain.period is None else np.asarray(flow.domain.period, float)
    nodes, worst = state.live(state.base, float), 0.0
    tree = KDTree(nodes if box is None else nodes % box % box, boxsize=box)  # Round-off can leave one at the far face.
    for is_fixed, strands in enumerate((state, flow.fixed_elements(state.dtype))):
        if not isinstance(strands, Segments):
            continue
        curve = curve_through(strands)
        points = strands.live(curve.at(np.linspace(0, 1, 4 * flow.gauss_points + 1)), float)
        gaps, found = tree.query(points, 2 * REACH + 1)
        if not is_fixed:
            # The local term answers for the nodes whose stencil holds the segment.
            behind, ahead = map(np.asarray, curve.neighbours)
            for own in (*behind[:-1], *ahead, np.asarray(state.next)[ahead[-1]]):
                gaps[found == state.live(own)[:, None, None]] = np.inf
            if flow.domain.has_wall:
                gaps = np.minimum(gaps, 2 * np.abs(points[..., 2:]))
            if (surface := getattr(flow.domain, "surface", None)) is not None:
                heights = compiled(signed_distance)(surface, jnp.asarray(points.reshape(-1, 3), surface.vertices.dtype))
                gaps = np.minimum(gaps, 2 * np.abs(np.asarray(heights)).reshape(*points.shape[:2], 1))
        with np.errstate(divide="ignore"):
            worst = max(worst, (strands.live(strands.length) / gaps.min(axis=(1, 2))).max(initial=0))
    return float(worst)
