"""Pure functions on grids: stencils, boundaries, the Poisson solve and energies."""
