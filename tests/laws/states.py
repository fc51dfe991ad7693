"""Awkward states of plain elements. None has a symmetry, so no result is zero by chance and no choice is a tie."""

from functools import cache

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from laws.changes import live_rows
from laws.laws import SPACING
from laws.quantities import DURATION

import jaxvortex as jv

SEGMENT_SLOTS, VORTON_SLOTS, MANY = 128, 1536, 2048


def hairpin_removal(change):
    lengths = {"distance": 0.12 * change.length, "reference_radius": 0.15 * change.length}
    return jv.RemoveHairpins(0.5, **lengths, min_strength=0.02 * change.length**3 / change.time)


def reconnection(change):
    return jv.Reconnect(0.15 * change.length)


def wavy_circle(n, radius=1.0, center=(0, 0, 0), seed=0):
    random = np.random.default_rng(seed)
    angle = 2 * np.pi * (np.arange(n) + random.uniform(-0.2, 0.2, n)) / n
    size = 1 + 0.08 * np.cos(3 * angle + 1) + 0.05 * np.sin(2 * angle)
    points = np.stack([size * np.cos(angle), size * np.sin(angle), 0.1 * np.sin(2 * angle + 0.5)], axis=1)
    return radius * (points + random.normal(0, 0.03 / n, (n, 3))) + center


def trefoil():
    """A knot that is nearly steady."""
    t = 2 * np.pi * np.arange(48) / 48
    radius = 1 + 0.1 * np.cos(3 * t)
    return jv.filament(np.stack([radius * np.cos(2 * t), radius * np.sin(2 * t), 0.1 * np.sin(3 * t)], axis=1), 1, 0.01)


def _stretched(segments):
    """The segments with a history, in which each was stretched by another factor."""
    random, length = np.random.default_rng(1), np.linalg.norm(np.subtract(segments.top, segments.base), axis=1)
    rest, core = random.uniform(0.3, 1, len(length)), random.uniform(0.8, 1.2, len(length))
    return segments.replace(rest_length=length * rest, core_length=length * core)


@cache
def ring_with_hairpin():
    circle, random = wavy_circle(24), np.random.default_rng(2)
    out = np.array([[1.2, 0.07, 0.1], [1.41, 0.1, 0.13], [1.6, 0.08, 0.2], [1.83, 0.11, 0.22]])
    back = np.array([[1.77, 0.19, 0.25], [1.52, 0.15, 0.2], [1.33, 0.19, 0.13], [1.15, 0.16, 0.1]])
    points = np.concatenate([circle[:1], out, back, circle[1:]])
    radius = np.where(np.arange(len(points)) < 9, 0.08, 0.2) * random.uniform(0.9, 1.1, len(points))
    return _stretched(jv.filament(points, 1.0, radius, capacity=SEGMENT_SLOTS))


@cache
def touching_rings():
    circles = wavy_circle(18, 0.6, (-0.63, 0, 0), 3), wavy_circle(20, 0.7, (0.76, 0.05, 0.03), 4)
    small = wavy_circle(5, 0.1, (0.2, 1, 0.5), 5)
    return _stretched(jv.join(*(jv.filament(p, 0.8, 0.2) for p in (*circles, small)), capacity=SEGMENT_SLOTS))


@cache
def open_filament():
    points = wavy_circle(30)[:23] + np.linspace(0, 0.4, 23)[:, None] * [0, 0, 1]
    return _stretched(jv.filament(points, -0.7, 0.25, closed=False, capacity=SEGMENT_SLOTS))


@cache
def linked_rings(core_radius=0.2, idle=0.0):
    """Two linked rings and a third, which comes first and has the circulation `idle`."""
    circles = wavy_circle(12, 0.5, (0, 0.3, 1.4), 6), wavy_circle(20, seed=7), wavy_circle(16, 0.8, seed=8)
    circles = *circles[:2], circles[2][:, [0, 2, 1]] + [0.9, 0.1, 0]
    rings = (jv.filament(p, strength, core_radius) for p, strength in zip(circles, (idle, 1.0, 0.4), strict=True))
    return _stretched(jv.join(*rings, capacity=SEGMENT_SLOTS))


@cache
def line_through_a_box(side):
    along = (np.arange(16) + np.random.default_rng(9).uniform(-0.2, 0.2, 16)) / 16
    points = np.stack([0.3 * np.cos(2 * np.pi * along), 0.2 * np.sin(4 * np.pi * along) + 1.6, side * along], axis=1)
    line, ring = jv.filament(points, 0.6, 0.25, period=(0, 0, side)), jv.filament(wavy_circle(20), 1.0, 0.25)
    return _stretched(jv.join(line, ring, capacity=SEGMENT_SLOTS))


def as_vortons(segments):
    rows = live_rows(segments)
    strength = rows["circulation"][:, None] * (rows["top"] - rows["base"])
    radius = np.random.default_rng(10).uniform(0.22, 0.3, len(strength))
    return jv.Vortons((rows["base"] + rows["top"]) / 2, strength, radius, capacity=VORTON_SLOTS)


@cache
def cloud_with_zeros(shape=(5, 5, 3), capacity=VORTON_SLOTS):
    """A rough lattice of vortons that swirl about z. The first and every seventh after it have no strength."""
    random, nodes = np.random.default_rng(11), np.indices(shape).reshape(3, -1).T
    position = SPACING * (nodes - nodes.mean(axis=0) + random.uniform(-0.2, 0.2, nodes.shape))
    swirl = np.cross([0, 0, 4], position) / (1 + (position**2).sum(axis=1, keepdims=True))
    strength = SPACING**3 * (swirl + random.normal(0.3, 0.5, nodes.shape)) * (np.arange(len(nodes)) % 7 > 0)[:, None]
    return jv.Vortons(position, strength, random.uniform(0.25, 0.27, len(nodes)), capacity=capacity)


def emission(change):
    """A ring in each step, whose strength is in proportion to the step."""
    ring = change.elements(jv.vorton_ring(0.5, 20.0, 4, core_radius=0.3, center=(0, 0, 1)))
    return jv.Emit(eqx.Partial(_for_a_step, ring, jnp.asarray(change.exactly(DURATION, 1.0))))


def _for_a_step(ring, unit, state, step):
    return ring.replace(strength=ring.strength * step.dt / unit)


def cloud_of_noise():
    """Strengths that the cores do not resolve."""
    cloud = cloud_with_zeros()
    return cloud.replace(strength=cloud.masked(0.1 * np.random.default_rng(12).normal(size=cloud.strength.shape)))


@cache
def many_vortons():
    return cloud_with_zeros((128, 4, 4), MANY)


@cache
def many_segments():
    """A row of rings with hairpins, each of which touches the next."""
    rows = live_rows(ring_with_hairpin())
    random, count = np.random.default_rng(12), MANY // len(rows["base"]) - 2
    rings = [
        jv.filament(
            rows["base"] + [0, 2.03 * (k - count / 2), 0] + random.normal(0, 0.01, rows["base"].shape), 1.0, radius
        )
        for k, radius in enumerate(rows["core_radius"] * random.uniform(0.95, 1.05, (count, len(rows["base"]))))
    ]
    return _stretched(jv.join(*rings, capacity=MANY))
