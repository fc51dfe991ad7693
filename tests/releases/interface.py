"""The public interface as data.

To record a release, run `python -m releases.interface` in `tests/`. It prints what the manual promises of the
jaxvortex that it imports.
"""

import dataclasses
import inspect
import json
import re
import tempfile
from pathlib import Path

import jax
from releases import manual

import jaxvortex as jv

INTERNAL = {"advance"}
"""How the step calls an integrator, which the manual does not offer to users."""


def _read():
    with tempfile.TemporaryDirectory() as name:
        (blade := Path(name, "blade.txt")).write_text("r/R c/R beta\n0.2 0.1 30\n1 0.1 10\n", encoding="utf-8")
        jv.save(Path(name, "step_0000000000.h5"), jv.Vortons([], []))
        return {"read_blade()": jv.read_blade(blade, tip_radius=1), "load_snapshots()": jv.load_snapshots(name)}


def _seen_by_a_closure(vortons, flow):
    seen = []

    def closure(vorton):
        seen.append(vorton)
        return vorton.model

    jax.eval_shape(lambda: jv.Subfilter(closure)(vortons, flow, dt=0.1))
    return seen[0]


def _returned():
    """One of each kind of object that public functions return, but whose class has no public name."""
    flow, nothing = jv.Flow(jv.cores.Gaussian(), freestream=(1, 0, 0.1)), jv.Vortons([], [])
    ring, wing = jv.segment_ring(1.0, 1.0, 4, core_radius=0.5), jv.Wing([(0, 0, 0), (0, 1, 0)], 1.0, panels=(1, 1))
    flight, ball = jv.launch(wing, flow, rows=1), jv.sphere(subdivisions=0)
    layer, around = jv.boundary_layer(ball, (1, 0, 0), 0.01, levels=2, loop_strength=1, capacity=8, tile_capacity=8)
    plate, along = jv.flat_plate((1, 1), (1, 0), 0.01, mesh=(2, 2), levels=2, loop_strength=1, capacity=8)
    blades, polar = jv.rotor((0.3, 1), 0.1, 0.3, panels=(1, 1)), jv.Polar([-1, 1], [-1, 1], [0, 0])
    vortons, mean = jv.vorton_ring(1.0, 1.0, 4, core_radius=0.5), jv.smoothed(lambda x, key: x, 0.1)
    traced = {
        "stability()": lambda: jv.stability(vortons, flow),
        "equilibrium()": lambda: jv.equilibrium(vortons, flow),
        "steady()": lambda: jv.steady(wing, flow),
        "steady().span": lambda: jv.steady(wing, flow).span,
        "loads(flight)": lambda: jv.loads(flight, flow),
        "loads(body)": lambda: jv.loads(nothing, around),
        "rates(vortons)": lambda: jv.rates(nothing, flow),
        "rates(segments)": lambda: jv.rates(ring, flow),
        "moments()": lambda: jv.moments([1.0]),
        "vorticity_norms()": lambda: jv.vorticity_norms(ring),
        "flat_plate().partition()": lambda: plate.partition(along),
        "simulate().resolution": lambda: jv.simulate(ring, flow, dt=0.1, steps=0).resolution,
        "loads(flight).rotors": lambda: jv.loads(jv.launch(blades, flow, rows=1), flow).rotors,
        "Polar()()": lambda: polar(0.1),
        "closest_approach()": lambda: jv.closest_approach(ring),
        "smoothed().estimate()": lambda: mean.estimate(1.0, jax.random.key(0)),
    }
    return {name: jax.eval_shape(function) for name, function in traced.items()} | {
        "launch()": flight,
        "launch().wake": flight.wake,
        "boundary_layer()": layer,
        "boundary_layer().plate": layer.plate,
        "flat_plate().plate": plate.plate,
        "flat_plate().tiles": plate.tiles,
        "check_resolution()": jv.check_resolution(ring, flow, 0.1),
        "with_tracers()": jv.with_tracers(vortons, (0, 0, 0)),
        "smoothed()": mean,
        "the argument of a closure": _seen_by_a_closure(vortons, flow),
        **_read(),
    }


def _signature(function):
    def described(parameter):
        if parameter.default is parameter.empty:
            return f"{parameter.name} {parameter.kind.name}"
        default = re.sub(r"\s", "", repr(parameter.default))
        return f"{parameter.name} {parameter.kind.name} {default}"

    return [described(parameter) for parameter in inspect.signature(function).parameters.values()]


def _members(name, value):
    ours = [kind for kind in value.__mro__ if kind.__module__.startswith("jaxvortex")]
    fields = [field.name for field in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
    for member in {*fields, *(key for kind in ours for key in vars(kind))}:
        if member == "__call__" or not (member.startswith("_") or member in INTERNAL):
            method = getattr(value, member, None)
            yield f"{name}.{member}", _signature(method) if inspect.isfunction(method) else []


def _entries(name, value):
    if inspect.ismodule(value):
        for member in value.__all__:
            yield from _entries(f"{name}.{member}", getattr(value, member))
    elif inspect.isclass(value):
        yield name, _signature(value.__init__) if dataclasses.is_dataclass(value) else []
        yield from _members(name, value)
    else:
        yield name, _signature(value)


def interface():
    """For each public name and each member of a public class, its parameters with their kinds and defaults."""
    returned = (entry for name, value in _returned().items() for entry in _members(name, type(value)))
    return dict(sorted([*_entries("jv", jv), *returned]))


def promised():
    """The public names, with only those members that the manual names."""
    present = interface()
    names = [name for name in present if name.rpartition(".")[0] in ("jv", "jv.cores", "jv.plot")]
    names += [f"{owner}.{member}" for owner, members in manual.MEMBERS.items() for member in members.split()]
    return {name: None if name in manual.MADE_BY_THE_LIBRARY else present[name] for name in sorted(names)}


if __name__ == "__main__":
    print("{\n" + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in promised().items()) + "\n}")
