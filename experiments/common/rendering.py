"""Shaded pictures with depth, in NumPy. Everything is drawn as balls, and a tube is a close row of them."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.colors import to_rgba_array
from scipy.ndimage import gaussian_filter

LIGHT = np.array([-0.4, 0.55, 0.73])
SAMPLES = 2
"""Along each side of a pixel."""


class Balls(NamedTuple):
    center: np.ndarray
    radius: float
    color: np.ndarray


def balls(centers: Any, radius: float, color: Any) -> Balls:
    """`color` is one of Matplotlib's colours, or one for each ball."""
    centers = np.reshape(np.asarray(centers, float), (-1, 3))
    return Balls(centers, radius, np.broadcast_to(to_rgba_array(color)[:, :3], centers.shape))


def tubes(bases: Any, tops: Any, radius: float, color: Any) -> Balls:
    ends, sides = balls(bases, radius, color), np.reshape(np.subtract(tops, bases), (-1, 3))
    counts = np.ceil(6 * np.linalg.norm(sides, axis=1) / radius).astype(int) + 1
    owner = np.repeat(np.arange(len(counts)), counts)
    along = (np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]) / counts[owner]
    return Balls(ends.center[owner] + along[:, None] * sides[owner], radius, ends.color[owner])


def rendered(
    parts: list[Balls], elevation: float, azimuth: float, pixels: int, width: float | None = None
) -> np.ndarray:
    """A square image on white, from a direction in degrees. Without a `width`, the parts fill it."""
    tilt, turn = np.radians([elevation, azimuth])
    toward = np.array([np.cos(tilt) * np.cos(turn), np.cos(tilt) * np.sin(turn), np.sin(tilt)])
    right = np.array([-np.sin(turn), np.cos(turn), 0])
    seen = [part.center @ np.array([right, np.cross(toward, right), toward]).T for part in parts]
    low = np.min([points.min(axis=0) - part.radius for points, part in zip(seen, parts, strict=True)], axis=0)
    high = np.max([points.max(axis=0) + part.radius for points, part in zip(seen, parts, strict=True)], axis=0)
    size = SAMPLES * pixels
    scale = size / (width or 1.06 * (high - low)[:2].max())
    depth, image = np.full((size, size), -np.inf), np.ones((size, size, 3))
    for points, part in zip(seen, parts, strict=True):
        _paint(depth, image, scale * (points - (low + high) / 2) + size / 2, scale * part.radius, part.color)

    # What lies behind its surroundings is darkened, as if they shaded it, and what is far fades.
    is_drawn = np.isfinite(depth)
    depth = np.where(is_drawn, depth, 0)
    around = gaussian_filter(depth, size / 90) / np.maximum(gaussian_filter(1.0 * is_drawn, size / 90), 1e-9)
    shade = 1 - 0.55 * np.tanh(np.maximum(around - depth, 0) / (0.06 * size))
    haze = 0.35 * np.clip(0.5 - (depth - size / 2) / (scale * (high - low)[2]), 0, 1)
    image = np.where(is_drawn[..., None], (image * shade[..., None] - 1) * (1 - haze[..., None]) + 1, 1)
    return image[::-1].reshape(pixels, SAMPLES, pixels, SAMPLES, 3).mean(axis=(1, 3)).clip(0, 1)


def trimmed(image: np.ndarray) -> np.ndarray:
    """The image without its white margins, for a scene that is far from square."""
    rows, columns = np.nonzero((image < 1).any(axis=2))
    return image[rows.min() : rows.max() + 1, columns.min() : columns.max() + 1]


def _paint(depth: np.ndarray, image: np.ndarray, centers: np.ndarray, radius: float, colors: np.ndarray) -> None:
    reach = np.arange(-int(radius) - 1, int(radius) + 2)
    offsets = np.stack(np.meshgrid(reach, reach), axis=-1).reshape(-1, 2)
    for batch in np.array_split(np.arange(len(centers)), 1 + len(centers) * len(offsets) // 2**20):
        pixel = np.rint(centers[batch, None, :2]).astype(int) + offsets
        across = (pixel - centers[batch, None, :2]) / radius
        is_hit = ((across**2).sum(axis=2) < 1) & ((pixel >= 0) & (pixel < len(depth))).all(axis=2)
        owner, (x, y), across = batch[np.nonzero(is_hit)[0]], pixel[is_hit].T, across[is_hit]
        normal = np.column_stack([across, np.sqrt(1 - (across**2).sum(axis=1))])
        height = centers[owner, 2] + radius * normal[:, 2]
        np.maximum.at(depth, (y, x), height)
        is_nearest = height == depth[y, x]
        lit = np.maximum(normal[is_nearest] @ LIGHT, 0)[:, None]
        image[y[is_nearest], x[is_nearest]] = colors[owner[is_nearest]] * (0.4 + 0.7 * lit) + 0.4 * lit**30
