"""The calculus that energies and rates are written in.

Differences sit on the edges between neighbouring points; a cell grid also has a half edge from
each outer cell to the boundary. Every point is shared by 2^ndim corners (in a plane, quadrants),
and each corner takes its gradient from the edges that bound it. So `k * (ux**2 + uy**2)` can be
written as it reads, gives the five-point stencil, and has no checkerboard modes.

Faces bound the points' control volumes, so along an axis there is one more than there are points.
Each edge crosses one face.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float

from pcdl.errors import PcdlError
from pcdl.grid.boundary import ENDS, LETTERS, Boundary, Dirichlet
from pcdl.grid.geometry import Geometry, midpoints, oriented, padded, repeat_ends, sliced

Field = Float[Array, "*point"]
Edges = Float[Array, "*edge"]
Faces = Float[Array, "*face"]
Corners = Float[Array, "corner *point"]


class Operators(Geometry):
    """The part of `Grid` that differentiates and integrates."""

    def boundary(self, name: str | None = None) -> Boundary:
        raise NotImplementedError

    def gradient(self, u: Field, name: str | None = None) -> tuple[Corners, ...]:
        """Return du/dx, du/dy and so on, in the 2^ndim corners around every point.

        They broadcast against any field. Cell grids read the boundary values, so with several
        fields they need the field's `name`.
        """
        pairs = [self.one_sided(u, axis, name) for axis in self.axes]
        corners = range(2**self.ndim)
        return tuple(jnp.stack([pair[c >> i & 1] for c in corners]) for i, pair in enumerate(pairs))

    def integrate(self, density: Float[ArrayLike, "..."]) -> Float[Array, ""]:
        """Integrate over the domain values at points, in their corners, or on one axis's faces."""
        density = jnp.asarray(density)
        for axis in self.axes:
            if density.shape == self.face_shape(axis):
                edges = sliced(density, axis, 1, -1) if self.ends_on_nodes(axis) else density
                return jnp.sum(edges * self.edge_volumes(axis))
        weighted = density * self._compact(self.lengths) * jnp.ones(self.shape, bool)
        return jnp.mean(jnp.sum(weighted, axis=self.axes, where=self.active))

    def integrate_boundary(self, density: Float[ArrayLike, "..."], side: str) -> Float[Array, ""]:
        """Integrate over one side a field's outermost values, or those on that axis's faces."""
        sides = {end.name: end for axis in self.axes for end in ENDS[axis]}
        if side not in sides:
            raise PcdlError(f"the sides are {', '.join(sides)}, not {side!r}")
        axis, index = sides[side].axis, sides[side].index
        if np.shape(density) != self.face_shape(axis):
            density = jnp.broadcast_to(density, self.shape)
        return jnp.sum(
            jnp.asarray(density)[index] * self.areas(axis), where=self.active_mask[index]
        )

    def laplacian(self, u: Field, name: str | None = None, k: Any = 1.0) -> Field:
        """Return div(k grad u) at every point, by the five-point stencil.

        It reads the Dirichlet values of the field `name`. It takes the other sides as closed,
        because a problem adds their prescribed inflows itself.
        """
        pairs = zip(self.face_mean(k), self.face_gradient(u, name), strict=True)
        return self.divergence([conductivity * gradient for conductivity, gradient in pairs])

    def advection(self, u: Field, velocity: Sequence[Any], name: str | None = None) -> Field:
        """Return div(velocity u) at every point, by first-order upwind differences.

        Each component of the velocity, x first, is a number, a field or an array on the faces.
        """
        pairs = zip(self._on_faces(velocity), self.upwind(u, velocity, name), strict=True)
        return self.divergence([speed * value for speed, value in pairs])

    def divergence(self, fluxes: Sequence[Any]) -> Field:
        """Return each point's net outflow per unit volume, given the flux on each axis's faces."""
        total = jnp.zeros(self.shape)
        for axis, flux in zip(self.axes, self._on_faces(fluxes), strict=True):
            flux = flux if self.active is None else jnp.where(self._open(axis), flux, 0)
            total += jnp.diff(flux, axis=axis) / oriented(self.lengths(axis), axis)
        return total

    def face_gradient(self, u: Field, name: str | None = None) -> tuple[Faces, ...]:
        """Return du/dx on the faces across x, du/dy on those across y, and so on.

        On the boundary it is zero, except between a cell and its Dirichlet value.
        """
        pairs = (
            (axis, self.edge_gradient(jnp.asarray(u, float), axis, name)) for axis in self.axes
        )
        return tuple(padded(x, axis, *[int(self.ends_on_nodes(axis))] * 2) for axis, x in pairs)

    def face_mean(self, k: Float[ArrayLike, "..."]) -> tuple[Faces, ...]:
        """Average a conductivity onto each axis's faces: harmonically, if between cells."""
        if not np.ndim(k):
            return self._on_faces([k] * self.ndim)
        pairs = ((axis, self.edge_mean(jnp.asarray(k, float), axis)) for axis in self.axes)
        return tuple(repeat_ends(x, axis) if self.ends_on_nodes(axis) else x for axis, x in pairs)

    def upwind(
        self, u: Field, velocity: Sequence[Any], name: str | None = None
    ) -> tuple[Faces, ...]:
        """Return the value that the flow carries across each axis's faces.

        What enters through a side has the Dirichlet value of the field `name` there, or else the
        value within. For a quantity that has no boundary values, give the name "".
        """
        carried = []
        for axis, speed in zip(self.axes, self._on_faces(velocity), strict=True):
            values = self._extended(jnp.asarray(u, float), axis, name)
            before, after = sliced(values, axis, None, -1), sliced(values, axis, 1, None)
            carried.append(jnp.where(speed > 0, before, after))
        return tuple(carried)

    # The rest serves pcdl's own stencils.

    def edge_gradient(self, u: Field, axis: int, name: str | None = None) -> Edges:
        if self.ends_on_nodes(axis):
            return jnp.diff(u, axis=axis) / self.spacing(axis)
        steps = jnp.diff(self._extended(u, axis, name), axis=axis)
        gradients = steps / oriented(self.distances(axis), axis).astype(steps.dtype)
        return gradients if self.active is None else jnp.where(self._open(axis), gradients, 0)

    def edge_mean(self, k: Field, axis: int) -> Edges:
        """Average a coefficient onto edges: arithmetic between nodes, harmonic between cells."""
        if self.on_nodes:
            return midpoints(k if self.ends_on_nodes(axis) else self.with_neighbours(k, axis), axis)
        lengths = oriented(self.lengths(axis), axis)
        lengths, resistances = (self.with_neighbours(x, axis) for x in (lengths, lengths / k))
        return midpoints(lengths, axis) / midpoints(resistances, axis)

    def conductances(self, k: Edges, axis: int) -> Edges:
        """Return each edge's flow for a unit difference, given the conductivity on the edges."""
        lengths = oriented(self.gaps(axis) * self.distances(axis), axis)
        return k * (self.edge_volumes(axis) / lengths)

    def one_sided(self, u: Field, axis: int, name: str | None = None) -> tuple[Field, Field]:
        """Return the backward and forward differences; a boundary node has one, taken twice."""
        edges = self.edge_gradient(u, axis, name)
        if self.ends_on_nodes(axis):
            edges = repeat_ends(edges, axis)
        return sliced(edges, axis, None, -1), sliced(edges, axis, 1, None)

    def _extended(self, u: Field, axis: int, name: str | None) -> Field:
        """Pad `axis` with the values beyond it."""
        if axis in self.wrapped or self.on_nodes or name == "":
            return self.with_neighbours(jnp.asarray(u), axis)
        beyond = []
        for side in ENDS[axis]:
            condition, outer = self.boundary(name)[side.name], u[side.index]
            if isinstance(condition, Dirichlet):
                outer = jnp.broadcast_to(jnp.asarray(condition.value, outer.dtype), outer.shape)
            beyond.append(jnp.expand_dims(outer, axis))
        return jnp.concatenate([beyond[0], u, beyond[1]], axis)

    def face_shape(self, axis: int) -> tuple[int, ...]:
        return tuple(n + (a == axis) for a, n in enumerate(self.shape, -self.ndim))

    def _on_faces(self, components: Any) -> tuple[Faces, ...]:
        """Put a vector's components on the faces. Those at points are averaged."""
        if not isinstance(components, tuple | list) or len(components) != self.ndim:
            letters = ", ".join(LETTERS[axis] for axis in self.axes)
            raise PcdlError(f"a flux or a velocity is a tuple with a component along {letters}")
        faces = []
        for axis, x in zip(self.axes, components, strict=True):
            x, shape = jnp.asarray(x, float), self.face_shape(axis)
            if x.shape not in ((), self.shape, shape):
                raise PcdlError(
                    f"the component along {LETTERS[axis]} must be a number, a field of shape "
                    f"{self.shape} or on faces of shape {shape}, not of shape {x.shape}"
                )
            x = midpoints(self.with_neighbours(x, axis), axis) if x.shape == self.shape else x
            faces.append(jnp.broadcast_to(x, shape))
        return tuple(faces)
