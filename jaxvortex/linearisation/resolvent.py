"""(A − σ)⁻¹ for steady filaments, from products with A alone."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import orth, solve_triangular

from jaxvortex.linearisation.charts import FilamentChart

Product = Callable[[np.ndarray], np.ndarray]
FIRST_SHIFT = 2.0
PREVIEWED = 160


class Resolvent:
    """A solver by least residuals, which keeps every product for the right-hand sides that follow.

    Its preconditioner takes each filament for uniform, so that Fourier's modes part. The response to one displaced
    node then holds the frequencies of all waves, whatever the core.
    """

    def __init__(self, product: Product, chart: FilamentChart, tolerance: float) -> None:
        self.product, self.shape, self.tolerance, self.shift = product, chart.shape, tolerance, FIRST_SHIFT
        self.solutions = self.images = np.zeros((0, np.prod(chart.shape)))  # The images under A − σ are orthonormal.
        self.loops = _loops(chart.state.live(chart.state.next))
        self.lengths = [chart.state.live(chart.state.length)[loop].sum() for loop in self.loops]
        self.turns = np.tile(np.eye(chart.shape[1]), (chart.rows, 1, 1))
        for loop in self.loops:
            self.turns[loop, :2, :2] = _untwisting(np.asarray(chart.axes, float)[loop])
        firsts, responses = [loop[0] for loop in self.loops], []
        for direction in range(chart.shape[1]):
            probe = np.zeros(chart.shape)
            probe[firsts] = self.turns[firsts, direction]
            responses.append(self._turned(product(probe.ravel())))
        self.symbols = [np.fft.fft(np.stack(responses, axis=2)[loop], axis=0) for loop in self.loops]

    def _turned(self, vector: np.ndarray) -> np.ndarray:
        return np.einsum("nij,nj->ni", self.turns, vector.reshape(self.shape))

    def _preconditioned(self, vector: np.ndarray) -> np.ndarray:
        rows = self._turned(vector)
        for loop, symbol in zip(self.loops, self.symbols, strict=True):
            waves = np.fft.fft(rows[loop], axis=0)[..., None]
            rows[loop] = np.fft.ifft(np.linalg.solve(symbol - self.shift * np.eye(self.shape[1]), waves), axis=0)[
                ..., 0
            ].real
        return np.einsum("nji,nj->ni", self.turns, rows).ravel()

    def smoothed(self, vector: np.ndarray) -> np.ndarray:
        """The vector with little left of its fast waves, which would each cost products."""
        for _ in range(3):
            vector = self._preconditioned(vector)
        return vector

    def solve(self, target: np.ndarray) -> np.ndarray:
        residual = target - self.images.T @ (self.images @ target)
        while np.linalg.norm(residual) > self.tolerance * np.linalg.norm(target) and len(self.images) < len(target):
            trial = self._preconditioned(residual)
            self._multiplied(trial / np.linalg.norm(trial))
            residual -= self.images[-1] * (self.images[-1] @ residual)
        return self.solutions.T @ (self.images @ target)

    def _multiplied(self, trial: np.ndarray) -> np.ndarray:
        """The product with A, which is kept."""
        image = (product := self.product(trial)) - self.shift * trial
        for _ in range(2):  # Twice, to be orthogonal to round-off.
            known = self.images @ image
            image, trial = image - self.images.T @ known, trial - self.solutions.T @ known
        size = np.linalg.norm(image)
        self.solutions, self.images = np.vstack([self.solutions, trial / size]), np.vstack([self.images, image / size])
        return product

    def preview(self) -> np.ndarray:
        """Estimates of the slower eigenvalues, from the longest waves, whose products the solves need too."""
        choices = [(m, k) for k, loop in enumerate(self.loops) for m in range(-(len(loop) // 3), len(loop) // 3 + 1)]
        waves = []
        for m, k in sorted(choices, key=lambda choice: abs(choice[0]) / self.lengths[choice[1]])[: PREVIEWED // 2]:
            loop = self.loops[k]
            shape = np.cos(2 * np.pi * m * np.arange(len(loop)) / len(loop) + np.pi / 4) * np.sqrt(2 / len(loop))
            for direction in range(2):
                waves.append(np.zeros(self.shape))
                waves[-1][loop] = shape[:, None] * self.turns[loop, direction]
        basis = orth(np.reshape(waves, (len(waves), -1)).T).T
        values = np.linalg.eigvals(basis @ np.column_stack([*map(self._multiplied, basis)]))
        return values[np.argsort(np.abs(values))[: 3 * len(values) // 4]]

    def shift_beyond(self, growth: float) -> None:
        """Keep σ well to the right of all that grows, so that the nearest modes are the leading ones."""
        if 1.5 * growth > self.shift:
            images, triangle = np.linalg.qr((self.images + (self.shift - 2 * growth) * self.solutions).T)
            self.shift, self.images = 2 * growth, images.T
            self.solutions = solve_triangular(triangle, self.solutions, trans="T")


def _loops(links: np.ndarray) -> list[list[int]]:
    """The slots of each closed filament, in their order along it."""
    loops, left = [], set(range(len(links)))
    while left:
        loops.append(loop := [min(left)])
        while (following := int(links[loop[-1]])) != loop[0]:
            loop.append(following)
        left -= set(loop)
    return loops


def _untwisting(axes: np.ndarray) -> np.ndarray:
    """For each node of a loop, the rotation from its own normals to some that twist evenly, and the least."""
    normals = axes[:, 0] + 1j * axes[:, 1]
    steps = np.angle((np.roll(normals, -1, axis=0) * normals.conj()).sum(axis=1))
    steps -= np.angle(np.exp(1j * steps.sum())) / len(steps)
    angles = np.cumsum(steps) - steps
    return np.moveaxis(np.array([[np.cos(angles), np.sin(angles)], [-np.sin(angles), np.cos(angles)]]), 2, 0)
