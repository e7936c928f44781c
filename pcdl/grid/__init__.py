"""Grids, boundary conditions, and the discrete operators on them."""
