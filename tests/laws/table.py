"""The table of laws, with a row for every public name.

Every law in `laws.LAWS` holds for every row in each of its scenes, unless the row says `Exempt` or `Only`, and why.
A row for a kind of state or a domain also limits all that is measured in a scene of that kind. In the functions,
`s` is a `Posed` scene, and `c` is the `Change`, which converts an input as in `c(LENGTH, 0.1)`.
"""

from laws import laws, readings, states
from laws import quantities as q
from laws.body_scenes import BODY, HULL, PLATE, ROOM_FOR_A_WAKE, SURFACE, no_slip
from laws.element_scenes import (
    ALL_IMAGES,
    BY_MESH,
    BY_TREE,
    KNOT,
    MANY_SEGMENTS,
    MANY_VORTONS,
    ONE_AXIS,
    PERIODIC,
    ROUGH_VORTONS,
    SEGMENTS,
    THIN,
    VORTONS,
    WALL,
    with_core,
)
from laws.laws import FAST_SUM_TOLERANCE, SPACING
from laws.others import OTHERS
from laws.quantities import Quantity, Unordered
from laws.rows import Exempt, Measurement, Only, Operation, Run
from laws.wing_scenes import FLIGHT, LIFTING_LINES, MIRRORED_WING, ROTOR, SPINNING, TWISTED_FIN, WINGS

import jaxvortex as jv

ELEMENTS = SEGMENTS + VORTONS
RATES = Unordered(q.POINT, q.VELOCITY, q.STRENGTH_RATE)

NO_SUM = Exempt("It takes no sum by the flow's summation.")
SAME_SUM = Exempt("Its only sum is that of `velocity`, `velocity_gradient` or `rates`.")
BY_LINKS = Exempt("It goes by the links, which pieces lack.")
BY_ELEMENT = Exempt("It counts each element once, however strong.")
ONCE_A_STEP = Exempt("It acts in full in each step, however short.")
ONE_CELL_EACH = Exempt("Each vorton stands for one cell of fluid.")
BY_CHANCE = Exempt("Its random steps go by the slots and the axes, so the law holds for the mean alone.")
NEW_KEY = Exempt("A second run counts its steps from 1, so it needs a new key. A checkpoint goes on exactly.")
ZERO_IS_APART = Only(laws.NUDGES_THAT_KEEP_ZEROS, "An element without strength has no direction, and is left out.")
EVERY_OTHER_STEP = Only(laws.PAUSES_AT_EVEN_STEPS, "A second run counts `every` from its own first step.")
CUBIC = {
    "rotation": Only(laws.TURNS_OF_A_CUBE, "A lattice or a box lies along the axes."),
    "mirror": Only(laws.MIRRORS_OF_A_CUBE, "A lattice or a box lies along the axes."),
}
STAYS = Exempt("Something in it stays in place, and the stream passes that.")
WITH_THE_STREAM = Exempt("The speed that it goes by includes the stream, as the manual says.")
ON_THE_LATTICE = CUBIC | {"shift": Only(laws.SHIFTS_BY_CELLS, "The lattice is fixed in space."), "stream": STAYS}
UPRIGHT = {
    "rotation": Only(laws.TURNS_ABOUT_Z, "The vertical is special."),
    "mirror": Only(laws.UPRIGHT_MIRRORS, "The vertical is special."),
}
NO_RUN = dict.fromkeys(("halves", "sliver", "stream"), Exempt("It takes no part in a run."))
NO_MEMORY = dict.fromkeys(("halves", "sliver", "stream"), Exempt("A sum keeps nothing from one step to the next."))
PER_ELEMENT = Exempt("It has a row for each element. The runs of segments and vortons hold it to this law.")
ALONG_X = {
    "rotation": Only(laws.ROLLS, "The chords lie along x, and twist is nose up."),
    "mirror": Only(laws.MIRROR_IN_Y, "The chords lie along x, and twist is nose up."),
}
JOINED = Only(laws.LAWS["pieces"].changes, "A joint is straight, where a wing that is whole has its camber.", 0.02)
NO_SLOTS = Exempt("It has no empty slots.")
ONE_SURFACE = Exempt("A surface is closed, so it cannot be cut.")
BY_THRESHOLD = Exempt("The threshold goes by the strength of each vorton.")
DROPS_AGAIN = Only(laws.LAWS["sliver"].changes, "Even a short step drops what is below the threshold of 2%.", 0.02)
DIFFUSES_ON_THE_LATTICE = ON_THE_LATTICE | {
    law: Only(limit.changes, "Diffusion takes the axes in turn, and their order matters where the lattice ends.", 1e-3)
    for law, limit in CUBIC.items()
}
BY_THE_TILES = {
    "halves": NEW_KEY,
    "sliver": Exempt("Each step sheds all of the slip, however short it is."),
    "order": Exempt("The random steps of the tiles go by their slots."),
    "pieces": ONE_SURFACE,
    "stream": STAYS,
}

MEASUREMENTS = {
    "velocity": Measurement(readings.velocity, q.VELOCITY, ELEMENTS, fast_sum=MANY_VORTONS + MANY_SEGMENTS),
    "velocity_gradient": Measurement(
        lambda s: jv.velocity_gradient(s.state, s.flow, s.probes), q.GRADIENT, ELEMENTS, fast_sum=MANY_VORTONS
    ),
    "vorticity": Measurement(
        lambda s: jv.vorticity(s.state, s.flow, s.probes), q.VORTICITY, ELEMENTS, fast_sum=MANY_VORTONS
    ),
    "rates": Measurement(readings.rates, RATES, ELEMENTS, fast_sum=MANY_VORTONS, pieces=PER_ELEMENT),
    "impulse": Measurement(readings.impulse, q.IMPULSE, ELEMENTS + THIN + FLIGHT, fast_sum=NO_SUM),
    "energy": Measurement(
        lambda s: jv.energy(s.state, s.flow), q.ENERGY, ELEMENTS + WALL + THIN + BODY + FLIGHT, fast_sum=MANY_VORTONS
    ),
    "enstrophy": Measurement(lambda s: jv.enstrophy(s.state, s.flow), q.ENSTROPHY, ELEMENTS, fast_sum=MANY_VORTONS),
    "helicity": Measurement(lambda s: jv.helicity(s.state, s.flow), q.HELICITY, ELEMENTS, fast_sum=MANY_VORTONS),
    "centroid": Measurement(lambda s: jv.centroid(s.state), q.POINT, ELEMENTS, fast_sum=NO_SUM),
    "ring_speed": Measurement(
        lambda s: jv.ring_speed(s.state, s.flow), q.SPEED, ELEMENTS, fast_sum=SAME_SUM, stream=WITH_THE_STREAM
    ),
    "ring_radius": Measurement(lambda s: jv.ring_radius(s.state), q.LENGTH, ELEMENTS, fast_sum=NO_SUM),
    "ring_modes": Measurement(lambda s: jv.ring_modes(s.state, 4), q.LENGTH, ELEMENTS, fast_sum=NO_SUM),
    "strength_spread": Measurement(
        lambda s: jv.strength_spread(s.state), q.NUMBER, ELEMENTS, fast_sum=NO_SUM, pieces=BY_ELEMENT
    ),
    "mean_cosine": Measurement(
        lambda s: jv.mean_cosine(s.state), q.NUMBER, ELEMENTS, fast_sum=NO_SUM, pieces=BY_ELEMENT, nudge=ZERO_IS_APART
    ),
    "entrainment_radius": Measurement(
        lambda s: jv.entrainment_radius(s.state), q.LENGTH, ELEMENTS, fast_sum=NO_SUM, pieces=BY_ELEMENT, **UPRIGHT
    ),
    "mean_square_velocity": Measurement(
        lambda s: jv.mean_square_velocity(s.state, s.flow, s.probes),
        Quantity(2, -2, "diagonal"),
        ELEMENTS,
        fast_sum=SAME_SUM,
        stream=WITH_THE_STREAM,
        rotation=Only(laws.TURNS_OF_A_CUBE, "It has an entry for each axis."),
        mirror=Only(laws.MIRRORS_OF_A_CUBE, "It has an entry for each axis."),
    ),
    "structure_function": Measurement(
        lambda s: readings.structure_function(s.state, s.flow, s.probes, s.change(q.LENGTH, [0.1, 0.7])),
        Quantity(2, -2),
        VORTONS,
        fast_sum=SAME_SUM,
        rotation=Only(laws.CYCLES_OF_AXES, "It steps along +x, +y and +z."),
        mirror=Only(laws.SWAPS_OF_AXES, "It steps along +x, +y and +z."),
    ),
    "energy_spectrum": Measurement(
        lambda s: jv.energy_spectrum(s.state, s.flow, s.change(q.PER_LENGTH, [0.3, 2, 7])),
        q.SPECTRUM,
        ELEMENTS,
        fast_sum=NO_SUM,
    ),
    "interaction_energy": Measurement(
        lambda s: jv.interaction_energy(s.state, s.flow), q.ENERGY, ELEMENTS, fast_sum=NO_SUM
    ),
    "inviscid_dissipation": Measurement(
        lambda s: jv.inviscid_dissipation(s.state, s.flow), q.POWER, VORTONS, fast_sum=SAME_SUM
    ),
    "check_resolution": Measurement(readings.resolution, q.NUMBER, ELEMENTS, fast_sum=SAME_SUM, pieces=BY_ELEMENT),
    "vorticity_norms": Measurement(
        lambda s: jv.vorticity_norms(s.state), [Quantity(3, -1), Quantity(2.5, -1)], SEGMENTS, fast_sum=NO_SUM
    ),
    # The cross-section counts in units of the first one, so these two are lengths.
    "material_volume": Measurement(lambda s: jv.material_volume(s.state), q.LENGTH, SEGMENTS, fast_sum=NO_SUM),
    "hausdorff_sums": Measurement(readings.hausdorff_sums, q.LENGTH, SEGMENTS, fast_sum=NO_SUM),
    "stretch_moments": Measurement(lambda s: jv.stretch_moments(s.state), [q.NUMBER] * 4, SEGMENTS, fast_sum=NO_SUM),
    "length": Measurement(lambda s: jv.length(s.state, s.flow), q.LENGTH, SEGMENTS, fast_sum=NO_SUM),
    "curvature": Measurement(
        readings.curvature, Unordered(q.POINT, q.PER_LENGTH), SEGMENTS, fast_sum=NO_SUM, pieces=BY_LINKS
    ),
    "writhe": Measurement(lambda s: jv.writhe(s.state), q.HANDED_NUMBER, SEGMENTS, fast_sum=NO_SUM, pieces=BY_LINKS),
    "linking_numbers": Measurement(
        readings.linking_numbers, q.HANDED_NUMBER, SEGMENTS, fast_sum=NO_SUM, pieces=BY_LINKS, nudge=ZERO_IS_APART
    ),
    "loop_count": Measurement(lambda s: jv.loop_count(s.state), q.NUMBER, SEGMENTS, fast_sum=NO_SUM, pieces=BY_LINKS),
    "loop_labels": Measurement(
        readings.loop_sizes, Unordered(q.POINT, q.NUMBER), SEGMENTS, fast_sum=NO_SUM, pieces=BY_LINKS
    ),
    "to_vortons": Measurement(readings.as_vortons, Unordered(q.POINT, q.STRENGTH, q.LENGTH), SEGMENTS, fast_sum=NO_SUM),
    "closest_approach": Measurement(readings.least_gap, q.LENGTH, SEGMENTS, fast_sum=NO_SUM, pieces=BY_LINKS),
    "pressure": Measurement(
        readings.pressure_differences, q.PRESSURE, VORTONS + WALL, slow=True, fast_sum=MANY_VORTONS
    ),
    "ftle": Measurement(
        readings.exponents,
        q.RATE,
        VORTONS,
        slow=True,
        fast_sum=SAME_SUM,
        stream=Exempt("The row's state is frozen in place. Its own tests hold a run's frames to this law."),
    ),
    "with_tracers": Measurement(readings.tracers, q.POINT, VORTONS[:1], slow=True, fast_sum=SAME_SUM),
    "Flow with fixed": Measurement(readings.beside_fixed, q.VELOCITY, ELEMENTS, fast_sum=SAME_SUM, stream=STAYS),
    "surface_pressure": Measurement(readings.pressure, Unordered(q.POINT, q.PRESSURE), BODY, fast_sum=SAME_SUM),
    "loads": Measurement(readings.loads, [q.FORCE, q.MOMENT], BODY + FLIGHT + ROTOR, fast_sum=SAME_SUM),
    "steady": Measurement(readings.steady, [q.FORCE, q.MOMENT, q.DRAG], WINGS, fast_sum=NO_SUM),
    "equilibrium": Measurement(
        readings.steady_knot, [Unordered(q.POINT), q.VELOCITY, q.VORTICITY], KNOT, fast_sum=NO_SUM
    ),
    "stability": Measurement(readings.modes_of_a_knot, [q.RATE, q.VELOCITY, q.VORTICITY], KNOT, fast_sum=NO_SUM),
}

OPERATORS = {
    "Split": Operation(lambda c: jv.Split(c(q.LENGTH, 0.21)), SEGMENTS, fast_sum=NO_SUM),
    "ConserveVolume": Operation(lambda c: jv.ConserveVolume(), SEGMENTS, fast_sum=NO_SUM),
    "RemoveHairpins": Operation(states.hairpin_removal, SEGMENTS, fast_sum=MANY_SEGMENTS),
    "Reconnect": Operation(states.reconnection, SEGMENTS, fast_sum=MANY_SEGMENTS, pieces=BY_LINKS),
    "RemoveCorners": Operation(lambda c: jv.RemoveCorners(2.0), SEGMENTS, fast_sum=NO_SUM, pieces=BY_LINKS),
    "RemoveSmallLoops": Operation(
        lambda c: jv.RemoveSmallLoops(c(q.LENGTH, 1)), SEGMENTS, fast_sum=NO_SUM, pieces=BY_LINKS
    ),
    "Refine": Operation(lambda c: jv.Refine(c(q.LENGTH, 0.15), angle=0.4), SEGMENTS, fast_sum=NO_SUM, pieces=BY_LINKS),
    "RandomWalk": Operation(
        lambda c: jv.RandomWalk(c(q.VISCOSITY, 1e-3)),
        ELEMENTS,
        fast_sum=NO_SUM,
        halves=NEW_KEY,
        **dict.fromkeys(("rotation", "mirror", "order", "pieces"), BY_CHANCE),
    ),
    "CoreSpreading": Operation(lambda c: jv.CoreSpreading(c(q.VISCOSITY, 0.1)), VORTONS, fast_sum=NO_SUM),
    "StrengthExchange": Operation(
        lambda c: jv.StrengthExchange(c(q.VISCOSITY, 0.5), c(q.LENGTH, SPACING)),
        VORTONS,
        fast_sum=MANY_VORTONS,
        pieces=ONE_CELL_EACH,
    ),
    "Relax": Operation(lambda c: jv.Relax(0.3), VORTONS, fast_sum=MANY_VORTONS, sliver=ONCE_A_STEP),
    "Remesh": Operation(
        lambda c: jv.Remesh(c.exactly(q.LENGTH, SPACING), threshold=0.02, viscosity=0),
        VORTONS,
        fast_sum=NO_SUM,
        pieces=BY_THRESHOLD,
        sliver=DROPS_AGAIN,
        **ON_THE_LATTICE,
    ),
    "Remesh with viscosity": Operation(
        lambda c: jv.Remesh(c.exactly(q.LENGTH, SPACING), threshold=0.02, viscosity=c(q.VISCOSITY, 0.2)),
        VORTONS,
        fast_sum=NO_SUM,
        pieces=BY_THRESHOLD,
        **DIFFUSES_ON_THE_LATTICE,
    ),
    "NoSlip": Operation(
        no_slip, ROOM_FOR_A_WAKE, fast_sum=SAME_SUM, pieces=BY_THRESHOLD, sliver=ONCE_A_STEP, **DIFFUSES_ON_THE_LATTICE
    ),
    "RemoveDivergence": Operation(
        lambda c: jv.RemoveDivergence(c(q.LENGTH, SPACING)),
        VORTONS,
        fast_sum=MANY_VORTONS,
        sliver=ONCE_A_STEP,
        pieces=ONE_CELL_EACH,
    ),
    "Emit": Operation(states.emission, VORTONS[1:], slow=True, fast_sum=NO_SUM, stream=STAYS),
    "Subfilter": Operation(lambda c: jv.Subfilter(), ROUGH_VORTONS, fast_sum=MANY_VORTONS, pieces=ONE_CELL_EACH),
    "Subfilter with a constant": Operation(
        lambda c: jv.Subfilter(0.3), VORTONS, slow=True, fast_sum=SAME_SUM, pieces=ONE_CELL_EACH
    ),
}

STATES = {
    "Segments": Run(SEGMENTS, fast_sum=SAME_SUM),
    "Vortons": Run(VORTONS, fast_sum=SAME_SUM),
    "cores.Thin": Run(THIN, fast_sum=SAME_SUM, pieces=Exempt("Its filaments must be closed.")),
    "Wall": Run(
        WALL,
        fast_sum=SAME_SUM,
        shift=Only(laws.HORIZONTAL_SHIFTS, "The wall is at z = 0."),
        stream=Only(laws.HORIZONTAL_STREAMS, "No stream passes through the wall."),
        **UPRIGHT,
    ),
    "Periodic": Run(PERIODIC, fast_sum=SAME_SUM, **CUBIC),
    "Periodic along one axis": Measurement(
        readings.velocity, q.VELOCITY, ONE_AXIS, fast_sum=SAME_SUM, **CUBIC, **NO_MEMORY
    ),
    "Periodic with all images": Measurement(
        readings.velocity,
        q.VELOCITY,
        ALL_IMAGES,
        tolerance=1e-3,
        fast_sum=Exempt("No direct sum has all images."),
        **CUBIC,
        **NO_MEMORY,
    ),
    "Surface": Measurement(
        readings.faces,
        [q.VOLUME, Unordered(q.POINT, q.DIRECTION, q.AREA)],
        SURFACE,
        fast_sum=NO_SUM,
        capacity=NO_SLOTS,
        pieces=ONE_SURFACE,
        **NO_RUN,
    ),
    "Body": Run(BODY, fast_sum=SAME_SUM, stream=STAYS),
    "flat_plate": Run(
        PLATE,
        fast_sum=SAME_SUM,
        shift=Only(laws.SHIFTS_IN_TIME, "The plate has a corner at the origin."),
        **dict.fromkeys(("rotation", "mirror"), Exempt("The plate lies along the axes.")),
        **BY_THE_TILES,
    ),
    "boundary_layer": Run(HULL, fast_sum=SAME_SUM, **BY_THE_TILES),
    "Wing by its strips": Measurement(
        readings.span,
        Unordered(q.POINT, q.FORCE_PER_SPAN, q.LENGTH, q.LENGTH),
        WINGS,
        fast_sum=NO_SUM,
        pieces=JOINED._replace(tolerance=0.05),
    ),
    "Wing": Measurement(
        readings.steady,
        [q.FORCE, q.MOMENT, q.DRAG],
        WINGS,
        fast_sum=NO_SUM,
        pieces=JOINED,
        capacity=NO_SLOTS,
        saving=Exempt("A file holds the state from `launch`, and no `Wing`."),
        **ALONG_X,
        **NO_RUN,
    ),
    "Wing as a twisted fin": Measurement(
        readings.steady,
        [q.FORCE, q.MOMENT, q.DRAG],
        TWISTED_FIN,
        fast_sum=NO_SUM,
        **dict.fromkeys(
            ("rotation", "mirror"), Exempt("Twist is nose up, which for a vertical fin is taken to be left.")
        ),
    ),
    "Wing with mirror=True": Measurement(
        readings.steady,
        [q.FORCE, q.MOMENT, q.DRAG],
        MIRRORED_WING,
        fast_sum=NO_SUM,
        shift=Only(laws.SHIFTS_ALONG_THE_MIRROR, "The mirror is the plane y = 0."),
        rotation=Exempt("The mirror is the plane y = 0."),
    ),
    "Polar": Run(LIFTING_LINES, fast_sum=SAME_SUM, stream=STAYS, pieces=Exempt("Each blade is one wing.")),
    "launch": Run(FLIGHT, fast_sum=SAME_SUM, stream=STAYS, pieces=JOINED, **ALONG_X),
    **{
        name: Run(
            scenes,
            fast_sum=SAME_SUM,
            stream=STAYS,
            **dict.fromkeys(
                ("rotation", "mirror"), Exempt("The blades lead anticlockwise, and the axis sets where they start.")
            ),
            pieces=Exempt("Each blade is one wing."),
        )
        for name, scenes in (("rotor", ROTOR), ("Spin", SPINNING))
    },
}

METHODS = {
    **{
        f"cores.{type(core).__name__}": Measurement(
            readings.rates, RATES, with_core(core, state), fast_sum=SAME_SUM, pieces=PER_ELEMENT, **NO_MEMORY
        )
        for core, state in [
            (jv.cores.Singular(), states.cloud_with_zeros),
            (jv.cores.RosenheadMoore(), states.cloud_with_zeros),
            (jv.cores.WinckelmansLeonard(), states.cloud_with_zeros),
            (jv.cores.Straight(), states.open_filament),
        ]
    },
    # The manual allows a fast sum its tolerance, and each side of a law has that error.
    "Tree": Measurement(
        readings.velocity, q.VELOCITY, BY_TREE, tolerance=2 * FAST_SUM_TOLERANCE, fast_sum=BY_TREE, **NO_MEMORY
    ),
    "ParticleMesh": Measurement(
        readings.velocity,
        q.VELOCITY,
        BY_MESH,
        tolerance=2 * FAST_SUM_TOLERANCE,
        fast_sum=Only(laws.BY_THE_MESH, "This row is for the mesh."),
        **NO_MEMORY,
    ),
    "MaxDisplacement": Run(
        SEGMENTS[:1],
        lambda c: {"dt": jv.MaxDisplacement(c(q.LENGTH, 0.02))},
        slow=True,
        fast_sum=SAME_SUM,
        stream=WITH_THE_STREAM,
    ),
    "MaxStretch": Run(
        VORTONS,
        lambda c: {"dt": jv.MaxStretch(0.02, c(q.LENGTH, 0.1))},
        slow=True,
        fast_sum=SAME_SUM,
        nudge=ZERO_IS_APART,
        stream=WITH_THE_STREAM,
    ),
    "Adaptive": Run(
        VORTONS[1:] + SEGMENTS[:1],
        lambda c: {"dt": jv.Adaptive(longest=c.exactly(q.DURATION, 1))},
        slow=True,
        fast_sum=SAME_SUM,
        sliver=Exempt("A step that is tried too long lands on the stop, and may then pass."),
        pieces=Exempt("A weak vorton's error counts for less."),
        halves=Only(laws.LAWS["halves"].changes, "A second run finds its steps afresh. A checkpoint does not.", 1e-4),
    ),
    "Dopri5": Run(VORTONS, lambda c: {"integrator": jv.Dopri5()}, slow=True, fast_sum=SAME_SUM),
    "Substeps": Run(THIN, lambda c: {"dt": jv.KelvinStep(0.2), "integrator": jv.Substeps(2)}, fast_sum=SAME_SUM),
    "run": Run(SEGMENTS[:1], lambda c: {"by": jv.run}, slow=True, fast_sum=SAME_SUM),
}

TABLE = MEASUREMENTS | OPERATORS | STATES | METHODS | OTHERS
