"""The scenes of wings. Most have two wings of two sections each, so that they share their compiled programs."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from laws.quantities import DISPLACEMENT, DURATION, INSTANT, LENGTH, NUMBER, POINT, RATE, VORTICITY
from laws.scenes import PROBES, Posed, Scene, at_the_end, gusty_flow, simulate

import jaxvortex as jv

STRIPS = 4


def _wing(change, place, edge, chord, twist, *, strips=STRIPS, **options):
    sections = change(place, edge), change(LENGTH, chord), change(NUMBER, twist)
    return jv.Wing(*sections, panels=(2, strips), **options)


def _in_order(change, wings):
    return wings if change.order is None else wings[::-1]


def _bent_wing(change, place=POINT):
    """A cambered wing with a change of dihedral. It is in two pieces, and whole under the law of pieces."""
    sections = np.array([(0, -1, 0.1), (0.1, 0.5, 0.1), (0.4, 1.7, 1.0)]), (0.9, 1, 0.6), (0.04, 0.06, 0.01)
    if change.pieces is not None:
        return [_wing(change, place, *sections, strips=2 * STRIPS, camber="2412")]
    pieces = ([column[k : k + 2] for column in sections] for k in (0, 1))
    return _in_order(change, [_wing(change, place, *piece, camber="2412") for piece in pieces])


def _fin_on_a_tail(change, twist=0.0):
    """A fin on a tail that is set at −2°. In pieces, the tail is cut at the fin."""
    fin = _wing(change, POINT, [(0, 0, 0), (0.3, 0, 1)], (0.7, 0.5), (twist, twist))
    spans, strips = ([(-1, 1)], STRIPS) if change.pieces is None else ([(-1, 0), (0, 1)], STRIPS // 2)
    tail = [
        _wing(change, POINT, [(0, y, 0) for y in ends], (0.7, 0.7), (-0.035, -0.035), strips=strips) for ends in spans
    ]
    return _in_order(change, [*tail, fin])


def _mirrored_wing(change):
    """A wing with its root on the mirror. In pieces, its halves are given apart."""
    edge, chord, twist = np.array([(0, 0, 0), (0.3, 2, 0.3)]), (1, 0.6), (0.06, 0.02)
    if change.pieces is None:
        return [_wing(change, POINT, edge, chord, twist, mirror=True, camber="2412")]
    return [_wing(change, POINT, half, chord, twist, camber="2412") for half in (edge * [1, -1, 1], edge)]


def _at_rest(name, wings, *kinds, slow=True):
    def build(change):
        flow = gusty_flow(change, freestream=(1.5, 0.1, 0.15))
        return Posed(wings(change), flow, change(POINT, PROBES), np.nan, change)

    return Scene(name, build, kinds, slow)


class Path(eqx.Module):
    """A steady turn about a point that heaves. Its numbers are fields, so every frame shares one program."""

    spin: jax.Array
    place: jax.Array
    heave: jax.Array
    frequency: jax.Array
    start: jax.Array

    def __call__(self, time):
        elapsed = time - self.start
        return self.spin * elapsed, self.place + self.heave * jnp.sin(self.frequency * elapsed)


def _in_flight(name, wings, spin, *kinds, slow=True):
    """Wings that have flown for some steps, so that they have a wake of both a lattice and vortons."""

    def build(change):
        values = (VORTICITY, spin), (POINT, (0, 0, 0)), (DISPLACEMENT, (0, 0, 0.05)), (RATE, 2), (INSTANT, 0)
        path = Path(*(jnp.asarray(change.exactly(*value)) for value in values))
        flow = gusty_flow(change, freestream=(1.5, 0.1, 0.15))
        flight = jv.launch(wings(change), flow, motion=path, rows=2, capacity=96 + change.spare)
        dt = float(change.exactly(DURATION, 0.15))
        launched = Posed(flight, flow, change(POINT, PROBES), dt, change, {"motion": path})
        return at_the_end(launched, simulate(launched))

    return Scene(name, build, kinds, slow)


def _blades(change, polar=None):
    sections = change(LENGTH, (0.4, 1.5)), change(LENGTH, (0.5, 0.3)), change(NUMBER, (-0.8, -0.3))
    return _in_order(change, jv.rotor(*sections, axis=(1, 0, 0), panels=(2, STRIPS), polar=polar))


FIN_ON_A_TAIL = (_at_rest("a fin on a tail", _fin_on_a_tail, "Wing", slow=False),)
TWISTED_FIN = (_at_rest("a twisted fin", lambda c: _fin_on_a_tail(c, 0.05), "Wing", "Wing as a twisted fin"),)
MIRRORED_WING = (_at_rest("a mirrored wing", _mirrored_wing, "Wing", "Wing with mirror=True"),)
WINGS = (_at_rest("a bent wing in two pieces", _bent_wing, "Wing"), *FIN_ON_A_TAIL, *TWISTED_FIN, *MIRRORED_WING)
FLIGHT = (
    _in_flight("a bent wing that pitches and heaves", lambda c: _bent_wing(c, DISPLACEMENT), (0, 0.1, 0), "launch"),
)
ROTOR = (_in_flight("a rotor", _blades, (2, 0, 0), "rotor"),)


def _spinning(change):
    flow = gusty_flow(change, freestream=(1.5, 0.1, 0.15))
    sections = (change(LENGTH, values) for values in ((0.4, 1.5), (0.5, 0.3), (0, 0.1), (0.05, 0)))
    radius, chord, prebend, presweep = sections
    shape = {"axis": (1, 0, 0), "panels": (2, STRIPS), "prebend": prebend, "presweep": presweep}
    blades = jv.rotor(radius, chord, change(NUMBER, (-0.8, -0.3)), center=change(POINT, (0, 0, 0)), **shape)
    spin = jv.Spin(jnp.asarray(change.exactly(RATE, 2)))
    flight = jv.launch(_in_order(change, blades), flow, motion=spin, rows=2, capacity=96 + change.spare)
    launched = Posed(
        flight, flow, change(POINT, PROBES), float(change.exactly(DURATION, 0.15)), change, {"motion": spin}
    )
    return at_the_end(launched, simulate(launched))


SPINNING = (Scene("a bent rotor with a Spin", _spinning, ("rotor", "Spin"), True),)
STALLING = jv.Polar([-0.3, -0.2, 0.2, 0.3], [-0.8, -0.9, 1.3, 1.2], [0.1, 0.02, 0.02, 0.1], -0.05).extended()
LIFTING_LINES = (_in_flight("a rotor with a polar", lambda c: _blades(c, STALLING), (2, 0, 0), "rotor", "Polar"),)
