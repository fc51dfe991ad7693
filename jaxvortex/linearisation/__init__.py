"""States that move rigidly or periodically, and the growth of small displacements from them."""
