"""From an aquifer's uncertain inputs to the values of each time step's equations."""

from collections.abc import Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from pcdl.arrays.stacks import LONE_K, Inputs, masked
from pcdl.equations.aquifers.balance import Balance, Step
from pcdl.equations.aquifers.flow import Barrier, Layers, Medium, Volume, before
from pcdl.equations.aquifers.periods import SCENARIO, StressPeriod
from pcdl.equations.aquifers.stresses import KINDS, ByRow
from pcdl.equations.aquifers.tables import Table
from pcdl.grid.boundary import LETTERS

# The name of each property as an input.
PROPERTIES = dict(zip(("K", "K22", "K33", *Medium._fields[3:]), Medium._fields, strict=True))

Index = Int[Array, ""]


class Steps:
    """Makes the `Step` of any index, for one sample of the inputs."""

    def __init__(self, balance: Balance, periods: Sequence[StressPeriod], inputs: Inputs) -> None:
        self.layers, self.tables = balance.layers, balance.tables
        self.inputs = masked(inputs, self.layers.grid.active, 1)
        self.medium = medium_of(self.layers, self.inputs)
        self.unhindered = self.layers.conductances(self.medium, {})
        durations = [period.durations for period in periods]
        self.period = jnp.asarray(np.repeat(np.arange(len(periods)), list(map(len, durations))))
        rates = [0 * x if p.steady else 1 / x for p, x in zip(periods, durations, strict=True)]
        self.per_time = jnp.asarray(np.concatenate(rates), float)

    def __call__(self, index: Index, old: Volume) -> Step:
        free = jnp.asarray(self.layers.active | self.layers.links)
        if "fixed_heads" in self.tables:
            (given,) = self._now("fixed_heads", index)
            # A cell may have an entry for each of several packages, of which one is in use.
            flat = jnp.full(old.size, -jnp.inf, old.dtype).at[self.tables["fixed_heads"].cells]
            fixed = flat.max(jnp.where(jnp.isnan(given), -jnp.inf, given)).reshape(old.shape)
            free, old = free & jnp.isinf(fixed), jnp.where(jnp.isinf(fixed), old, fixed)
        scaled = (kind for kind in self.tables if kind in KINDS and KINDS[kind].scaled)
        columns = {kind: self._columns(kind, index) for kind in scaled}
        barriers = self._barriers(index)
        full = self.layers.conductances(self.medium, barriers) if barriers else self.unhindered
        return Step(self.medium, full, barriers, columns, old, free, self.per_time[index])

    def _now(self, kind: str, index: Index) -> Float[Array, "column entry"]:
        table = self.tables[kind]
        values = table.values.copy()
        for name in KINDS[kind].elevations if kind in KINDS else ():
            values[:, KINDS[kind].columns.index(name)] -= self.layers.datum
        return jnp.asarray(values, float)[jnp.asarray(table.index)[index]]

    def _columns(self, kind: str, index: Index) -> list[ByRow]:
        columns, scaled = (
            list(self._now(kind, index)),
            KINDS[kind].columns.index(KINDS[kind].scaled),
        )
        columns[scaled] *= factors(kind, self.tables[kind], self.inputs, self.period[index])
        return columns

    def _barriers(self, index: Index) -> dict[int, Barrier]:
        shape, barriers = self.layers.active.shape, {}
        for axis in self.layers.axes:
            kind = f"barriers_{LETTERS[axis]}"
            if kind in self.tables:
                flat = jnp.zeros((2, self.layers.active.size)).at[:, self.tables[kind].cells]
                fields = flat.set(self._now(kind, index)).reshape(2, *shape)
                barriers[axis] = Barrier(*before(fields, axis))
        return barriers


def medium_of(layers: Layers, inputs: Inputs) -> Medium:
    """Return the properties. K22 and K33 follow K in proportion, unless they are given."""
    inputs = {"K" if name == LONE_K else name: x for name, x in inputs.items()}
    found: dict[str, Array] = {}
    for name, attribute in PROPERTIES.items():
        values = getattr(layers, attribute)
        if name in inputs:
            values = inputs[name].reshape(values.shape)
        elif name in ("K22", "K33"):
            values = values / layers.k * found["k"]
        found[attribute] = jnp.asarray(values * inputs.get(f"{name}_factor", 1.0), float)
    return Medium(**found)


def factors(kind: str, table: Table, inputs: Mapping[str, Array], period: Index | int) -> Array:
    """Return the product of a kind's uncertain factors, for each of its entries."""
    own = own_entries(table)
    factor = jnp.asarray(inputs.get(f"{kind}_factor", 1.0))
    factor = factor.ravel()[table.cells[own]] if factor.ndim else factor
    factor *= inputs.get(f"{kind}_by_entry", 1.0)
    for name in (f"{kind}_by_period", f"{kind}_by_period_and_entry"):
        factor *= inputs[name][period] if name in inputs else 1
    count = len(table.cells)
    return factor if len(own) == count else jnp.ones(count, factor.dtype).at[own].set(factor)


def own_entries(table: Table) -> Int[np.ndarray, " entry"]:
    """Return the entries that are the model's, and not a scenario's."""
    return np.flatnonzero([label != SCENARIO for label in table.labels])
