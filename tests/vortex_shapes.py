"""Rings, lines and helices whose stability is known. States of one size share their compiled programs."""

import jax.numpy as jnp
import numpy as np

import jaxvortex as jv

THIN = jv.Flow(jv.cores.Thin())


def ring(radius=1.0, n=32, **options):
    return jv.segment_ring(radius, 1.0, n, core_radius=0.01, **options)


def two_rings(separation, n=16):
    return jv.join(ring(n=n), ring(n=n, center=(0, 0, separation)))


def trefoil(thickness, n=48):
    t = 2 * np.pi * np.arange(n) / n
    radius = 1 + thickness * np.cos(3 * t)
    points = jnp.stack([radius * np.cos(2 * t), radius * np.sin(2 * t), thickness * np.sin(3 * t)], axis=1)
    return jv.filament(points, 1.0, 0.01)


def along_x(length, within=jv.FreeSpace(), **options):
    return jv.Flow(jv.cores.Thin(), domain=jv.Periodic((length, np.inf, np.inf), within=within), **options)


def line(length, y, z, circulation=2 * np.pi, core_radius=0.0985, n=16):
    x = length * np.arange(n, dtype=float) / n
    return jv.filament(jnp.stack([x, 0 * x + y, 0 * x + z], axis=1), circulation, core_radius, period=(length, 0, 0))


def crow_pair(length, spacing=1.0, **options):
    """In units of 2πb²/Γ."""
    lines = line(length, spacing / 2, 0, **options), line(length, -spacing / 2, 0, -2 * np.pi, **options)
    return jv.join(*lines), along_x(length)


def helix(pitch, turns=2, n=32):
    t = 2 * np.pi * turns * np.arange(n) / n
    points = np.stack([pitch * t / (2 * np.pi), np.cos(t), np.sin(t)], axis=1)
    return jv.filament(points, 1.0, 0.02, period=(pitch * turns, 0, 0)), along_x(pitch * turns)
