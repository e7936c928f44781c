"""Darcy flow on a finer grid, as an energy of the pressure on the input's own grid.

With the coarse values held, the detail between them is a local, well-conditioned problem, which a
few sweeps solve. That is static condensation: a network has no more to predict than before, and the
minimum is near the fine grid's solution, read at the coarse nodes or averaged over the cells.
"""

from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from numbers import Integral

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from pcdl.arrays.stacks import Inputs, each
from pcdl.backend.fusion import materialise
from pcdl.equations.darcy.energy import Darcy
from pcdl.equations.darcy.flow import FLUXES
from pcdl.equations.darcy.totals import coarse_fluxes
from pcdl.errors import PcdlError
from pcdl.grid.grid import Field, Grid
from pcdl.grid.poisson import transform
from pcdl.grid.refinement import Refinement
from pcdl.problems.terms import Fields, Traits

# For each unit of the factor. The energy's error is the square of the detail's, and flux's is not.
ENERGY_SWEEPS, FLUX_SWEEPS = 1.5, 2.5
SLOWEST = 1.17  # over the factor squared: the least eigenvalue of the detail's scaled equations


@dataclass(frozen=True, eq=False)
class RefinedDarcy(Darcy):
    """Linear Darcy flow without wells, with each interval or cell split `factor` times.

    Its unknowns and outputs stay on the problem's grid. `solve`, the bounds and any repair refer
    to `Darcy` on that grid, which is what a returned pressure can be checked against.
    """

    _: KW_ONLY
    factor: int = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.factor, Integral) or self.factor < 2:
            raise PcdlError(f"the factor must be a whole number from 2, not {self.factor!r}")
        if self.wells or self.multipliers or not self.traits.quadratic:
            raise PcdlError("a finer grid needs the linear law and no wells or multipliers")

    def energy(self, fields: Fields, inputs: Inputs, grid: Grid) -> Float[Array, ""]:
        fine = self._fine(inputs, grid)
        u = fine.relaxed(self._interpolated(fields, inputs, fine.refinement), ENERGY_SWEEPS)
        # A problem takes off the coarse grid's boundary work, but `fine` has its own.
        return fine.energy(u) + grid.boundary_work(fields)

    def outputs(self, fields: Fields, inputs: Inputs, grid: Grid) -> dict[str, Array]:
        fine = self._fine(inputs, grid)
        u = fine.relaxed(self._interpolated(fields, inputs, fine.refinement), FLUX_SWEEPS)
        return coarse_fluxes(fine.darcy, fine.refinement, u, fine.inputs)

    def reference(self, grid: Grid) -> tuple[Darcy, Grid]:
        return self._plain, grid

    @cached_property
    def traits(self) -> Traits:  # type: ignore[override]
        return super().traits._replace(exact_stencil=False, refined=True)

    @property
    def _plain(self) -> Darcy:
        return Darcy(self.source, anisotropy=self.anisotropy)

    def _fine(self, inputs: Inputs, grid: Grid) -> "_Fine":
        refinement = Refinement(grid, self.factor)
        return _Fine(self._plain.with_fields(refinement.refine), refinement, inputs)

    def _interpolated(self, fields: Fields, inputs: Inputs, refinement: Refinement) -> Field:
        """Interpolate linearly between nodes, or within a cell along the gradient of its flux."""
        grid, fine, u = refinement.coarse, refinement.fine, jnp.asarray(fields["pressure"])
        if grid.on_nodes:
            gaps = {a: np.subtract.outer(grid.positions(a), fine.positions(a)) for a in grid.axes}
            hats = {
                a: np.clip(1 - abs(x) / grid.spacing(a), 0, 1).round(12) for a, x in gaps.items()
            }
            with jax.default_matmul_precision("highest"):
                return transform(u, hats)
        u, flux = refinement.refine(u), super().outputs(fields, inputs, grid)
        for axis in grid.axes:
            offsets = fine.coordinate(axis) - refinement.refine(grid.coordinate(axis))
            gradient = -flux[FLUXES[axis]] / self.permeability(inputs, grid, axis)
            u += offsets.astype(u.dtype) * refinement.refine(gradient)
        return u


class _Fine:
    """The fine grid's equations for one input."""

    def __init__(self, darcy: Darcy, refinement: Refinement, inputs: Inputs) -> None:
        self.darcy, self.refinement, grid = darcy, refinement, refinement.fine
        self.inputs = materialise(each(lambda x: jnp.asarray(refinement.refine(x)), inputs))
        # Dirichlet nodes stay in the stencil, as ends that no sweep moves.
        closed = replace(grid, boundaries={"pressure": {}}) if grid.on_nodes else grid
        stencil = materialise(darcy.stencil(None, self.inputs, grid))
        self.stencil = materialise(stencil.eliminate_dirichlet(closed, "pressure")[0])
        self.load = darcy.load(self.stencil, self.inputs, grid)

    def energy(self, u: Field) -> Float[Array, ""]:
        fields, grid = {"pressure": u}, self.refinement.fine
        return self.darcy(fields, self.inputs, grid) - grid.boundary_work(fields)

    def relaxed(self, u: Field, sweeps: float) -> Field:
        """Lower the energy of `u` by Chebyshev sweeps that keep its coarse values."""
        refinement, grid, factor = self.refinement, self.refinement.fine, self.refinement.factor
        moved = ~grid.fixed("pressure")
        if grid.on_nodes:
            moved &= (np.indices(grid.shape) % factor).any(0)
        gain = materialise(moved / jnp.where(moved, self.stencil.diagonal(), 1))

        def sweep(u: Field, length: Array) -> tuple[Field, None]:
            step = gain * (self.stencil.apply(u) - self.load)
            if not grid.on_nodes:  # keep each cell's mean
                shares = refinement.coarsen(step) / refinement.coarsen(gain + ~moved)
                step -= gain * refinement.refine(shares)
            return u - length * step, None

        lengths = _chebyshev_lengths(round(sweeps * factor), SLOWEST / factor**2)
        return jax.lax.scan(sweep, u, jnp.array(lengths, u.dtype))[0]


def _chebyshev_lengths(count: int, least: float) -> list[float]:
    """Return the steps that best damp eigenvalues from `least` to 2 - `least`."""
    return (1 / (1 + (1 - least) * np.cos(np.pi * (np.arange(count) + 0.5) / count))).tolist()
