"""Particle–mesh sums, and the transfer of values between points and a grid."""

from jaxvortex.summation.mesh.method import ParticleMesh
from jaxvortex.summation.mesh.splitting import Potential, Smoothing, Splitting
from jaxvortex.summation.mesh.stencils import Window
from jaxvortex.summation.mesh.transfer import SLACK, spread

__all__ = ["SLACK", "ParticleMesh", "Potential", "Smoothing", "Splitting", "Window", "spread"]
