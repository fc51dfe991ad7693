"""Hairpin removal as Chorin (1990) describes it, one segment at a time, in plain NumPy."""

from dataclasses import dataclass

import numpy as np


@dataclass(eq=False)
class Segment:
    base: np.ndarray
    top: np.ndarray
    circulation: float
    radius: float
    generation: int = 0
    tried: bool = False

    def __post_init__(self):
        self.length = np.linalg.norm(self.top - self.base)
        self.center = (self.base + self.top) / 2
        self.vorticity = self.circulation * (self.top - self.base)
        self.weight = self.length * abs(self.circulation)


def distances(thin, fat):
    """The paper's d and q."""
    r, e = thin.center - fat.center, (fat.top - fat.base) / fat.length
    return np.linalg.norm(r - (r @ e) * e), abs(r @ e)


def cancel(thin, fat):
    e = (fat.top - fat.base) / fat.length
    r = thin.center - fat.center
    normal = r - (r @ e) * e
    moved = {
        fat: fat.center + normal * thin.weight / (thin.weight + fat.weight),
        thin: thin.center - normal * fat.weight / (thin.weight + fat.weight),
    }
    cuts = sorted((moved[s] + side * s.length / 2 * e for s in moved for side in (-1, 1)), key=lambda point: point @ e)
    generation = max(thin.generation, fat.generation) + 1

    pieces = []
    for start, end in (cuts[:2], cuts[2:]):
        if np.linalg.norm(end - start) > 1e-13:
            (owner,) = (s for s in moved if abs(((start + end) / 2 - moved[s]) @ e) < s.length / 2)
            ends = (start, end) if (owner.top - owner.base) @ e > 0 else (end, start)
            pieces.append(Segment(*ends, owner.circulation, owner.radius, generation))
    circulation = sum(s.circulation * np.sign((s.top - s.base) @ e) for s in moved)
    return [*pieces, Segment(cuts[1], cuts[2], circulation, np.hypot(thin.radius, fat.radius), generation)]


def remove_hairpins(segments, alpha, distance, reference_radius, beta=0.4, min_strength=1e-3):
    """The surviving segments, and the number of pairs cancelled."""
    segments, pairs = [s for s in segments if s.weight >= min_strength], 0
    while candidates := [s for s in segments if not s.tried and s.radius**2 < alpha * reference_radius**2]:
        thin = min(candidates, key=lambda s: s.radius)
        thin.tried = True
        near = {}
        for fat in segments:
            if fat.radius >= thin.radius and thin.vorticity @ fat.vorticity < 0:
                d, q = distances(thin, fat)
                if d < distance and q < beta * (thin.length + fat.length):
                    near[fat] = d, q
        if near:
            nearest = min(d for d, _ in near.values())
            fat = min((s for s in near if near[s][0] < nearest + 1e-12), key=lambda s: near[s][1])
            segments = [s for s in segments if s not in (thin, fat)]
            segments += [piece for piece in cancel(thin, fat) if piece.weight >= min_strength]
            pairs += 1
    return segments, pairs
