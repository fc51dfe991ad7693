"""Count what the sums would cost a GPU in float32, from their programs. It needs what `cards.py` does, and no card."""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any
from unittest import mock

import cards
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxvortex as jv
from jaxvortex.flow.velocity import velocity_at
from jaxvortex.operators.hairpins import search
from jaxvortex.summation import xla


def cloud(n: int) -> np.ndarray:
    return np.random.default_rng(0).random((2, n, 3), np.float32)


def velocity(summation: Any, core: jv.cores.Core = jv.cores.RosenheadMoore()) -> Callable[[Any], jax.Array]:
    flow = jv.Flow(core, summation=summation)

    def function(rows: Any) -> jax.Array:
        # As in a run, the count is not known beforehand, and a full list does not call the host.
        state = jv.Vortons(*rows, 1e-3).replace(count=jnp.isfinite(rows[0, :, 0]).sum())
        return velocity_at(state, flow, state.position, state.count).value

    return function


def bytes_for_each_pair(card: str, function: Callable[[Any], Any], n: int = xla.WHOLE) -> float:
    """All the program's working memory, for a sum that is one tile. An array of pairs would have to be in it."""
    return cards.compiled_for(card, function, cloud(n)).memory_analysis().temp_size_in_bytes / n**2


def waiting_places(card: str, function: Callable[[Any], Any], argument: Any) -> int | None:
    """The compiled program's loops whose number of turns XLA does not know. JAX 0.7.2 does not give its text."""
    text = cards.compiled_for(card, function, argument).as_text()
    return text and sum("known_trip_count" not in line for line in re.findall(r".* while\(.*", text))


@contextmanager
def counting(*, does_arithmetic: bool) -> Iterator[Counter[str]]:
    """The CPU takes a GPU's path, and counts each test of a loop with a traced bound, and the pairs in each tile."""
    counts: Counter[str] = Counter()
    while_loop, fori_loop, tile_sums = lax.while_loop, lax.fori_loop, xla._gpu_tile_sums

    def count(name: str, amount: int = 1) -> None:
        jax.debug.callback(lambda: counts.update({name: amount}))

    def counted_while(goes_on: Any, body: Any, start: Any) -> Any:
        count("tests")
        return while_loop(goes_on, lambda carry: (count("tests"), body(carry))[1], start)

    def counted_for(lower: Any, upper: Any, body: Any, start: Any) -> Any:
        if not isinstance(lower, jax.core.Tracer) and not isinstance(upper, jax.core.Tracer):
            return fori_loop(lower, upper, body, start)
        return counted_while(lambda c: c[0] < upper, lambda c: (c[0] + 1, body(*c)), (lower, start))[1]

    def counted_tile(function: Any, rows: Any, tile: tuple[int, int, int], live: Any) -> Any:
        count("pairs", tile[0] * tile[1] * tile[2])
        sums = tile_sums(function, rows, tile, live)
        return sums if does_arithmetic else [jnp.zeros_like(total) for total in sums]

    jax.clear_caches()
    with (
        mock.patch.dict("os.environ", JAXVORTEX_BACKEND="xla"),
        mock.patch.multiple(lax, while_loop=counted_while, fori_loop=counted_for),
        mock.patch.object(xla, "_gpu_tile_sums", counted_tile),
        mock.patch.object(xla, "CPU", xla.ACCELERATOR._replace(tile_sums=counted_tile)),
        mock.patch.multiple(search, FEW=np.inf, as_one_kernel=lambda function, *arguments: function(*arguments)),
    ):
        yield counts
        jax.effects_barrier()
    jax.clear_caches()


def counted(function: Callable[[Any], Any], argument: Any) -> Counter[str]:
    with counting(does_arithmetic=False) as counts:
        jax.block_until_ready(jax.jit(function)(argument))
    return counts


def hairpins() -> None:
    def removal(rows: Any) -> jax.Array:
        state = jv.Segments(rows[0], rows[0] + 0.2 * (rows[1] - 0.5), 1, 0.02 + 0.08 * rows[1, :, 0], capacity=2048)
        step = jv.Step(jv.Flow(jv.cores.Chorin()), 1, 0.0, None, None)
        return jv.RemoveHairpins(0.5, 0.1, reference_radius=0.1).apply(state, step).tallies["hairpins_removed"]

    with counting(does_arithmetic=True) as counts:
        removed = int(jax.jit(removal)(cloud(1000)))
    places = waiting_places("T4", removal, cloud(1000))
    print(f"Hairpins: {counts['tests']} loop tests for {removed} pairs, in {places} of the compiled program's loops")


def main() -> None:
    cards.prepare()
    direct = velocity(jv.Direct())
    cores = [getattr(jv.cores, name)() for name in jv.cores.__all__ if name not in ("Core", "Straight", "Thin")]
    sums = {type(core).__name__: velocity(jv.Direct(), core) for core in cores}
    sums["the gradient"] = jax.grad(lambda rows: (direct(rows) ** 2).sum())
    for name, function in sums.items():
        sizes = ", ".join(f"{bytes_for_each_pair(card, function):.2f} on the {card}" for card in cards.CARDS)
        print(f"Bytes of memory for each pair, {name}: {sizes}")
    print(f"Pairs beyond those needed at 10⁴: {counted(direct, cloud(10**4))['pairs'] / 1e8 - 1:.2%}")
    for name, function, n in (("direct", direct, 10**5), ("tree", velocity(jv.Tree()), 10**6)):
        counts, places = counted(function, cloud(n)), waiting_places("T4", function, cloud(n))
        print(f"Loop tests, {name} at {n:,}: {counts['tests']}, in up to {places} of the program's loops")
    hairpins()


if __name__ == "__main__":
    main()
