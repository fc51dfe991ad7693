"""The states of a run, one file each, so that no crash can harm those already written."""

import re
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, overload

import numpy as np

from jaxvortex.io.atomic import AnyPath
from jaxvortex.io.hdf5 import attribute, reading, writing
from jaxvortex.io.states import load, write_state
from jaxvortex.state.base import State


class Snapshots(Sequence[State]):
    """A run's states in order. Each is read when it is asked for."""

    def __init__(self, paths: Sequence[Path]) -> None:
        self.paths = list(paths)

    def __len__(self) -> int:
        return len(self.paths)

    @overload
    def __getitem__(self, index: int) -> State: ...
    @overload
    def __getitem__(self, index: slice) -> "Snapshots": ...
    def __getitem__(self, index: int | slice) -> Any:
        return Snapshots(self.paths[index]) if isinstance(index, slice) else load(self.paths[index])

    @cached_property
    def times(self) -> np.ndarray:
        return np.array([_attribute_of(path, "time", float) for path in self.paths])

    @cached_property
    def steps(self) -> np.ndarray:
        return np.array([_attribute_of(path, "step", int) for path in self.paths], int)

    def __repr__(self) -> str:
        return f"Snapshots({len(self)} states)"


def load_snapshots(path: AnyPath) -> Snapshots:
    """The snapshots of a `run`, from their directory or from its checkpoint: a sequence with `.times` and `.steps`."""
    directory = Path(path).expanduser()
    if not directory.is_dir():
        if (linked := directory_of(directory)) is None:
            raise ValueError(f"{path} is not from a run with snapshots. Read its one state with jv.load.")
        directory = linked
    if not (paths := snapshot_files(directory)):
        raise FileNotFoundError(f"there are no snapshots in {directory}. Give the directory that jv.run wrote to.")
    return Snapshots(list(paths.values()))


def directory_of(checkpoint: Path) -> Path | None:
    with reading(checkpoint) as file:
        return checkpoint.resolve().parent / attribute(file, "snapshots", str) if "snapshots" in file.attrs else None


def snapshot_files(directory: Path) -> dict[int, Path]:
    """The snapshots in a directory, keyed and ordered by their step."""
    return {int(p.stem[5:]): p for p in sorted(directory.glob("step_*.h5")) if re.fullmatch(r"step_\d{10}", p.stem)}


def run_of(snapshot: Path) -> str:
    return _attribute_of(snapshot, "run", str)


def _attribute_of(snapshot: Path, name: str, kind: type) -> Any:
    with reading(snapshot) as file:
        return attribute(file, name, kind)


def write_snapshot(directory: Path, state: Any, step: int, time: float, run: str) -> None:
    with writing(directory / f"step_{step:010d}.h5") as file:
        file.attrs.update(step=step, time=time, run=run)
        write_state(file, state)
