"""The wait for a first result, in fresh processes, beside an earlier commit's. Run it on an idle machine."""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

CHECKOUT = Path(__file__).parents[2]
JOBS = {
    "the README's gradient": (CHECKOUT / "README.md").read_text().partition("```python\n")[2].partition("```")[0],
    "a run with hairpin removal": """
ring = jv.ring_bundle(0.18, 1.0, 24, core_radius=0.05, spread=0.05, perturbation=(0, 0, 0.01), capacity=1024)
operators = [jv.ConserveVolume(), jv.Split(0.05), jv.RemoveHairpins(0.075, 0.05, reference_radius=0.05)]
flow, dt = jv.Flow(jv.cores.Chorin()), jv.MaxDisplacement(0.05)
print(jv.simulate(ring, flow, dt=dt, steps=200, until=0.4, operators=operators, observe=jv.centroid))
""",
    "jaxvortex demo": "from jaxvortex.cli import main; main(['demo'])",
}
SCRIPT = """
import time
began = time.perf_counter()
import jaxvortex as jv
imported = time.perf_counter()
{setting}
{job}
print(time.perf_counter() - imported, time.perf_counter() - began)
"""


def seconds(source: Path, job: str, cache: str, setting: str = "") -> tuple[float, float]:
    """Without the import, and with it."""
    own = {name: value for name, value in os.environ.items() if not name.startswith(("JAX_", "XLA_"))}
    environment = own | {"PYTHONPATH": str(source), "JAXVORTEX_CACHE_DIR": str(Path(cache, "cache"))}
    command = [sys.executable, "-c", SCRIPT.format(setting=setting, job=job)]
    output = subprocess.run(command, env=environment, cwd=cache, capture_output=True, text=True, check=True).stdout
    call, whole = map(float, output.split()[-2:])
    return call, whole


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", default="25d4684", help="the earlier commit (default: %(default)s)")
    parser.add_argument("--rounds", type=int, default=3, help="the best of so many counts (default: %(default)s)")
    arguments = parser.parse_args()

    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.check_output(["git", "archive", arguments.against, "jaxvortex"], cwd=CHECKOUT)
        subprocess.run(["tar", "-x"], input=archive, cwd=earlier, check=True)
        for source in (Path(earlier), CHECKOUT):  # As pip does when it installs.
            subprocess.run([sys.executable, "-m", "compileall", "-q", source / "jaxvortex"], check=True)
        for name, job in JOBS.items():
            rounds = []
            for _ in range(arguments.rounds):
                with tempfile.TemporaryDirectory() as old, tempfile.TemporaryDirectory() as new:
                    before = seconds(Path(earlier), job, old)
                    rounds.append([before, *(seconds(CHECKOUT, job, new, "jv.enable_cache()") for _ in range(2))])
            before, cold, warm = (min(times) for times in zip(*rounds, strict=True))
            print(f"{name}: {before[0]:.1f} s at {arguments.against}")
            for label, (call, whole) in (("cold caches", cold), ("a second process", warm)):
                ratios = f"{call / before[0]:.2f}; with the import {whole / before[1]:.2f}"
                print(f"  {label:18}{call:5.1f} s, a ratio of {ratios}", flush=True)


if __name__ == "__main__":
    main()
