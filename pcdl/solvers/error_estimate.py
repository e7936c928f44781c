"""The energy norm of a solution's error, from its true residual, at any contrast.

Multigrid and conjugate gradients can overlook an error that is nearly constant on a strongly
connected cluster of points, if that cluster is weakly connected to the rest. Its sign is a net
residual on the cluster, which must leave through the weak edges. Boruvka's algorithm for the
maximum spanning tree finds every such cluster, whatever its shape: in each round, every cluster
merges along its strongest outgoing edge. The estimate sums the energies of the net residuals over
all rounds.
"""

import functools
import itertools
from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Int

from pcdl.backend.fusion import inner, materialise, zero_like_batch
from pcdl.grid.boundary import Z
from pcdl.grid.geometry import padded, sliced
from pcdl.grid.grid import Field
from pcdl.grid.stencil import Stencil, reciprocal
from pcdl.problems.terms import Scalar

# On the energy of single points, which is accurate, and on that of clusters, which is rough.
POINT_SAFETY, CLUSTER_SAFETY = 2.0, 8.0
# A plane has no such clusters if its edges vary by no more than these: overall, and between
# neighbours.
MAX_CONTRAST, MAX_JUMP = 1000.0, 3.0


def is_smooth(stencil: Stencil, strengths: Mapping[int, float]) -> Bool[Array, ""]:
    """Return whether the conductances are too even to form weakly connected clusters."""
    interior = {a: sliced(x, a, 1, -1) / strengths[a] for a, x in stencil.edges.items()}
    if Z in interior or not all(x.size for x in interior.values()):
        return jnp.array(False)
    flat = jnp.concatenate([x.ravel() for x in interior.values()])
    even = [flat < MAX_CONTRAST * flat.min()]
    for x, axis in itertools.product(interior.values(), interior):
        a, b = sliced(x, axis, None, -1), sliced(x, axis, 1, None)
        even.append((jnp.maximum(a, b) < MAX_JUMP * jnp.minimum(a, b)).ravel())
    return jnp.concatenate(even).all()


def error_energy(stencil: Stencil, residual: Field, smooth: Bool[Array, ""]) -> Scalar:
    """Estimate `residual . A^-1 residual`, but for the smooth errors that multigrid does see."""
    shape, size = residual.shape, residual.size
    points = jnp.arange(size, dtype=jnp.int32)
    segment_sum, segment_max, segment_min = (
        functools.partial(reduce, num_segments=size, mode="promise_in_bounds")
        for reduce in (jax.ops.segment_sum, jax.ops.segment_max, jax.ops.segment_min)
    )

    def merge(state: tuple) -> tuple:
        clusters, energy, _ = state
        # A cluster whose strongest edge leads to a fixed value stays as it is.
        total = best = stencil.apply(jnp.ones_like(residual))
        partner = clusters
        for axis, edges in stencil.edges.items():
            for before in (0, 1):
                other = padded(clusters, axis, 2 * before - 1, 1 - 2 * before)
                edge = padded(sliced(edges, axis, 1, -1), axis, before, 1 - before)
                edge = jnp.where(other == clusters, 0, edge)
                total += edge
                # Equal edges would merge in long chains, and skip the clusters of middling size.
                edge *= 1 + 0.01 * _hash(clusters + other).astype(edge.dtype)
                best, partner = jnp.maximum(best, edge), jnp.where(edge > best, other, partner)
        total, best, partner = materialise((total, best, partner))
        clusters, best, partner = clusters.ravel(), best.ravel(), partner.ravel()
        columns = jnp.stack([residual, total, jnp.ones_like(total)], -1).reshape(size, 3)
        net, conductance, count = segment_sum(columns, clusters).T
        strongest, resistance = segment_max(best, clusters).clip(min=0), reciprocal(conductance)
        # A large cluster with few exits is a long path, whose own resistance counts too.
        length = jnp.maximum(1, count * (strongest * resistance) ** 2)
        energy += inner(net, net * resistance * length * (count > 1))
        chosen = jnp.where((best > 0) & (best == strongest[clusters]), partner, size)
        parents = segment_min(chosen, clusters)
        roots = _roots(jnp.where(parents < size, parents, points))
        return roots[clusters].reshape(shape), energy, (roots != points).any()

    zero = zero_like_batch(residual)
    pointwise = inner(residual, residual * reciprocal(stencil.diagonal()))
    start = points.reshape(shape) + zero.astype(jnp.int32), zero, ~smooth
    clustered = lax.while_loop(lambda state: state[2], merge, start)[1]
    return POINT_SAFETY * pointwise + CLUSTER_SAFETY * clustered


def _roots(parents: Int[Array, " point"]) -> Int[Array, " point"]:
    """Follow the parents to the root of each tree. Of two that chose each other, one is a root."""
    points = jnp.arange(len(parents), dtype=parents.dtype)
    parents = jnp.where(parents[parents] == points, jnp.minimum(parents, points), parents)

    def jump(state: tuple) -> tuple:
        further = state[0][state[0]]
        return further, state[1] + 1, (further != state[0]).any()

    limit = len(parents).bit_length()
    return lax.while_loop(lambda s: s[2] & (s[1] < limit), jump, (parents, 0, True))[0]


def _hash(numbers: Int[Array, "*point"]) -> Array:
    """Return a pseudo-random number in [0, 1) for each integer."""
    return (numbers * numbers * 1103515245 >> 16 & 1023) / 1024
