"""Airfoils, polars and rotor blades."""
