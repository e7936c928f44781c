"""The water balance of every cell over one time step: a sum of flow, storage and stresses."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from pcdl.backend.fusion import materialise
from pcdl.equations.aquifers.flow import Barrier, Faces, Layers, Medium, Volume, after, before
from pcdl.equations.aquifers.streams import Network, Reach, Routed, route
from pcdl.equations.aquifers.stresses import KINDS, ByRow, Cells
from pcdl.equations.aquifers.tables import Table
from pcdl.grid.boundary import LETTERS
from pcdl.grid.geometry import padded
from pcdl.grid.space import Operator
from pcdl.solvers.upwind import Upwind


class Step(NamedTuple):
    """All that one time step's equations depend on, besides the heads at its end."""

    medium: Medium
    conductances: dict[int, Faces]
    barriers: dict[int, Barrier]
    columns: dict[str, list[ByRow]]  # by kind
    old: Volume  # the heads at its start, and the fixed ones at its end
    free: Bool[Array, "layer row column"]
    per_time: Float[Array, ""]  # the reciprocal of its length, or 0 if it is steady


@dataclass(frozen=True, eq=False)
class Balance:
    layers: Layers
    tables: Mapping[str, Table]
    network: Network | None

    def residual(self, head: Volume, step: Step) -> Volume:
        """Return what each free cell loses, which is zero at the solution."""
        head = jnp.where(step.free, head, step.old)
        total = self.local_gain(head, step) + gain(materialise(self.flows(head, step)))
        return jnp.where(step.free, -total, 0)

    def flows(self, head: Volume, step: Step) -> dict[int, Faces]:
        """Return the flow from each cell to the next, by axis."""
        return {a: self._flow(a, step, before(head, a), after(head, a)) for a in self.layers.axes}

    def local_gain(self, head: Volume, step: Step) -> Volume:
        return self.storage(head, step) + self.stresses(head, step)

    def stresses(self, head: Volume, step: Step) -> Volume:
        total = jnp.zeros(head.size, head.dtype)
        for kind, rates in self.rates(head, step).items():
            total = total.at[self.tables[kind].cells].add(rates)
        return total.reshape(head.shape)

    def storage(self, head: Volume, step: Step) -> Volume:
        released = self.layers.released(head, step.old, step.medium)
        return jnp.where(step.free & self.layers.active, released * step.per_time, 0)

    def rates(self, head: Volume, step: Step) -> dict[str, ByRow]:
        """Return the inflow of each entry, by kind. It is zero in a cell whose head is fixed."""
        rates = {}
        for kind, columns in step.columns.items():
            law, cells = KINDS[kind].law, self.tables[kind].cells
            if law is None:
                rates[kind] = self.routed(head, step).leakage
                continue

            def own(values: Any, cells: np.ndarray = cells) -> Any:
                return values.ravel()[cells]

            saturation = self.layers.saturation(own(head), own)
            found = Cells(saturation, own(self.layers.area), self.layers.upstream)
            rates[kind] = jnp.where(own(step.free), law(own(head), found, *columns), 0)
        return rates

    def routed(self, head: Volume, step: Step, coupled: bool = True) -> Routed:
        assert self.network is not None
        cells, reach = self.tables["streams"].cells, Reach(*step.columns["streams"])
        reach = reach._replace(conductivity=reach.conductivity * step.free.ravel()[cells])
        return route(self.network, head.ravel()[cells], reach, coupled)

    def linearised(self, head: Volume, step: Step, damping: Any = 0.0) -> tuple[Operator, Upwind]:
        """Return the residual's Jacobian plus a diagonal, and a stencil that is near to it."""
        head, local = jnp.where(step.free, head, step.old), dict(step.columns)
        local.pop("streams", None)
        own = step._replace(columns=local)
        slope = jax.jvp(lambda x: self.local_gain(x, own), (head,), (jnp.ones_like(head),))[1]
        leak, onward, back = damping - slope, {}, {}
        for axis in self.layers.axes:
            heads = before(head, axis), after(head, axis)
            slopes = jax.grad(lambda *x, a=axis: self._flow(a, step, *x).sum(), (0, 1))(*heads)
            first, second = materialise((slopes[0], -slopes[1]))
            joined = before(step.free, axis) & after(step.free, axis)
            onward[axis], back[axis] = jnp.where(joined, first, 0), jnp.where(joined, second, 0)
            leak += padded(jnp.where(joined, 0, first), axis, 0, 1)
            leak += padded(jnp.where(joined, 0, second), axis, 1, 0)
        stencil = materialise(Upwind(onward, back, jnp.where(step.free, leak, 0)))
        if self.network is None:
            return stencil, stencil
        # A reach acts on those below it, which no stencil can hold.
        leakage = jax.linearize(lambda x: self.routed(x, step).leakage, head)[1]
        ones = jnp.ones_like(head)
        own_slope = jax.jvp(lambda x: self.routed(x, step, False).leakage, (head,), (ones,))[1]

        def lost(rates: ByRow) -> Volume:
            gained = jnp.zeros(head.size, head.dtype).at[self.tables["streams"].cells].add(rates)
            return -gained.reshape(head.shape)

        near = stencil._replace(leak=stencil.leak + lost(own_slope))
        return lambda x: stencil(x) + lost(leakage(x)), near

    def outputs(self, head: Volume, step: Step) -> dict[str, Array]:
        """Return the flows, each kind's inflow by cell and by entry, and the budget's totals."""
        flows, rates = self.flows(head, step), self.rates(head, step)
        faces = {
            a: padded(flows[a], a, 0, 1) if a in flows else 0 * head for a in self.layers.grid.axes
        }
        outputs = {f"flow_{LETTERS[axis]}": x for axis, x in faces.items()}
        parts: dict[str, Any] = dict(rates)
        for kind, x in rates.items():
            by_cell = jnp.zeros(head.size, head.dtype).at[self.tables[kind].cells].add(x)
            outputs |= {f"{kind}_inflow": by_cell.reshape(head.shape), f"{kind}_rates": x}
        if "fixed_heads" in self.tables:
            fixed = self.layers.active & ~step.free
            outputs["fixed_heads_inflow"] = jnp.where(fixed, -gain(flows), 0)
            # The budget counts each face to a free cell, and none between two fixed ones.
            signs = {a: 1 * before(fixed, a) - after(fixed, a) for a in flows}
            parts["fixed_heads"] = jnp.hstack(
                [0, *((signs[a] * x).ravel() for a, x in flows.items())]
            )
        outputs["storage_inflow"] = parts["storage"] = self.storage(head, step)
        for kind, x in parts.items():
            outputs |= {f"{kind}_in": x.clip(0).sum(), f"{kind}_out": (-x).clip(0).sum()}
        if self.network is not None:
            _, upstream, downstream, stage = self.routed(head, step)
            outputs |= {"stream_upstream_flow": upstream, "stream_downstream_flow": downstream}
            outputs["stream_stage"] = stage + self.layers.datum
        return outputs

    def _flow(self, axis: int, step: Step, first: Faces, second: Faces) -> Faces:
        full, barrier = step.conductances[axis], step.barriers.get(axis)
        return self.layers.flow(axis, first, second, full, step.medium, barrier)


def gain(flows: Mapping[int, Faces]) -> Any:
    return sum(padded(flow, axis, 1, 0) - padded(flow, axis, 0, 1) for axis, flow in flows.items())
