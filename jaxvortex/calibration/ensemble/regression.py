"""What a set of members says about the parameters: a linear model of their predictions, and its likelihood."""

import numpy as np
from numpy.linalg import lstsq, norm

LEAST_SHRINKAGE = 1e-3
FOLDS = 8
LEAST_NOISE = 1e-6
"""A measurement's noise is at least this share of its range over the members, to keep the algebra well conditioned."""


class Covariance:
    """The covariance of the measurements about their mean: their noise, plus the scatter of the runs.

    It is a diagonal matrix plus one of low rank, so its cost grows only in proportion to the number of measurements.

    Args:
        residuals: A row for each member, scaled so that residualsᵀ residuals is their sample covariance.
        noise: The standard deviation of each measurement, which must be positive.
        shrinkage: The share by which the sample's correlations are reduced.
    """

    def __init__(self, residuals: np.ndarray, noise: np.ndarray, shrinkage: float) -> None:
        scatter = np.linalg.norm(residuals, axis=0)
        self.deviation = np.hypot(noise, scatter)
        self._diagonal = np.hypot(noise, np.sqrt(shrinkage) * scatter)
        low_rank = np.sqrt(1 - shrinkage) * residuals / self._diagonal
        _, values, self._directions = np.linalg.svd(low_rank, full_matrices=False)
        self._damping = 1 - 1 / np.hypot(1, values)

    def whiten(self, rows: np.ndarray) -> np.ndarray:
        """Transform vectors of measurements so that their errors are independent and of unit variance."""
        return self._decorrelate(rows / self._diagonal)

    def weights_from_whitened(self, rows: np.ndarray) -> np.ndarray:
        """Turn weights for whitened measurements into weights for the measurements themselves."""
        return self._decorrelate(rows) / self._diagonal

    def _decorrelate(self, rows: np.ndarray) -> np.ndarray:
        return rows - (rows @ self._directions.T * self._damping) @ self._directions


def _shrinkage_for(residuals: np.ndarray) -> float:
    """Estimate the share of the sample correlations that is chance: their summed variance over their summed squares."""
    lengths = np.linalg.norm(residuals, axis=0)
    unit = residuals[:, lengths > 0] / lengths[lengths > 0]
    squares, members = unit**2, len(unit)
    # Both sums leave out the diagonal, and neither forms a matrix of all pairs of measurements.
    correlations = ((unit @ unit.T) ** 2).sum() - unit.shape[1]
    products = (squares.sum(axis=1) ** 2).sum() - (squares**2).sum()
    if correlations <= 1e-12:
        return 1.0
    return float(np.clip((members * products / correlations - 1) / (members - 1), LEAST_SHRINKAGE, 1))


def members_needed(parameters: int) -> int:
    """Count the members that give the slopes, and then a covariance with a finite inverse."""
    return 2 * parameters + 4


class Regression:
    """The members' predictions, fitted as a linear function of their parameters. What is left over is scatter.

    Args:
        points, outputs: The parameters and the predictions, with a row for each member.
        data: The measurements, with NaN for missing ones.
        noise: Their standard deviations, or None to estimate one common value.
        repeats: The number of runs of which the data are the mean.
        eps: The relative round-off of the predictions.

    Attributes:
        matrix, target: The data's negative log likelihood at a point u is ½ |matrix u − target|².
        scatter_share: The largest share that the scatter has in the variance of anything that the data determine.
    """

    def __init__(
        self,
        points: np.ndarray,
        outputs: np.ndarray,
        data: np.ndarray,
        noise: np.ndarray | None,
        repeats: int,
        eps: float,
    ) -> None:
        self.members, self._present, self._data = len(points), ~np.isnan(data), data
        self._repeats = repeats
        # The regression works in coordinates in which the members have zero mean and unit covariance.
        self._centre = points.mean(axis=0)
        left, widths, axes = np.linalg.svd((points - self._centre) / np.sqrt(self.members), full_matrices=False)
        self._z, self._to_z = left * np.sqrt(self.members), axes / widths[:, None]

        self._mean, round_off = outputs.mean(axis=0), 4 * eps * np.abs(outputs).max(axis=0)
        ranges = np.ptp(outputs, axis=0)
        changes = np.where(ranges <= round_off, 0, outputs - self._mean)
        self._slopes = self._z.T @ changes / self.members
        residuals = (changes - self._z @ self._slopes) / np.sqrt(repeats * (self.members - len(widths) - 1))
        self._scatter = norm(residuals, axis=0)
        self._changes, self._residuals = changes[:, self._present], residuals[:, self._present]
        self._shrinkage = _shrinkage_for(self._residuals)

        least = np.maximum(np.maximum(round_off, LEAST_NOISE * ranges), eps * np.abs(data))[self._present]
        self._least_noise = np.where(least > 0, least, 1.0)  # A measurement that is always zero says nothing.
        self._stated = np.full(len(data), self._common_noise()) if noise is None else noise
        self._noise = np.maximum(self._stated[self._present], self._least_noise)
        self._covariance = Covariance(self._residuals, self._noise, self._shrinkage)
        self.matrix, self.target, self.scatter_share = self._likelihood()

    def prediction(self, point: np.ndarray) -> np.ndarray:
        """Give the mean prediction at a point."""
        return self._mean + self._to_z @ (point - self._centre) @ self._slopes

    def deviation(self) -> np.ndarray:
        """Give each measurement's standard deviation about the mean prediction: the noise and the scatter together."""
        return np.hypot(self._stated, self._scatter)

    def loss(self, prediction: np.ndarray) -> float:
        """Give the χ² of a prediction, under the covariance of the noise and the scatter."""
        return float(norm(self._covariance.whiten((self._data - prediction)[self._present])) ** 2)

    def _common_noise(self) -> float:
        """Find the noise at which the best fit's χ² equals its degrees of freedom, or 0 if the scatter is enough."""
        from scipy.optimize import brentq  # Here, as it is slow to import.

        slopes, misfit = self._slopes[:, self._present], (self._data - self._mean)[self._present]
        if len(misfit) <= len(slopes):
            return 0.0

        def excess(log_noise: float) -> float:
            covariance = Covariance(self._residuals, np.maximum(np.exp(log_noise), self._least_noise), self._shrinkage)
            matrix, target = covariance.whiten(slopes).T, covariance.whiten(misfit)
            step, _, rank, _ = lstsq(matrix, target, rcond=1e-10)
            return float(norm(target - matrix @ step) ** 2 / (len(misfit) - rank) - 1)

        least = np.log(self._least_noise.min())
        return float(np.exp(brentq(excess, least, np.log(2 * norm(misfit)), xtol=1e-4))) if excess(least) > 0 else 0.0

    def _gain(self, rows: np.ndarray) -> np.ndarray:
        """Give the Kalman gain from some of the members: the weights that turn measurements into parameters."""
        z, changes = self._z[rows] - self._z[rows].mean(axis=0), self._changes[rows] - self._changes[rows].mean(axis=0)
        slopes = lstsq(z, changes)[0]
        residuals = (changes - z @ slopes) / np.sqrt(self._repeats * (len(z) - len(slopes) - 1))
        covariance = Covariance(residuals, self._noise, self._shrinkage)
        left, values, right = np.linalg.svd(covariance.whiten(slopes), full_matrices=False)
        return covariance.weights_from_whitened(left * (values / (1 + values**2)) @ right)

    def _likelihood(self) -> tuple[np.ndarray, np.ndarray, float]:
        """Reduce the measurements to one summary for each parameter, and find the summaries' slopes and covariance.

        Weights that are fitted to some members flatter those members, most of all if measurements outnumber them. So
        each member is summarised by weights from the others, which keeps the error bars honest.
        """
        members, size = self._z.shape
        summaries, mean_gain = np.empty((members, size)), np.zeros((size, len(self._noise)))
        for fold in range(FOLDS):
            is_held_out = np.arange(members) % FOLDS == fold
            gain = self._gain(~is_held_out)
            summaries[is_held_out] = self._changes[is_held_out] @ gain.T
            mean_gain += gain * is_held_out.mean()
        # Summaries that repeat others are dropped, as when there are fewer measurements than parameters.
        left, values, _ = np.linalg.svd(mean_gain * self._covariance.deviation, full_matrices=False)
        is_kept = values > 1e-10 * values.max()
        if not is_kept.any():
            return np.zeros((0, size)), np.zeros(0), 0.0
        independent = left[:, is_kept] / values[is_kept]
        summaries, weights = summaries @ independent, independent.T @ mean_gain

        slopes = self._z.T @ summaries / members
        residuals = summaries - summaries.mean(axis=0) - self._z @ slopes
        # This divisor makes the inverse unbiased. Both the data and the members' mean have their part of the scatter.
        of_one_run = residuals.T @ residuals / (members - size - len(weights) - 2)
        scatter = of_one_run * (1 / self._repeats + 1 / members)
        variances, axes = np.linalg.eigh(scatter + (weights * self._noise) @ (weights * self._noise).T)
        whiten = (axes / np.sqrt(np.maximum(variances, 1e-14 * variances.max()))).T
        shares = np.linalg.eigvalsh(whiten @ scatter @ whiten.T)

        # The sampling error of the slopes would pass for information, so its expected amount is taken off.
        left, values, right = np.linalg.svd(whiten @ slopes.T, full_matrices=False)
        values = np.sqrt(np.maximum(values**2 - np.trace(whiten @ of_one_run @ whiten.T) / members, 0))
        matrix = values[:, None] * right @ self._to_z
        target = left.T @ whiten @ weights @ (self._data - self._mean)[self._present]
        return matrix, target + matrix @ self._centre, float(shares.max())
