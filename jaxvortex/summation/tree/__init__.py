"""The dual-tree barycentric Lagrange method of Wilson, Vaughn & Krasny, on static shapes."""

from jaxvortex.summation.tree.far_field import FarField
from jaxvortex.summation.tree.method import Tree

__all__ = ["FarField", "Tree"]
