"""A long run's dealings with the person at the keyboard: the progress bar, and requests to stop."""

import math
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from jaxvortex.stepping.host_loop import Course
from jaxvortex.stepping.step import Progress


@contextmanager
def progress_bar(
    is_wanted: bool | None, start: Progress, steps: int, span: tuple[float, float]
) -> Iterator[Callable[[Course], None]]:
    """A function that shows how far the run has come."""
    if is_wanted is None:
        is_wanted = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not is_wanted:
        yield lambda _: None
        return
    from tqdm.auto import tqdm  # Slow to import.

    def share(progress: Progress) -> float:
        gone, duration = float(progress.time) - span[0], span[1] - span[0]
        return min(gone / duration if 0 < duration < math.inf else int(progress.steps) / max(steps, 1), 1)

    def show(course: Course) -> None:
        progress = course.now
        counts = [f"{int(b.count):,} {type(b).__name__.lower()}" for b in progress.state.buffers.values()]
        bar.set_description_str(
            f"t = {float(progress.time):.5g}, step {int(progress.steps):,}, {', '.join(counts)}", False
        )
        bar.update(share(progress) - bar.n)

    layout = "{desc} {percentage:3.0f}% {bar} {elapsed} gone, {remaining} left"
    with tqdm(total=1, initial=share(start), desc="compiling", bar_format=layout, miniters=0) as bar:
        yield show


@contextmanager
def stop_requests(*, is_heeded: bool) -> Iterator[list[int]]:
    """A list that gains Ctrl-C or SIGTERM when it arrives. That takes its usual effect on leaving, or if repeated."""
    received: list[int] = []
    can_listen = is_heeded and threading.current_thread() is threading.main_thread()
    usual = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM) if can_listen}
    usual = {number: handler for number, handler in usual.items() if handler not in (None, signal.SIG_IGN)}

    def note(number: Any, _frame: Any) -> None:
        received.append(number)
        signal.signal(number, usual[number])

    for number in usual:
        signal.signal(number, note)
    try:
        yield received
    finally:
        for number, handler in usual.items():
            signal.signal(number, handler)
    if received:
        signal.raise_signal(received[0])
        # If a handler lets the program go on, an unfinished run must still not pass for a finished one.
        raise KeyboardInterrupt if received[0] == signal.SIGINT else SystemExit(128 + received[0])
