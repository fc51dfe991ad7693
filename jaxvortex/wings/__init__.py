"""Wings and rotors, as lattices of vortex rings: in steady flow, or shedding a free wake."""
