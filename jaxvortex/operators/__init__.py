"""Operators: changes to a state that follow each time step."""
