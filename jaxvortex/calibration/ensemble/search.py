"""The rounds of an ensemble fit, and the decision to stop.

A point here holds the free parameters, measured from their start in units of their spread. So the prior is N(0, I).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from jaxvortex.calibration.ensemble.members import Runner
from jaxvortex.calibration.ensemble.regression import Regression, members_needed
from jaxvortex.calibration.measurements import Measurements
from jaxvortex.calibration.parameters import Parameters

WIDENING = 0.9
"""Members are drawn this many standard errors wide. Wider ones give better slopes, but count curvature as scatter."""
SETTLED_STEP, SETTLED_ERRORS = 0.3, 0.2
"""A fit has settled once a round moves it by this share of its standard errors, and changes those by this share."""
ENOUGH_MEMBERS = 100
"""Where the scatter outweighs the noise, a fit also needs this many members near its estimate."""
FASTEST_SHRINKING, FASTEST_GROWTH = 0.25, 1.5
"""The limits on the change of the members' width in one round. Without them, one poor regression sets it swinging."""
REDRAWS = 100


class Space:
    """Converts between points and vectors of all the parameters."""

    def __init__(self, parameters: Parameters, spread: np.ndarray, eps: float) -> None:
        self.parameters, self.eps = parameters, eps
        self.free = np.flatnonzero((spread > 0) & (parameters.low < parameters.high))
        self.size, self.spread = len(self.free), spread[self.free]
        self.low, self.high = self.points(parameters.low), self.points(parameters.high)
        # Members of a cloud far wider than the bounds would not change as it shrinks, and the fit would seem settled.
        self.first_width = np.minimum((self.high - self.low) / 2, 1)

    def points(self, vectors: np.ndarray) -> np.ndarray:
        return (vectors - self.parameters.start)[..., self.free] / self.spread

    def vector(self, point: np.ndarray) -> np.ndarray:
        vector = self.parameters.start.copy()
        vector[self.free] += point * self.spread
        return self.parameters.rounded(np.clip(vector, self.parameters.low, self.parameters.high))

    def least_width(self, point: np.ndarray) -> np.ndarray:
        """Give the narrowest scatter of each parameter that round-off leaves usable."""
        of_value = 16 * self.eps * np.abs(self.vector(point)[self.free]) / self.spread
        return np.maximum(self.eps**0.5 * self.first_width, of_value)


class Cloud(NamedTuple):
    """The normal distribution that members are drawn from. Its covariance is factor factorᵀ."""

    centre: np.ndarray
    factor: np.ndarray

    def reach(self, points: np.ndarray) -> np.ndarray:
        """Give the distance of points from the centre, where 1 is the edge beyond which few members fall."""
        distances = norm(np.linalg.solve(self.factor, (points - self.centre).T), axis=0)
        return distances / (np.sqrt(len(self.centre)) + 1.5)

    def draw(self, members: int, space: Space, random: np.random.Generator) -> np.ndarray:
        """Draw points within the bounds."""
        points = np.empty((members, space.size))
        is_outside: np.ndarray = np.ones(members, bool)
        for _ in range(REDRAWS):
            points[is_outside] = self.centre + random.normal(size=(is_outside.sum(), space.size)) @ self.factor.T
            is_outside = np.any((points < space.low) | (points > space.high), axis=1)
        # In a tight corner few draws land inside, so the rest are spread evenly over the part that is allowed.
        half = 3**0.5 * norm(self.factor, axis=1)
        low, high = np.maximum(self.centre - half, space.low), np.minimum(self.centre + half, space.high)
        return np.where((points < space.low) | (points > space.high), random.uniform(low, high, points.shape), points)


class Posterior:
    """The most probable point within the bounds, given the prior and a regression's likelihood."""

    def __init__(self, regression: Regression, space: Space) -> None:
        from scipy.optimize import lsq_linear  # Here, as it is slow to import.

        self.regression = regression
        self.root = np.concatenate([regression.matrix, np.eye(space.size)])
        target = np.concatenate([regression.target, np.zeros(space.size)])
        solution = lsq_linear(self.root, target, (space.low, space.high), method="bvls", tol=1e-14)
        self.point, self.is_at_bound = solution.x, solution.active_mask != 0
        self.errors = norm(covariance_factor(regression.matrix), axis=1)


def covariance_factor(matrix: np.ndarray) -> np.ndarray:
    """Give F such that F Fᵀ = (I + matrixᵀ matrix)⁻¹. Its columns are the axes of the error ellipsoid."""
    _, values, axes = np.linalg.svd(np.concatenate([matrix, np.eye(matrix.shape[1])]), full_matrices=False)
    return axes.T / values


class Search:
    """Draws a round of members about the estimate, regresses on all members near it, and moves the estimate.

    Attributes:
        posterior: The last round's result, or None before the first.
        cloud: Where the next members would be drawn. Its centre is the estimate.
        predictions: The mean prediction at the centre of each round.
        rejected: The number of members that failed.
        failed_share: Their share among the members near the estimate.
    """

    def __init__(self, space: Space, measurements: Measurements, repeats: int, random: np.random.Generator) -> None:
        self.space, self.measurements, self._repeats, self._random = space, measurements, repeats, random
        self.cloud = Cloud(np.zeros(space.size), np.diag(space.first_width))
        self.posterior: Posterior | None = None
        self.predictions: list[np.ndarray] = []
        self.rejected, self.failed_share = 0, 0.0
        self._points, self._outputs = np.empty((0, space.size)), np.empty((0, len(measurements.values)))

    def run(self, runner: Runner, members: int, rounds: int, on_round: Callable[[float], None]) -> tuple[bool, str]:
        """Return whether the fit converged, and why it stopped."""
        measurements = self.measurements
        for _ in range(rounds):
            vectors = np.stack([self.space.vector(u) for u in self.cloud.draw(members, self.space, self._random)])
            self._points = np.concatenate([self._points, self.space.points(vectors)])
            self._outputs = np.concatenate([self._outputs, runner(vectors)])
            is_finite = np.all(np.isfinite(self._outputs[:, measurements.present]), axis=1)
            is_near = self.cloud.reach(self._points) <= 1
            is_near[-members:] = True
            is_used, failed = is_finite & is_near, int((~is_finite[-members:]).sum())
            self.rejected, self.failed_share = self.rejected + failed, float(1 - is_used.sum() / is_near.sum())
            if failed > members / 2 or is_used.sum() < members_needed(self.space.size):
                cause = runner.last_error.rstrip(".") or "their predictions are not finite"
                fix = "Give a smaller spread, more members, or bounds within which the model runs"
                return False, f"{failed} of a round's {members} members failed ({cause}). {fix}"

            noise = measurements.noise if measurements.has_noise else None
            points, outputs = self._points[is_used], self._outputs[is_used]
            regression = Regression(points, outputs, measurements.values, noise, self._repeats, self.space.eps)
            self.predictions.append(regression.prediction(self.cloud.centre))
            posterior = Posterior(regression, self.space)
            has_settled = self._has_settled(posterior)
            self.posterior, self.cloud = posterior, self._next_cloud(posterior)
            on_round(regression.loss(regression.prediction(self.cloud.centre)))
            if has_settled:
                return True, f"the estimate has settled, after {runner.runs:,} runs"
        return False, f"max_iterations ran out after {runner.runs:,} runs. Allow more, or give more members"

    def _has_settled(self, posterior: Posterior) -> bool:
        if self.posterior is None or self.cloud.reach(posterior.point) > 1:
            return False
        step = norm(posterior.root @ (posterior.point - self.cloud.centre)) / np.sqrt(self.space.size)
        change = np.abs(np.log(posterior.errors / self.posterior.errors)).max()
        enough = ENOUGH_MEMBERS * np.sqrt(self._repeats) * posterior.regression.scatter_share
        return bool(step < SETTLED_STEP and change < SETTLED_ERRORS and posterior.regression.members > enough)

    def _next_cloud(self, posterior: Posterior) -> Cloud:
        (centre, factor), reach = self.cloud, float(self.cloud.reach(posterior.point))
        # Slopes are harder to see within the small error bars that many repeats or many measurements give.
        difficulty = self._repeats * max(1, self.measurements.count / posterior.regression.members)
        aim = covariance_factor(posterior.regression.matrix / (WIDENING * difficulty**0.43))
        axes, ratios, _ = np.linalg.svd(np.linalg.solve(factor, aim))
        # The regression holds only where it has members, so a longer step stops at their edge and leaves them spread.
        step = (posterior.point - centre) / max(reach, 1)
        factor = factor @ axes * np.clip(ratios, 1 if reach > 1 else FASTEST_SHRINKING, FASTEST_GROWTH)
        further = [step[:, None] / 2] if reach > 1 else []
        axes, widths, _ = np.linalg.svd(np.hstack([factor, np.diag(self.space.least_width(centre + step)), *further]))
        # Only the symmetric root is unique, so that a tiny change in the data moves each member only a little.
        return Cloud(centre + step, axes * np.minimum(widths, 1) @ axes.T)
