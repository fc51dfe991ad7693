"""The ways in which a run can fail, as values and as errors, and the warning about a result that may be wrong."""

import sys
import traceback
import warnings
from enum import IntFlag
from itertools import takewhile


class Status(IntFlag):
    """The bits of a result's `status`. The first failure ends a run, and its bit stays set."""

    OK = 0
    FULL = 1
    """An operator needed more room than a buffer has."""
    NON_FINITE = 2
    """A step gave NaN or infinity."""
    STEP_LIMIT = 4
    """All `steps` were taken before the time `until`."""
    INVALID = 8
    """The state left the range in which its model holds, as a wing does that hits the wall."""


class SimulationError(RuntimeError):
    """A run failed. The subclass tells how, and `result` holds the last good state if the run was not traced."""

    result: object = None


class CapacityError(SimulationError):
    """A buffer is full."""


class NonFiniteError(SimulationError):
    """The state blew up."""


class StepLimitError(SimulationError):
    """The steps ran out before the time asked for."""


class ResolutionWarning(UserWarning):
    """A time step or a surface mesh is too coarse for its flow, so results may be wrong although they are finite."""


def warn_caller(message: str, category: type[Warning] = ResolutionWarning) -> None:
    """Give a warning at the user's own line, whose depth in the stack is not fixed."""
    names = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(sys._getframe()))
    depth = sum(1 for _ in takewhile(lambda name: name.startswith(("jaxvortex.", "equinox.")), names))
    warnings.warn(message, category, stacklevel=1 + depth)
