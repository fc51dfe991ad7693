"""The loop on the host, which drives `run`, and `simulate` outside all of JAX's transformations."""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import numpy as np

from jaxvortex.jax_tools import Packed, replaced
from jaxvortex.jax_tools.functions import reattached
from jaxvortex.stepping.arguments import Times
from jaxvortex.stepping.chunks import MOST_STEPS, MOST_TIMES, Chunk, Counts, Stepper
from jaxvortex.stepping.history import History
from jaxvortex.stepping.result import Result, at_times, result_of
from jaxvortex.stepping.step import Progress


@dataclasses.dataclass
class Course:
    """A run under way. A callback of `drive` may read and change it between two chunks."""

    stepper: Stepper
    packed: Packed[Progress]
    history: History = dataclasses.field(default_factory=History)
    counts: Counts = Counts(0, 0, 0, True)  # noqa: RUF009 (a tuple)
    """Those of the last chunk. The loop ends once the run is not running."""
    most_steps: int = MOST_STEPS
    most_rows: int = MOST_TIMES
    """The limits on the next chunk."""
    chunk: Chunk | None = None

    @property
    def now(self) -> Progress:
        """The run after its last good step, with the user's own functions in its state."""
        progress = self.packed.unpacked()
        return replaced(progress, state=reattached(progress.state, self.stepper.state))

    def go_on_from(self, now: Progress, stepper: Stepper) -> None:
        """Go on at the step of `now` with the state of another stepper, whose demands may be of another form."""
        fresh = stepper.start.unpacked()
        self.packed = Packed.of(replaced(now, state=stepper.reading.state, status=fresh.status, demands=fresh.demands))
        self.stepper, self.counts = stepper, Counts(0, 0, int(now.steps), True)


def drive(course: Course, steps: int, on_chunk: Sequence[Callable[[Course], None]] = ()) -> None:
    """Take chunks of steps until step number `steps` or the end of the run, and call each callback after each chunk."""
    while True:
        stepper, last_step = course.stepper, min(course.counts.steps + course.most_steps, steps)
        course.chunk = stepper.advanced(course.packed, last_step, course.most_rows, first=course.chunk is None)
        course.history.fetch()  # The rows of the last chunk, while this one is under way.
        course.packed, course.counts = course.chunk.end, course.chunk.awaited()
        course.history.add(stepper.observed(course.chunk, 0, course.counts.due))
        for callback in on_chunk:
            callback(course)
        if not course.counts.is_running or course.counts.steps >= min(steps, MOST_STEPS):
            return


def result_on_host(course: Course, steps: int, times: Times | None, *, rows: int | None = None) -> Result:
    """The result of a run that `drive` has ended. Given a number of `rows`, the last is repeated to fill them."""
    (due, _, taken, is_running), end = course.counts, course.now
    assert course.chunk is not None
    is_between_rows = times is None and taken < steps and taken % course.stepper.save_every
    arrays = course.history.arrays(course.stepper.observed(course.chunk, due, due + 1) if is_between_rows else ())
    if times is not None:
        arrays = at_times(np, np.asarray(times), arrays[0], arrays, np.asarray(times) <= arrays[0][-1])
    elif rows not in (None, len(arrays[0])):
        arrays = [array[np.minimum(np.arange(rows), len(array) - 1)] for array in arrays]
    observed = course.history.whole(jax.device_put(arrays, end.time.sharding if end.time.committed else None))
    return result_of(end, bool(is_running), course.stepper.scheme, *observed)
