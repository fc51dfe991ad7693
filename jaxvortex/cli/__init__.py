"""The `jaxvortex` command: the demo, and what it does with saved runs."""

from jaxvortex.cli.command import main

__all__ = ["main"]
