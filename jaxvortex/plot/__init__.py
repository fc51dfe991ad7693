"""Pictures. Each function draws on the Matplotlib axes that it is given, or on new ones, and returns them."""

from jaxvortex.plot.animation import animate
from jaxvortex.plot.bodies import body, partition
from jaxvortex.plot.fields import ftle, spectrum, velocity_slice
from jaxvortex.plot.fits import fit
from jaxvortex.plot.states import state
from jaxvortex.plot.wings import span_load, wings

__all__ = ["animate", "body", "fit", "ftle", "partition", "span_load", "spectrum", "state", "velocity_slice", "wings"]
