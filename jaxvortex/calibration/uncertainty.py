"""Turning the end of a search into a `Calibration`, and into warnings about whatever makes it doubtful."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxvortex.base.status import warn_caller
from jaxvortex.calibration.linearization import exploded_parameters
from jaxvortex.calibration.parameters import Parameters
from jaxvortex.calibration.result import Calibration, CalibrationWarning
from jaxvortex.calibration.search import Ending

NAMES_SHOWN = 8
IMPLAUSIBLE = 5.0
"""A loss this many standard deviations above what the noise explains is not down to chance."""


class Report:
    """The standard errors of a fit, the notes that replace those that do not apply, and the warnings to give.

    `factor` is a matrix F such that `scale`² F Fᵀ is the covariance of the parameters.
    """

    def __init__(
        self, parameters: Parameters, converged: bool, reason: str, factor: np.ndarray, scale: float = 1.0
    ) -> None:
        self._parameters, self._converged, self._reason = parameters, converged, reason
        lengths = np.linalg.norm(factor, axis=1)
        self._unit_factor = factor / np.where(lengths > 0, lengths, 1)[:, None]
        self.errors, self.notes = scale * lengths, np.full(len(lengths), "", object)
        self.warnings = [] if converged else [f"The fit has not converged: {reason}."]

    def warn(self, indices: np.ndarray, message: str) -> None:
        """Add a warning that names these parameters in place of {}, if there are any."""
        if len(indices):
            self.warnings.append(message.format(_listed([self._parameters.names[i] for i in indices])))

    def withhold(self, indices: np.ndarray, error: float, note: str, message: str | None = None) -> None:
        """Give these parameters a note in place of a standard error."""
        self.errors[indices], self.notes[indices] = error, note
        if message:
            self.warn(indices, message)

    def withhold_at_bounds(self, indices: np.ndarray) -> None:
        message = "The fit presses {} against a bound, where no standard error applies. The others are for that value."
        self.withhold(indices, np.nan, "at a bound", message)

    def check_residuals(self, loss: float, freedom: int, advice: str = "") -> None:
        if freedom > 0 and _normal_deviate(loss, freedom) > IMPLAUSIBLE:
            self.warnings.append(
                f"The residuals are {np.sqrt(loss / freedom):.3g} times the noise, so the standard errors are too "
                "small. This is a local minimum, the model misses something, or the noise is larger than stated."
                + advice
            )

    def calibration(self, x: np.ndarray, **fields: Any) -> Calibration:
        """Give the warnings, and make the result."""
        for message in self.warnings:
            warn_caller(message, CalibrationWarning)
        return Calibration(
            params=self._parameters.tree(x),
            standard_error=self._parameters.tree(self.errors),
            names=self._parameters.names,
            converged=self._converged,
            reason=self._reason,
            _rows=tuple(zip(x, self.errors, self.notes, strict=True)),
            _unit_factor=self._unit_factor,
            **fields,
        )


def assess(ending: Ending) -> Calibration:
    """Make the result of `calibrate`, and give its warnings."""
    local, point, freedom = ending.local, ending.local.point, ending.local.degrees_of_freedom
    parameters, measurements = local.problem.parameters, local.problem.measurements
    noise_scale = 1.0 if measurements.has_noise else np.sqrt(point.loss / freedom) if freedom else np.nan
    report = Report(parameters, ending.converged, ending.reason, local.covariance_factor(), noise_scale)

    held, blocked = parameters.low == parameters.high, local.problem.blocked(point)
    report.withhold(np.flatnonzero(held), np.nan, "held by its bounds")
    report.withhold_at_bounds(np.flatnonzero(blocked & ~held & (local.influence > 0)))
    report.withhold(
        np.flatnonzero(~held & (local.influence == 0)),
        np.inf,
        "no influence",
        "The measurements do not determine {}: no influence on their prediction was found, so no standard error is "
        "given. A threshold, such as max_length or alpha, has no gradient: fit it with jv.calibrate_ensemble.",
    )
    if len(exploded := exploded_parameters(local)):
        # One huge column distorts every error bar, and makes the parameters look inseparable.
        report.withhold(np.flatnonzero(local.free), np.nan, "derivative exploded")
        report.warn(
            exploded,
            "The derivative by {} has exploded: it does not predict the effect of even a small change, as happens in "
            "chaos. So no standard error is given. Fit earlier data, or fit statistics with jv.calibrate_ensemble.",
        )
    for group in [] if len(exploded) else local.inseparable_groups():
        report.withhold(
            group,
            np.inf,
            "not told apart from others",
            "The measurements cannot tell {} apart, so these get no standard error. Hold one of them fixed, or "
            "measure something else as well.",
        )
    if np.isnan(noise_scale):
        message = "No measurement is left over to estimate the noise, so there is no standard error for {}. Give noise."
        report.withhold(np.flatnonzero(report.notes == ""), np.nan, "noise unknown", message)
    if measurements.has_noise and ending.converged and not len(exploded):
        report.check_residuals(point.loss, freedom, " If the model is chaotic, use jv.calibrate_ensemble.")

    return report.calibration(
        point.x,
        loss_history=np.array(ending.losses) * measurements.loss_unit,
        rejected=local.problem.rejected,
        degrees_of_freedom=freedom,
        data=measurements.tree(measurements.values),
        prediction=measurements.tree(point.prediction),
        noise=measurements.tree(noise_scale * measurements.noise),
    )


def _normal_deviate(chi_squared: float, freedom: int) -> float:
    """Convert χ² to a standard normal deviate, by the cube root of Wilson and Hilferty."""
    variance = 2 / (9 * freedom)
    return ((chi_squared / freedom) ** (1 / 3) - 1 + variance) / variance**0.5


def _listed(names: Sequence[str]) -> str:
    if len(names) > NAMES_SHOWN:
        names = [*names[:NAMES_SHOWN], f"{len(names) - NAMES_SHOWN:,} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
