"""Running the members of an ensemble in batches, with NaN for each member that fails."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, PRNGKeyArray

from jaxvortex.calibration.model import TrialError, executable, flat_prediction, precision_of, run_trial
from jaxvortex.jax_tools import Traced
from jaxvortex.summation import spread_members


class EnsembleModel:
    """`predict` as a function of a parameter vector and a key, with a compiled program for each size of batch."""

    def __init__(self, function: Traced, start: np.ndarray, key: PRNGKeyArray) -> None:
        self._function, self._start = function, start
        self.predicted = jax.eval_shape(Traced.__call__, function, start, key)
        self.dtype, self.eps = precision_of(self.predicted, start.dtype)
        self.outputs = sum(leaf.size for leaf in jax.tree.leaves(self.predicted))

    def program(self, batch_size: int, mesh: Mesh | None, key: PRNGKeyArray) -> Callable[..., np.ndarray]:
        """Give (vectors, key, indices) ↦ a row of predictions for each member, whose key comes from its index."""
        like = np.tile(self._start, (batch_size, 1)), key, np.zeros(batch_size, np.uint32)
        compiled = executable(_batch, (self.dtype, mesh), self._function, *like)

        def rows(x: np.ndarray, key: PRNGKeyArray, indices: np.ndarray) -> np.ndarray:
            return run_trial(compiled, x.astype(self._start.dtype), key, indices.astype(np.uint32))[0]

        return rows


def _batch(options: Any, function: Traced, x: Array, key: PRNGKeyArray, indices: Array) -> list[Array]:
    (dtype, mesh), keys = options, jax.vmap(jax.random.fold_in, (None, 0))(key, indices)
    member = partial(flat_prediction, dtype, function)
    return [(_batched(member) if mesh is None else _shared(member, mesh))(x, keys)]


def _batched(member: Callable[..., Array]) -> Callable[..., Array]:
    """Map over the members. A single one skips `vmap`, which would run both sides of every branch."""
    return lambda x, keys: jax.vmap(member)(x, keys) if len(x) > 1 else member(x[0], keys[0])[None]


def _shared(member: Callable[..., Array], mesh: Mesh) -> Callable[..., Array]:
    """Map over the members, with an equal part of them on each device."""
    if mesh.is_multi_process:
        return spread_members(member, mesh)
    # The host gathers the results. Devices that did so themselves would wait for ever for one whose member has raised.
    rows = PartitionSpec(*mesh.axis_names)
    return jax.shard_map(_batched(member), mesh=mesh, in_specs=rows, out_specs=rows, check_vma=False)


class Runner:
    """Runs members, each with a key of its own. A member's key does not depend on the batches or the devices.

    Attributes:
        runs: The number of members so far.
        last_error: The message of the last error that a member raised, if any did.
    """

    def __init__(
        self,
        model: EnsembleModel,
        key: PRNGKeyArray,
        batch_size: int,
        mesh: Mesh | None,
        on_batch: Callable[[int], Any],
    ) -> None:
        self._program, self._outputs = model.program(batch_size, mesh, key), model.outputs
        self._key, self._batch_size, self._on_batch = key, batch_size, on_batch
        self.runs, self.last_error = 0, ""

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Give a row of predictions for each row of parameters."""
        rows = []
        for first in range(0, len(x), self._batch_size):
            batch = x[first : first + self._batch_size]
            rows.append(self._run(batch, self.runs + np.arange(len(batch))))
            self.runs += len(batch)
            self._on_batch(len(batch))
        return np.concatenate(rows)

    def _run(self, x: np.ndarray, indices: np.ndarray) -> np.ndarray:
        # Copies of the last member fill a short batch, so that one program serves all.
        padded = np.minimum(np.arange(self._batch_size), len(x) - 1)
        try:
            return self._program(x[padded], self._key, indices[padded])[: len(x)]
        except TrialError as error:
            self.last_error = str(error)
        if len(x) == 1:
            return np.full((1, self._outputs), np.nan)
        # One member that raises stops its whole batch, so each half runs again until that member is alone.
        half = len(x) // 2
        return np.concatenate([self._run(x[:half], indices[:half]), self._run(x[half:], indices[half:])])
