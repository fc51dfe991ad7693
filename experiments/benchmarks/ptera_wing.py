"""The suddenly started wing in PteraSoftware, for `wings.py`. As a script it does one run, and prints the lift."""

import numpy as np
import pterasoftware as ps


def solver(steps: int) -> ps.unsteady_ring_vortex_lattice_method.UnsteadyRingVortexLatticeMethodSolver:
    geometry, moves = ps.geometry, ps.movements
    sections = [
        geometry.wing_cross_section.WingCrossSection(
            geometry.airfoil.Airfoil("naca0012"),
            num_spanwise_panels=panels,
            Lp_Wcsp_Lpp=(0, y, 0),
            spanwise_spacing="uniform" if panels else None,
        )
        for y, panels in ((0, 26), (4, None))
    ]
    wing = geometry.wing.Wing(sections, num_chordwise_panels=4, chordwise_spacing="uniform")
    still = [moves.wing_cross_section_movement.WingCrossSectionMovement(section) for section in sections]
    airplane = moves.airplane_movement.AirplaneMovement(
        geometry.airplane.Airplane([wing]), [moves.wing_movement.WingMovement(wing, still)]
    )
    stream = moves.operating_point_movement.OperatingPointMovement(ps.operating_point.OperatingPoint(vCg__E=1, alpha=5))
    movement = moves.movement.Movement([airplane], stream, delta_time=1 / 16, num_steps=steps)
    problem = ps.problems.UnsteadyProblem(movement)
    return ps.unsteady_ring_vortex_lattice_method.UnsteadyRingVortexLatticeMethodSolver(problem)


def lifts(prepared: ps.unsteady_ring_vortex_lattice_method.UnsteadyRingVortexLatticeMethodSolver) -> np.ndarray:
    prepared.run(prescribed_wake=False, calculate_streamlines=False, show_progress=False)
    return np.array([-step.airplanes[0].forceCoefficients_W[2] for step in prepared.steady_problems])


if __name__ == "__main__":
    print(lifts(solver(161))[[16, 32, 64, 160]])
