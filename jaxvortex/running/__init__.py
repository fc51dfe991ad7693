"""`run`: the host's loop over compiled chunks of steps, with growth, checkpoints and snapshots."""

from jaxvortex.running.loop import run

__all__ = ["run"]
