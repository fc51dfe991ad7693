"""Hairpin removal (Chorin 1990): `search` picks the pairs, `pieces` cancels one, and `replay` gives the derivatives."""

from jaxvortex.operators.hairpins.operator import RemoveHairpins

__all__ = ["RemoveHairpins"]
