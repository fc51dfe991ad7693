"""The members that the manual names. A new record holds no others, so the library's own hooks are free to change."""

ELEMENTS = "active as_sources capacity coordinates core_radius count dtype frame replace resize select with_coordinates"
LAYER = "frame loops partition plate resize shed tiles"
MEMBERS = {
    "jv.Auto": "choice",
    "jv.BoundaryLayer": LAYER,
    "jv.Calibration": "converged correlation data degrees_of_freedom loss loss_history names noise params prediction "
    "reason rejected residuals standard_error",
    "jv.Flow": "at core time",
    "jv.NoSlip": "loads",
    "jv.Operator": "__call__ acts_on apply require_suitable",
    "jv.Polar": "__call__ extended",
    "jv.Result": "check final observed ok resolution status steps tallies time times",
    "jv.Segments": f"{ELEMENTS} base circulation length linked next nodes stretch top with_nodes",
    "jv.SimulationError": "result",
    "jv.Status": "FULL INVALID NON_FINITE OK STEP_LIMIT",
    "jv.Step": "dt flow key number time",
    "jv.Surface": "areas bounds centers faces normals remeshed vertices volume",
    "jv.Vector": "cross dot x y z",
    "jv.Vortons": f"{ELEMENTS} position strength",
    "jv.cores.Core": "can_interpolate green reach transform velocity_factor",
    "Polar()()": "drag lift moment",
    "boundary_layer()": LAYER,
    "check_resolution()": "error further kelvin_periods overlap rotation segment_length strain turning",
    "closest_approach()": "gap position slots",
    "flat_plate().partition()": "sides strength vertices",
    "flat_plate().tiles": "center cluster cluster_count count on_edge side",
    "launch()": "lattice time vortons wake with_motion",
    "load_snapshots()": "steps times",
    "loads(body)": "force moment",
    "loads(flight)": "force moment rotors span",
    "loads(flight).rotors": "power thrust torque",
    "moments()": "deviation flatness mean skewness",
    "rates(segments)": "base top",
    "rates(vortons)": "core_radius position strength",
    "read_blade()": "airfoil chord prebend presweep radius twist",
    "simulate().resolution": "error rotation segment_length step strain",
    "smoothed()": "__call__ estimate",
    "smoothed().estimate()": "rejected slope standard_error value",
    "steady()": "force induced_drag moment ok span",
    "steady().span": "angle cd chord circulation cl force position reynolds width wing",
    "the argument of a closure": "core_radius gradient model strength vorticity",
    "vorticity_norms()": "l1 l2",
    "with_tracers()": "frame tracers without_tracers",
}
MADE_BY_THE_LIBRARY = "jv.BoundaryLayer", "jv.Calibration", "jv.Result", "jv.Step"
"""The manual offers no constructor of these, so a record holds None in place of their parameters."""
