"""A run's files: when it may start or resume with them, and what it writes."""

from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh

from jaxvortex.base.buffer import fields_of
from jaxvortex.io.atomic import AnyPath
from jaxvortex.io.checkpoints import Checkpoint, read_checkpoint, write_checkpoint
from jaxvortex.io.snapshots import run_of, snapshot_files, write_snapshot
from jaxvortex.running.history import History
from jaxvortex.running.settings import difference, identity
from jaxvortex.stepping.resolution import ResolutionRecord
from jaxvortex.stepping.step import Origin, Progress


class Storage:
    def __init__(
        self, checkpoint: AnyPath | None, snapshots: AnyPath | None, settings: dict[str, str], devices: Mesh | None
    ) -> None:
        self.checkpoint = None if checkpoint is None else Path(checkpoint).expanduser()
        self.snapshots = None if snapshots is None else Path(snapshots).expanduser()
        self.settings = settings
        self.writes = jax.process_index() == 0
        self.processes = 1 if devices is None else len({device.process_index for device in devices.devices.flat})

    def meet(self) -> None:
        """Wait for the other processes of the run, so that none reads a checkpoint that is about to be replaced."""
        if self.checkpoint is not None and self.processes == jax.process_count() > 1:
            multihost_utils.sync_global_devices("jaxvortex checkpoint")

    def begin(self, start: Progress, history: History, steps: int, until: float) -> Progress:
        """Where the run stands: at its start, or at its checkpoint, whose observations go into the history."""
        now = start
        if self.checkpoint is not None and self.checkpoint.exists():
            now = self._resumed(self.checkpoint, start, history, steps, until)
        self.meet()
        if now is start and self.writes:
            if self.snapshots is not None and snapshot_files(self.snapshots):
                raise FileExistsError(
                    f"{self.snapshots} holds the snapshots of an earlier run. Delete them, give another directory, "
                    "or give that run's checkpoint to resume it."
                )
            self.save(now, history)  # First, so that a path that cannot be written costs no time.
        if self.snapshots is not None and self.writes:
            self.snapshots.mkdir(parents=True, exist_ok=True)
        if int(now.steps) == 0:
            self.snapshot(now)
        return now

    def _resumed(self, path: Path, start: Progress, history: History, steps: int, until: float) -> Progress:
        if (saved := read_checkpoint(path)) is None:
            raise FileExistsError(f"{path} is a saved state, not a checkpoint. Give another name, so that it is kept.")
        excused = start.state.excused_settings(saved.state, saved.settings)
        compared = ({k: v for k, v in s.items() if not k.startswith(excused)} for s in (saved.settings, self.settings))
        if (change := difference(*compared)) is not None:
            raise ValueError(
                f"{path} is the checkpoint of a different run: {change}. Restore that, or give another checkpoint; "
                "jv.load reads this one's state to start from."
            )
        if not history.begins_like(saved.history):
            raise ValueError(
                f"{path} is the checkpoint of a different run: observe gave something else for the initial state. "
                "Restore that function, or give another checkpoint."
            )
        if saved.step > steps or saved.time > until:
            raise ValueError(
                f"the run in {path} is at step {saved.step:,} and t = {saved.time:g}, which is past the steps or the "
                "until given. Raise them, or give another checkpoint; jv.load reads this one's state."
            )
        self.settings = saved.settings
        if self.snapshots is not None and self.writes:
            self._claim(self.snapshots, saved.step)
        history.parts = [saved.history]
        real = start.time.dtype.type
        tallies = {name: saved.tallies.get(name, zero) for name, zero in start.tallies.items()}
        origin: Any = np.int32(saved.origin[0]), real(saved.origin[1])
        record: Any = {n: np.asarray(saved.worst.get(n, 0), zero.dtype) for n, zero in fields_of(start.worst).items()}
        worst = ResolutionRecord(**record)
        state = start.state.resumed(saved.state)
        parts = state, real(saved.time), np.int32(saved.step), Origin(*origin), start.status, (), tallies, worst
        return Progress(*jax.device_put(parts))

    def _claim(self, directory: Path, step: int) -> None:
        """Make sure that the snapshots are this run's, and drop those that a kill left beyond its checkpoint."""
        files = snapshot_files(directory)
        later = [file for number, file in files.items() if number > step]
        if any(run_of(file) != identity(self.settings) for file in [*list(files.values())[:1], *later]):
            raise FileExistsError(f"{directory} holds the snapshots of another run. Give another directory.")
        for file in later:
            file.unlink()

    def save(self, progress: Progress, history: History) -> None:
        if self.checkpoint is not None and self.writes:
            origin = int(progress.origin.steps), float(progress.origin.time)
            tallies = {name: np.asarray(value) for name, value in progress.tallies.items()}
            record = Checkpoint(
                progress.state,
                int(progress.steps),
                float(progress.time),
                origin,
                tallies,
                history.arrays(),
                self.settings,
                {name: value.item() for name, value in fields_of(progress.worst).items()},
            )
            write_checkpoint(self.checkpoint, record, self.snapshots)

    def snapshot(self, progress: Progress) -> None:
        if self.snapshots is not None and self.writes:
            write_snapshot(
                self.snapshots, progress.state, int(progress.steps), float(progress.time), identity(self.settings)
            )
