"""Hairpin removal (Chorin 1990): `search` picks the pairs, `pieces` cancels one, and `replay` gives the derivatives.

The search looks for `partners` in a plain `segment_list` of the live segments. On a CPU it keeps many in `bins`
instead, whose `summaries` tell it where to look.
"""

from jaxvortex.operators.hairpins.operator import RemoveHairpins

__all__ = ["RemoveHairpins"]
