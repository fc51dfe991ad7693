"""The `jaxvortex` command."""

import argparse
import os
import platform
import tempfile
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

import jax

import jaxvortex as jv
from jaxvortex.summation import describe_lowering


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="jaxvortex", description=jv.__doc__)
    parser.add_argument("--version", action="version", version=f"jaxvortex {jv.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    demo = commands.add_parser("demo", help="run Chorin's perturbed ring, with gradients and a figure")
    demo.add_argument("--out", type=Path, default=Path("out"), help="directory for the figure (default: %(default)s)")
    commands.add_parser("info", help="print versions, devices and the lowering in use")
    arguments = parser.parse_args(argv)

    try:
        lowering, reason = describe_lowering()
    except ValueError as error:
        raise SystemExit(f"jaxvortex: {error}") from None
    if arguments.command == "info":
        _info(lowering, reason)
    elif lowering == "none":
        raise SystemExit(f"jaxvortex: {reason}")
    else:
        _demo(arguments.out)


def _info(lowering: str, reason: str) -> None:
    lines = {
        "jaxvortex": jv.__version__,
        "python": f"{platform.python_version()} on {platform.system()} {platform.machine()}",
        **{name: version(name) for name in ("jax", "jaxlib", "equinox", "optax", "numpy", "matplotlib")},
        "devices": f"{', '.join(f'{d.platform}:{d.id}' for d in jax.devices())} ({os.cpu_count()} CPU cores)",
        "lowering": f"{lowering}, because {reason}",
    }
    for name, value in lines.items():
        print(f"{name:12}{value}")


def _demo(out: Path) -> None:
    try:
        out.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=out).close()  # Fail now, not after the run.
    except OSError as error:
        raise SystemExit(f"jaxvortex: cannot write to {out} ({error.strerror}). Give another --out.") from None
    jax.config.update("jax_enable_x64", True)

    import matplotlib

    matplotlib.use("agg")
    from jaxvortex.demo import run_demo

    run_demo(out)
