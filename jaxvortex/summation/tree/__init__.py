"""The dual-tree barycentric Lagrange method of Wilson, Vaughn & Krasny, on static shapes."""

from jaxvortex.summation.tree.method import Tree
from jaxvortex.summation.tree.opening import FarField

__all__ = ["FarField", "Tree"]
