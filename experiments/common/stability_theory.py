"""Linear stability of thin filaments, in SciPy alone: Crow's pair, helices, a ring's waves and the leapfrog.

Every filament has Γ = 1 and a uniform core, whose radius stays the same as it stretches.
"""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.special import k0, k1, sici

DELTA = 0.25
"""In a ring's own speed, Γ/(4πR) [ln(8R/a) − Δ]. It is that of a uniform core."""


def crow_growth(wavelength: float, core_radius: float) -> float:
    """The growth rate of Crow's (1970) symmetric mode for a spacing b = 1, over Γ/2πb². It is zero where stable."""
    beta = 2 * np.pi / wavelength
    cut = beta * core_radius * np.exp(DELTA) / 2
    chi, psi = beta * k1(beta), beta**2 * k0(beta) + beta * k1(beta)
    omega = ((np.cos(cut) - 1) / cut**2 + np.sin(cut) / cut - sici(cut)[1]) / 2
    return float(np.sqrt(max((1 - psi + beta**2 * omega) * (1 + chi - beta**2 * omega), 0)))


def induction(
    point: np.ndarray, radius: float, rise: float, angle: np.ndarray, weight: np.ndarray, k: float, sigma: float = 0
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The velocity at `point` from the coil (R cos θ, R sin θ, rise × θ), and two matrices of its derivatives.

    The first is for a shift of the point. The second is for a wave exp(ikθ) on the coil, whose amplitude has radial,
    azimuthal and axial parts. The Biot–Savart integral is a sum over `angle`, with Rosenhead and Moore's σ.
    """
    cos, sin, zero = np.cos(angle), np.sin(angle), 0 * angle
    outward, onward, upward = np.transpose([[cos, sin, zero], [-sin, cos, zero], [zero, zero, 1 + zero]], (0, 2, 1))
    chord = point - radius * outward - rise * angle[:, None] * upward
    tangent = radius * onward + rise * upward
    square = (chord**2).sum(axis=1, keepdims=True) + sigma**2
    kernel, swirl = weight[:, None] / (4 * np.pi * square**1.5), np.cross(tangent, chord)

    def shifted(by: np.ndarray) -> np.ndarray:
        return np.cross(tangent, by) - 3 * swirl * (chord * by).sum(axis=-1, keepdims=True) / square

    phase = np.exp(1j * k * angle)[:, None]
    wave = phase * np.stack([outward, onward, upward])
    slope = 1j * k * wave + phase * np.stack([onward, -outward, 0 * upward])
    of_point, of_coil = shifted(np.eye(3)[:, None]), np.cross(slope, chord) - shifted(wave)
    return (kernel * swirl).sum(axis=0), (kernel * of_point).sum(axis=1).T, (kernel * of_coil).sum(axis=1).T


def helix_quadrature(rise: float, gap: float, k: float) -> tuple[np.ndarray, np.ndarray]:
    """The angles and weights for a whole helix: Gauss panels that are short near θ = 0 and the nearest turns."""
    end, edges = max(60 / rise, 600), [0, 1e-5]
    while (last := edges[-1]) < end:
        edges.append(last + min(last, max(gap, rise * last / 2), 5 / (2 + abs(k))))
    nodes, weights = np.polynomial.legendre.leggauss(8)
    half = np.diff(edges)[:, None] / 2
    angle, weight = (np.array(edges[:-1])[:, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()
    # A smooth taper removes the part of the tail that oscillates. The rest falls as 1/end², so Richardson's rule does.
    weight *= (4 * np.exp(-((1.5 * angle / end) ** 8)) - np.exp(-((3 * angle / end) ** 8))) / 3
    return np.concatenate([-angle, angle]), np.concatenate([weight, weight])


def helix_induction(pitch: float, core_radius: float, k: float, count: int) -> list[list[np.ndarray]]:
    """The three results of `induction` at (1, 0, 0), each as a list over the helices, from the point's own upwards."""
    rise = pitch / (2 * np.pi)
    angle, weight = helix_quadrature(rise, pitch / count, k)
    # The thin law is linear in ln σ. Extrapolation from two tiny cores leaves out Rosenhead and Moore's terms in (ka)².
    fine, coarse = (induction(np.array([1, 0, 0]), 1, rise, angle, weight, k, sigma) for sigma in (2e-5, 1e-4))
    reach = np.log(core_radius * np.exp(DELTA - 1) / 2e-5) / np.log(5)
    own = [a + reach * (b - a) for a, b in zip(fine, coarse, strict=True)]
    others = [induction(np.array([1, 0, -j * pitch / count]), 1, rise, angle, weight, k) for j in range(1, count)]
    return [list(part) for part in zip(own, *others, strict=True)]


def helix_speed(pitch: float, core_radius: float, count: int = 1) -> float:
    """The axial speed of the shape of `count` evenly interlaced helices of R = 1, each rising by `pitch` in a turn."""
    _, azimuthal, axial = sum(helix_induction(pitch, core_radius, 0, count)[0])
    return float(axial - pitch / (2 * np.pi) * azimuthal)  # Sliding along a helix does not move its shape.


def helix_growth(pitch: float, core_radius: float, wavenumber: float, count: int = 1) -> float:
    """The greatest growth rate of waves with `wavenumber` to a turn, over the phase shifts between the helices.

    The linearised integral is in the manner of Widnall (1972) and of Gupta & Loewy (1974).
    """
    velocity, of_point, of_coil = helix_induction(pitch, core_radius, wavenumber, count)
    spin = sum(velocity)[1] * np.array([[0, -1, 0], [1, 0, 0], [0, 0, 0]])  # The axes turn with the fluid.
    rise = pitch / (2 * np.pi)
    normals = np.array([[1, 0, 0], np.array([0, -rise, 1]) / np.hypot(1, rise)])  # A shift along the line relabels it.
    # One turn up is the same helix again, so the phase must gain 2πk, and any whole turns, over `count` neighbours.
    phases = np.exp(2j * np.pi * np.outer(wavenumber + np.arange(count), np.arange(count)) / count)
    rates = sum(of_point) - spin + np.tensordot(phases, of_coil, 1)
    return float(np.linalg.eigvals(normals @ rates @ normals.T).real.max())


def ring_rates(m: int, radius: float, core_radius: float) -> np.ndarray:
    """The matrix that gives the rates of the radial and axial amplitudes of a wave cos mθ on a lone ring."""
    odd = (1 / (2 * np.arange(m) + 1)).sum()
    logarithm = np.log(8 * radius / core_radius) - DELTA + 0.5 - 2 * odd
    radial, axial = -(m**2) * logarithm - 1.5 * odd, (m**2 - 1) * logarithm - 1.5 * (odd - 1)
    return np.array([[0, radial], [axial, 0]]) / (4 * np.pi * radius**2)


def ring_frequency(m: int, core_radius: float) -> float:
    """The angular frequency of Kelvin's wave m on a ring of R = 1, for ma ≪ 1."""
    rates = ring_rates(m, 1, core_radius)
    return float(np.sqrt(abs(rates[0, 1] * rates[1, 0])))


def leapfrog(separation: float, core_radius: float, m: int) -> tuple[float, np.ndarray]:
    """Half the period of Dyson's orbit, and the map of mode m's four amplitudes over it, with the rings exchanged."""

    def rates(_: float, y: np.ndarray) -> np.ndarray:
        rings, amplitudes = y[:4].reshape(2, 2), y[4:].reshape(4, 4)
        motion, matrix = np.zeros((2, 2)), np.zeros((2, 2, 2, 2))
        # The trapezoid rule's error falls as exp(−n × distance / R), once it has resolved the wave.
        n = 2 * m + 16 + int(40 / np.linalg.norm(rings[0] - rings[1]))
        angle, weight = np.arange(n) * 2 * np.pi / n, np.full(n, 2 * np.pi / n)
        for i, j in (0, 1), (1, 0):
            (radius, height), (other, level) = rings[i], rings[j]
            velocity, of_point, of_coil = induction(np.array([radius, 0, height - level]), other, 0, angle, weight, m)
            motion[i] = velocity[0], velocity[2] + (np.log(8 * radius / core_radius) - DELTA) / (4 * np.pi * radius)
            matrix[i, :, i] = of_point[::2, ::2] + ring_rates(m, radius, core_radius)
            matrix[i, :, j] = of_coil[::2, ::2].real
        return np.concatenate([motion.ravel(), (matrix.reshape(4, 4) @ amplitudes).ravel()])

    def equal_again(_: float, y: np.ndarray) -> float:
        return y[0] - y[2]

    equal_again.terminal, equal_again.direction = True, 1  # The rear ring shrinks first, so the start does not count.
    start = np.concatenate([[1, 0, 1, separation], np.eye(4).ravel()])
    solution = solve_ivp(rates, (0, np.inf), start, "DOP853", events=equal_again, rtol=1e-9, atol=1e-11)
    return float(solution.t[-1]), np.roll(solution.y[4:, -1].reshape(4, 4), 2, axis=0)


def leapfrog_half_period(separation: float, core_radius: float) -> float:
    """The time in which two rings that start with R = 1, `separation` apart, change places."""
    return leapfrog(separation, core_radius, 0)[0]


def leapfrog_multiplier(separation: float, core_radius: float, m: int) -> float:
    """The largest modulus of a Floquet multiplier of azimuthal mode m, over half a period with the rings exchanged.

    Modes 0 and 1 hold the symmetries. Their multipliers of 1 are defective, so they are good to only about 1e-4.
    """
    return float(abs(np.linalg.eigvals(leapfrog(separation, core_radius, m)[1])).max())
