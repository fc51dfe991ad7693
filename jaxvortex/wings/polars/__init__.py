"""Airfoil polars, and the strips of the lifting line that a wing with a polar becomes."""
