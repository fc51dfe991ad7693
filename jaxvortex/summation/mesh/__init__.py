"""Particle–mesh sums, and the transfer of values between points and a grid."""

from jaxvortex.summation.mesh.method import ParticleMesh
from jaxvortex.summation.mesh.splitting import Potential, Smoothing, Splitting
from jaxvortex.summation.mesh.transfer import SLACK, spread
from jaxvortex.summation.mesh.windows import Window

__all__ = ["SLACK", "ParticleMesh", "Potential", "Smoothing", "Splitting", "Window", "spread"]
