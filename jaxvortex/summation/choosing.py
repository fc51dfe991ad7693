"""A sum that picks the direct one, the tree or the mesh, by what each should cost."""

from functools import partial
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, PyTree

from jaxvortex.jax_tools import any_member
from jaxvortex.summation.devices import Devices, as_mesh
from jaxvortex.summation.mesh import ParticleMesh
from jaxvortex.summation.methods import Direct, Kernel, Room, Side, Summation, checked_capacity
from jaxvortex.summation.tree import Tree

DIRECT, TREE, MESH = range(3)
PAIRS = {False: 3000, True: 1800}
"""The cost of a fast sum for each target or source at a tolerance of 1e-4, in pairs of the direct sum. The key says
whether the core is Gaussian, whose pairs cost more."""


class ChosenSum(Summation):
    tolerance: float = eqx.field(static=True)
    capacity: int | None = eqx.field(static=True, metadata={"is_setting": False})

    interpolates: ClassVar[bool] = True
    sums_all_images: ClassVar[bool] = True

    def __init__(self, tolerance: float = 1e-4, *, capacity: int | None = None, devices: Devices | None = None) -> None:
        self.tolerance = Tree(tolerance).tolerance
        self.capacity = checked_capacity(capacity)
        self.devices = as_mesh(devices)

    @property
    def methods(self) -> tuple[Direct, Tree, ParticleMesh]:
        options: dict[str, Any] = {"capacity": self.capacity, "devices": self.devices}
        return self.exact(), Tree(self.tolerance, **options), ParticleMesh(self.tolerance, **options)

    def for_sizes(self, targets: int, sources: int) -> Summation:
        return self if self._is_worth_a_fast_sum(True, targets, sources) else self.exact()

    def __call__(self, kernel: Kernel, targets: Side, sources: Side) -> tuple[PyTree[Array], Room | None]:
        numbers = self._possible(kernel, targets, sources)
        calls = [jax.jit(partial(self.methods[number], kernel, targets, sources)) for number in numbers]
        if len(calls) == 1:
            return calls[0]()
        limits = [room.capacity for _, room in map(jax.eval_shape, calls) if room is not None]

        def branch(call: Any) -> tuple[PyTree[Array], Array]:
            """The sums, and the room needed if there was too little, or else 0. The methods' lists differ in length."""
            sums, room = call()
            if room is None:
                return sums, jnp.int32(0)
            lacked = jnp.where(room.needed > room.capacity, jnp.maximum(room.needed, max(limits) + 1), 0)
            return sums, jnp.asarray(lacked, jnp.int32)

        index = (self.number(kernel, targets, sources) > jnp.array(numbers, jnp.int32)).sum(dtype=jnp.int32)
        sums, needed = lax.switch(index, [partial(branch, call) for call in calls])
        return sums, Room(needed, max(limits)) if limits else None

    def number(self, kernel: Kernel, targets: Side, sources: Side) -> Int[Array, ""]:
        """The index of the chosen method. Under `vmap`, all members take the method that the largest of them needs."""
        numbers = self._possible(kernel, targets, sources)
        counts = [jnp.asarray(side.count).astype(jnp.float32) for side in (targets, sources)]
        fastest = jnp.int32(TREE if TREE in numbers else numbers[0])
        if MESH in numbers[1:]:  # The mesh is fastest only where it leaves nothing to the cells.
            fastest = jnp.where(any_member(~self.methods[2].fit(kernel, targets, sources).is_whole), fastest, MESH)
        return jnp.where(any_member(self._is_worth_a_fast_sum(_is_smoothing(kernel), *counts)), fastest, numbers[0])

    def _possible(self, kernel: Kernel, targets: Side, sources: Side) -> list[int]:
        if kernel.splitting is not None and kernel.splitting.proportions is not None:
            return [MESH]
        if not self._is_worth_a_fast_sum(_is_smoothing(kernel), len(targets.points), len(sources.points)):
            return [DIRECT]
        has_mesh = _is_smoothing(kernel) and kernel.period is None and self.methods[2].has_room(kernel, sources)
        return [DIRECT, TREE] + [MESH] * has_mesh

    def _is_worth_a_fast_sum(self, is_smoothing: bool, targets: Any, sources: Any) -> Any:
        return targets * sources > PAIRS[is_smoothing] * (1e-4 / self.tolerance) ** 0.2 * (targets + sources)


def _is_smoothing(kernel: Kernel) -> bool:
    return kernel.splitting is not None and kernel.splitting.is_smoothing
