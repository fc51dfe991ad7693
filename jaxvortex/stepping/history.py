"""A run's observations on the host. Those with a row for each slot are padded to the final capacity."""

from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np

from jaxvortex.base.buffer import Buffer


class History:
    """Each part has the times of some rows, and their observations, as a list of NumPy arrays."""

    def __init__(self) -> None:
        self.parts: list[list[np.ndarray]] = []
        self.first: Any = None
        self._pending: Iterable[Any] = ()

    def add(self, parts: Iterable[Any]) -> None:
        """Add parts that may still be under way on the device."""
        self.fetch()
        self._pending = parts

    def fetch(self) -> None:
        pending, self._pending = self._pending, ()
        for part in pending:
            self.first = self.first or part
            self.parts.append(_plain(part))

    def names(self) -> list[str]:
        self.fetch()
        return [jax.tree_util.keystr(path[1:]) for path, _ in jax.tree.leaves_with_path(self.first)][1:]

    def begins_like(self, saved: list[np.ndarray], *, in_kind_alone: bool = False) -> bool:
        """Whether the first row of other arrays is this history's, but for round-off and any difference of capacity."""
        own = self.arrays()
        if [(a.dtype, a.ndim) for a in own] != [(a.dtype, a.ndim) for a in saved]:
            return False
        if in_kind_alone:
            return True
        rows = [pair.astype(complex) for pair in self._joined([[a[:1] for a in part] for part in (own, saved)])]
        # Each is judged by the largest of them, as one that should be zero is nothing but round-off.
        scale = max(np.abs(pair[np.isfinite(pair)]).max(initial=0) for pair in rows)
        return all(np.allclose(pair[0], pair[1], rtol=0, atol=1e-4 * scale, equal_nan=True) for pair in rows)

    def arrays(self, closing: Iterable[Any] = ()) -> list[np.ndarray]:
        """The times, and then each leaf of the observations. The `closing` parts follow, and are not kept."""
        self.fetch()
        self.parts = [self._joined(self.parts)]
        return self._joined([*self.parts, *map(_plain, closing)])

    def whole(self, arrays: Sequence[Any]) -> Any:
        """The times and the observations, from arrays in the order of `arrays`."""

        def typed(like: Any, array: Any) -> Any:
            return (
                array
                if isinstance(like, np.ndarray)
                else jax.random.wrap_key_data(array, impl=jax.random.key_impl(like))
            )

        leaves, structure = jax.tree.flatten(self.first)
        return jax.tree.unflatten(structure, list(map(typed, leaves, arrays)))

    def _joined(self, parts: list[list[np.ndarray]]) -> list[np.ndarray]:
        if len(parts) == 1:
            return parts[0]
        fills = jax.tree.leaves(jax.tree.map(_padding, self.first, is_leaf=lambda node: isinstance(node, Buffer)))
        return [_stacked(pieces, fill) for *pieces, fill in zip(*parts, fills, strict=True)]


def _plain(part: Any) -> list[np.ndarray]:
    """The leaves in NumPy, in which random keys are their bits."""
    return [x if isinstance(x, np.ndarray) else np.asarray(jax.random.key_data(x)) for x in jax.tree.leaves(part)]


def _padding(node: Any) -> Any:
    if not isinstance(node, Buffer):
        return 0
    return jax.tree.map_with_path(lambda path, _: node.padding.get(path[0].name, 0), node)


def _stacked(pieces: list[np.ndarray], fill: int) -> np.ndarray:
    shape = np.max([piece.shape for piece in pieces], axis=0)[1:]

    def padded(piece: np.ndarray) -> np.ndarray:
        missing = shape - piece.shape[1:]
        return np.pad(piece, [(0, n) for n in (0, *missing)], constant_values=fill) if missing.any() else piece

    return np.concatenate([padded(piece) for piece in pieces])
