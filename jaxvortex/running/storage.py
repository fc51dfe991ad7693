"""A run's files: when it may start or resume with them, and what it writes."""

from pathlib import Path
from time import monotonic
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh

from jaxvortex.base.buffer import fields_of
from jaxvortex.base.status import warn_caller
from jaxvortex.io.atomic import AnyPath
from jaxvortex.io.checkpoints import Checkpoint, read_checkpoint, write_checkpoint
from jaxvortex.io.snapshots import run_of, snapshot_files, write_snapshot
from jaxvortex.jax_tools import replaced
from jaxvortex.running.settings import Settings, difference, identity, warn_of_other_code
from jaxvortex.state.base import FIRST_OBSERVATION
from jaxvortex.stepping.chunks import Stepper
from jaxvortex.stepping.host_loop import Course, drive
from jaxvortex.stepping.reading import has_optional_flow
from jaxvortex.stepping.step import Origin, Progress


class Storage:
    def __init__(
        self,
        checkpoint: AnyPath | None,
        snapshots: AnyPath | None,
        settings: Settings,
        devices: Mesh | None,
        interval: float,
    ) -> None:
        self.checkpoint = None if checkpoint is None else Path(checkpoint).expanduser()
        self.snapshots = None if snapshots is None else Path(snapshots).expanduser()
        self.settings, self.interval, self.saved_at = settings, interval, monotonic()
        self.writes = jax.process_index() == 0
        self.processes = 1 if devices is None else len({device.process_index for device in devices.devices.flat})

    def meet(self) -> None:
        """Wait for the other processes of the run, so that none reads a checkpoint that is about to be replaced."""
        if self.checkpoint is not None and self.processes == jax.process_count() > 1:
            multihost_utils.sync_global_devices("jaxvortex checkpoint")

    def begin(self, course: Course, steps: int, until: float) -> None:
        """Leave the run at its start, or take it to its checkpoint, whose observations go into the history."""
        now = None
        if self.checkpoint is not None and self.checkpoint.exists():
            now = self._resumed(self.checkpoint, course, steps, until)
            course.go_on_from(now, course.stepper.for_buffers(now.state, course.stepper.scheme))
        self.meet()
        if now is None and self.writes:
            if self.snapshots is not None and snapshot_files(self.snapshots):
                raise FileExistsError(
                    f"{self.snapshots} holds the snapshots of an earlier run. Delete them, give another directory, "
                    "or give that run's checkpoint to resume it."
                )
            self.save(course)  # First, so that a path that cannot be written costs no time.
        if self.snapshots is not None:
            course.most_rows = 1
            if self.writes:
                self.snapshots.mkdir(parents=True, exist_ok=True)
        if course.counts.steps == 0:
            self._snapshot(course.now)

    def _resumed(self, path: Path, course: Course, steps: int, until: float) -> Progress:
        start, history = Course(course.stepper, course.stepper.start).now, course.history
        if (saved := read_checkpoint(path)) is None:
            raise FileExistsError(f"{path} is a saved state, not a checkpoint. Give another name, so that it is kept.")
        excused = start.state.excused_settings(saved.state, saved.settings)
        earlier = Settings(saved.settings, saved.start, saved.functions)
        if (change := difference(earlier, self.settings, excused)) is not None:
            raise ValueError(
                f"{path} is the checkpoint of a different run: {change}. Restore that, or give another checkpoint; "
                "jv.load reads this one's state to start from."
            )
        is_observed_alike = history.begins_like(saved.history, in_kind_alone=FIRST_OBSERVATION in excused)
        if not is_observed_alike and _was_observed_without_flow(course.stepper, saved.history):
            warn_caller(
                f"observe now gets the run's flow, but the first rows in {path} were measured without it. To go on in "
                "that way, give observe=lambda state: observe(state).",
                UserWarning,
            )
        elif not is_observed_alike:
            raise ValueError(
                f"{path} is the checkpoint of a different run: observe gave something else for the initial state. "
                "Restore that function, or give another checkpoint."
            )
        if saved.step > steps or saved.time > until:
            raise ValueError(
                f"the run in {path} is at step {saved.step:,} and t = {saved.time:g}, which is past the steps or the "
                "until given. Raise them, or give another checkpoint; jv.load reads this one's state."
            )
        warn_of_other_code(earlier, self.settings, path)
        self.settings = earlier
        if self.snapshots is not None and self.writes:
            self._claim(self.snapshots, saved.step)
        history.parts = [saved.history]
        real = start.time.dtype.type
        tallies = {name: saved.tallies.get(name, zero) for name, zero in start.tallies.items()}
        origin: Any = np.int32(saved.origin[0]), real(saved.origin[1])
        worst = replaced(start.worst, **_restored(fields_of(start.worst), saved.worst))
        # A checkpoint without a memory takes the steps of an unfinished cycle to have been of the mean length.
        mean_step = (saved.time - float(start.time)) / max(saved.step, 1)
        cycles = [saved.step % every * mean_step for every in course.stepper.scheme.cycles]
        memory = start.memory._replace(**_restored(start.memory._asdict(), {"cycles": cycles} | saved.memory))
        clock = real(saved.time), np.int32(saved.step), Origin(*origin)
        parts = start.state.resumed(saved.state), *clock, start.status, (), tallies, worst, memory
        return Progress(*jax.device_put(parts))

    def _claim(self, directory: Path, step: int) -> None:
        """Make sure that the snapshots are this run's, and drop those that a kill left beyond its checkpoint."""
        files = snapshot_files(directory)
        later = [file for number, file in files.items() if number > step]
        if any(run_of(file) != identity(self.settings) for file in [*list(files.values())[:1], *later]):
            raise FileExistsError(f"{directory} holds the snapshots of another run. Give another directory.")
        for file in later:
            file.unlink()

    def save_if_due(self, course: Course) -> None:
        if monotonic() - self.saved_at >= self.interval:
            self.save(course)

    def save(self, course: Course) -> None:
        if self.checkpoint is not None and self.writes:
            progress = course.now
            origin = int(progress.origin.steps), float(progress.origin.time)
            tallies = {name: np.asarray(value) for name, value in progress.tallies.items()}
            record = Checkpoint(
                progress.state,
                int(progress.steps),
                float(progress.time),
                origin,
                tallies,
                course.history.arrays(),
                self.settings.texts,
                {name: value.item() for name, value in _arrays(fields_of(progress.worst)).items()},
                self.settings.arrays,
                self.settings.functions,
                _arrays(progress.memory._asdict()),
            )
            write_checkpoint(self.checkpoint, record, self.snapshots)
        self.saved_at = monotonic()

    def snapshot(self, course: Course) -> None:
        if course.counts.due:
            self._snapshot(course.now)

    def _snapshot(self, progress: Progress) -> None:
        if self.snapshots is not None and self.writes:
            write_snapshot(
                self.snapshots, progress.state, int(progress.steps), float(progress.time), identity(self.settings)
            )


def _was_observed_without_flow(stepper: Stepper, saved: list[np.ndarray]) -> bool:
    """Earlier releases gave no flow to a function such as `jv.length`, whose flow is optional."""
    if stepper.observe is None or not has_optional_flow(stepper.observe):
        return False
    observe = stepper.observe
    earlier = Stepper(stepper.state, stepper.scheme, lambda state: observe(state), stepper.save_every)
    drive(course := Course(earlier, earlier.start), 0)
    return course.history.begins_like(saved)


def _arrays(fields: dict[str, Any]) -> dict[str, np.ndarray]:
    return {name: np.asarray(value) for name, value in fields.items() if isinstance(value, jax.Array)}


def _restored(at_start: dict[str, Any], saved: dict[str, Any]) -> dict[str, Any]:
    """The saved values of those fields that the run has, in their types."""
    likes = {name: like for name, like in _arrays(at_start).items() if name in saved}
    return {name: np.asarray(saved[name], like.dtype).reshape(like.shape) for name, like in likes.items()}
