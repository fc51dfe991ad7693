"""What the Jacobian at a point tells: the parameters' scales, the distance to the minimum, and their covariance."""

import numpy as np
from numpy.linalg import norm

from jaxvortex.calibration.model import TrialError
from jaxvortex.calibration.problem import Point, Problem

PROBE = 10.0
"""A probe changes one parameter by so much that the Jacobian predicts an effect of this many times the noise."""
SMALL_CHANGE = 1e-2
"""A model may well bend over a larger share of a parameter than this, so no such probe is made."""
PARAMETERS_PROBED = 4


class Linearization:
    """The model as a linear function about one point. Nothing here depends on the units of parameters or data.

    Attributes:
        jacobian: The derivatives of the weighted residuals, with zero for parameters whose influence is only round-off.
        influence: The length of each column of the Jacobian.
        free: Which parameters have an influence, and are not pressed against a bound.
        magnitude: The size of the weighted prediction, to which its round-off is in proportion.
        resolution: The relative size below which a derivative or a singular value is taken for round-off.
        removable: The part of the loss that a Gauss–Newton step would remove.
    """

    def __init__(self, problem: Problem, point: Point) -> None:
        self.problem, self.point, self.resolution = problem, point, problem.model.eps**0.6
        measurements, jacobian = problem.measurements, problem.jacobian(point)
        jacobian = np.where(np.isfinite(jacobian).all(axis=0), jacobian, 0)
        effects = norm(jacobian, axis=0) * np.abs(point.x)
        self.magnitude = max(norm((measurements.weight * point.prediction)[measurements.present]), effects.max())
        for i in np.flatnonzero(jacobian.any(axis=0) & (effects < self.resolution * self.magnitude)):
            jacobian[:, i] *= self._has_real_effect(int(i), jacobian[:, i])
        self.jacobian, self.influence = jacobian, norm(jacobian, axis=0)
        self.free = (self.influence > 0) & ~problem.blocked(point)

        left, values, right = np.linalg.svd(jacobian[:, self.free] / self.influence[self.free], full_matrices=False)
        kept = values > self.resolution * values.max(initial=0)
        self._values, self._directions = values[kept], right[kept]
        self.removable = float(norm(left[:, kept].T @ point.residual) ** 2)
        self.degrees_of_freedom = measurements.count - int(kept.sum())

    def _has_real_effect(self, i: int, column: np.ndarray) -> bool:
        """Take a finite step, to tell whether a tiny column is round-off or belongs to a parameter near zero."""
        x, parameters = self.point.x, self.problem.parameters
        step = np.zeros_like(x)
        step[i] = self.resolution * self.magnitude / norm(column)
        step[i] *= 1 if parameters.high[i] - x[i] >= x[i] - parameters.low[i] else -1
        try:
            moved = self.problem.at(x + step)
        except TrialError:
            return False
        expected = column * (moved.x[i] - x[i])
        return bool(norm(moved.residual - self.point.residual - expected) <= norm(expected) / 2)

    def sizes(self, share: float) -> np.ndarray:
        """Give each parameter a scale: its magnitude, or a share of the change that would remove the misfit if more."""
        change_needed = np.sqrt(self.point.loss) / np.where(self.influence > 0, self.influence, np.inf)
        width = self.problem.parameters.high - self.problem.parameters.low
        return np.minimum(np.maximum(np.abs(self.point.x), share * change_needed), width)

    def variance_at(self, point: Point) -> float:
        """Estimate the variance of the weighted residuals."""
        return point.loss / max(self.degrees_of_freedom, 1)

    def removable_at(self, point: Point) -> float:
        """Estimate `removable` at another point, without a new Jacobian."""
        gradient = np.where(self.problem.blocked(point), 0, point.gradient)
        return float(norm(self.covariance_factor().T @ gradient) ** 2)

    def covariance_factor(self) -> np.ndarray:
        """Give F such that F Fᵀ is the covariance for unit noise, within the directions that the data determine."""
        factor = np.zeros((self.problem.size, len(self._values)))
        factor[self.free] = self._directions.T / self._values / self.influence[self.free, None]
        return factor

    def inseparable_groups(self) -> list[np.ndarray]:
        """Find the groups of parameters within which some joint change leaves the prediction as it is."""
        members = np.flatnonzero(1 - norm(self._directions, axis=0) ** 2 > self.resolution)
        directions, groups = self._directions[:, members], []
        unplaced = np.ones(len(members), bool)
        while unplaced.any():
            group = [int(unplaced.argmax())]
            unplaced[group] = False
            for member in group:
                linked = unplaced & (np.abs(directions[:, member] @ directions) > self.resolution)
                group += np.flatnonzero(linked).tolist()
                unplaced &= ~linked
            groups.append(np.flatnonzero(self.free)[members[sorted(group)]])
        return groups


def exploded_parameters(local: Linearization) -> np.ndarray:
    """Find the parameters whose derivative mispredicts the effect of a small change in both directions.

    A Jacobian that chaos has blown up is exact, but only over changes too small to use.
    """
    point = local.point
    noise = max(np.sqrt(local.variance_at(point)), local.problem.measurements.has_noise)
    effect = max(PROBE * noise, local.resolution * local.magnitude)
    candidates = np.flatnonzero(local.free & (point.x != 0))
    changes = np.maximum(effect / (local.influence * np.abs(point.x))[candidates], local.resolution)
    most_sensitive = np.argsort(changes)[:PARAMETERS_PROBED]
    exploded = [
        i
        for i, change in zip(candidates[most_sensitive], changes[most_sensitive], strict=True)
        if change < SMALL_CHANGE and all(_mispredicts(local, i, sign * change) for sign in (1, -1))
    ]
    return np.sort(np.array(exploded, int))


def _mispredicts(local: Linearization, i: int, relative_change: float) -> bool:
    x = local.point.x.copy()
    x[i] *= 1 + relative_change
    try:
        moved = local.problem.at(x)
    except TrialError:
        return False
    expected = local.jacobian @ (moved.x - local.point.x)
    return bool(norm(moved.residual - local.point.residual - expected) > norm(expected) / 2)
