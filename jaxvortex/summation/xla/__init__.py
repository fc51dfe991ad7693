"""The portable lowering: loops over tiles of pairs, in bounded memory, as far as the live counts reach.

The loops may have traced bounds, since nothing differentiates through them.
"""

from jaxvortex.summation.xla.accelerator import ACCELERATOR
from jaxvortex.summation.xla.cpu import CPU
from jaxvortex.summation.xla.listed import listed_sum
from jaxvortex.summation.xla.tiles import Tiling

__all__ = ["ACCELERATOR", "CPU", "Tiling", "listed_sum"]
