"""Streams: flow routed down a network of rectangular reaches, which leak to the cells below.

A reach's depth is Manning's for the flow at its middle, and it can lose no more than it carries.
"""

import graphlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from pcdl.errors import PcdlError

ByReach = Float[Array, " reach"]

INACTIVE, ROUTED, GIVEN_STAGE = range(3)
RULES = ("", "fraction", "excess", "threshold", "upto")  # of a diversion, as MODFLOW names them
WET = 1e-5  # the depth over which a reach with a given stage begins to leak
DRY = 1e-20  # a flow that keeps roots finite


class Reach(NamedTuple):
    """The values of a reach, which follow its cell in `StressPeriod.streams`.

    Attributes:
        top: The elevation of its bed.
        thickness: That of the bed, whose `conductivity` is 0 if the reach does not leak.
        roughness: Manning's n, divided by the constant of the model's units.
        share: Its share of what the reaches above it pass on, once their diversions are taken.
        inflow: A flow into its upper end. `runoff` enters along its length.
        rainfall: A gain per unit area, as `evaporation` is a loss.
        status: `INACTIVE`, `ROUTED`, or `GIVEN_STAGE` for a reach whose `stage` is not computed.
        rule: If the reach is fed by a diversion, the index of that one's rule in `RULES`.
        diverted: The flow or the fraction to which that rule refers.
    """

    length: Any
    width: Any
    slope: Any
    top: Any
    thickness: Any
    conductivity: Any
    roughness: Any
    share: Any = 1.0
    inflow: Any = 0.0
    runoff: Any = 0.0
    rainfall: Any = 0.0
    evaporation: Any = 0.0
    status: Any = ROUTED
    stage: Any = 0.0
    rule: Any = 0
    diverted: Any = 0.0


class Network(NamedTuple):
    order: Int[np.ndarray, " reach"]  # from the sources down
    below: Int[np.ndarray, "reach branch"]  # padded with the number of reaches

    @classmethod
    def of(cls, downstream: Sequence[Sequence[int]]) -> "Network":
        count = len(downstream)
        below = np.full((count, max(1, *map(len, downstream))), count)
        for reach, following in enumerate(downstream):
            if not all(0 <= x < count for x in following):
                raise PcdlError(f"reach {reach} flows into {list(following)}, of {count} reaches")
            below[reach, : len(following)] = following
        try:
            order = list(graphlib.TopologicalSorter(dict(enumerate(downstream))).static_order())
        except graphlib.CycleError as error:
            raise PcdlError(f"the reaches {error.args[1]}, counted from 0, form a loop") from None
        return cls(np.array(order[::-1]), below)


class Routed(NamedTuple):
    leakage: ByReach  # into the aquifer
    upstream_flow: ByReach  # from other reaches
    downstream_flow: ByReach  # with what is diverted
    stage: ByReach


def route(network: Network, head: ByReach, reach: Reach, coupled: bool = True) -> Routed:
    """Route the flow, given the head below each reach.

    Unless it is `coupled`, a derivative leaves out what one reach does to the next.
    """
    bottom = reach.top - reach.thickness
    height = jnp.where(head < bottom, bottom, head) - reach.top
    area = reach.length * reach.width
    conductance = reach.conductivity * area / reach.thickness
    conveyance = reach.width * jnp.sqrt(reach.slope) / reach.roughness
    given = jnp.maximum(reach.stage - reach.top, 0)
    wetted = jnp.where(reach.status == GIVEN_STAGE, 1 - (1 - (given / WET).clip(0, 1)) ** 2, 1)
    gained = reach.runoff + (reach.rainfall - wetted * reach.evaporation) * area
    own = reach, height, given, gained, wetted * conductance, conveyance, _branches(network, reach)

    def pass_on(arriving: Array, index: Array) -> tuple[Array, Routed]:
        reach, height, given, gained, conductance, conveyance, branches = _row(own, index)
        entering = arriving[index] + reach.inflow
        entering = entering if coupled else lax.stop_gradient(entering)
        supply = entering + gained
        supply = jnp.where(supply < 0, 0, supply)
        depth = _depth(conveyance, conductance / 2, (entering + supply + conductance * height) / 2)
        depth = jnp.where(reach.status == GIVEN_STAGE, given, depth)
        leakage = conductance * (depth - height)
        depth = jnp.where((reach.status == GIVEN_STAGE) & (leakage > supply), 0, depth)
        leakage = jnp.where(leakage < supply, leakage, supply)
        leakage, outflow = (x * (reach.status != INACTIVE) for x in (leakage, supply - leakage))
        found = Routed(leakage, arriving[index], outflow, reach.top + depth)
        for following, flow in zip(branches.below, _divided(outflow, branches), strict=True):
            total = arriving[following] + flow
            arriving = lax.dynamic_update_index_in_dim(arriving, total, following, 0)
        return arriving, found

    routed = lax.scan(pass_on, jnp.zeros(len(head) + 1, head.dtype), jnp.asarray(network.order))[1]
    return _row(routed, np.argsort(network.order))


def feedback(reach: Reach) -> float:
    """Return roughly how far a unit of head moves the stages downstream, in the worst period."""
    conductance = reach.conductivity * reach.length * reach.width / reach.thickness
    conveyance = reach.width * np.sqrt(reach.slope) / reach.roughness
    return float(np.sum(conductance / conveyance, -1).max())


class _Branches(NamedTuple):
    """The reaches that each one flows into, with their values."""

    below: Any
    rule: Any
    diverted: Any
    share: Any


def _branches(network: Network, reach: Reach) -> _Branches:
    share = reach.share * (reach.rule == 0) * (reach.status != INACTIVE)
    columns = reach.rule, reach.diverted, share
    rule, diverted, share = (jnp.append(x, 0)[network.below] for x in columns)
    total = share.sum(1, keepdims=True)
    share /= jnp.where(total > 0, total, 1)
    return _Branches(jnp.asarray(network.below), rule, diverted, share)


def _divided(flow: Array, branches: _Branches) -> list[Array]:
    """Take the diversions in turn, and share out the rest."""
    taken = []
    for rule, amount in zip(branches.rule, branches.diverted, strict=True):
        enough = flow >= amount
        choices = {
            "fraction": flow * amount,
            "excess": jnp.where(enough, flow - amount, 0),
            "threshold": jnp.where(enough, amount, 0),
            "upto": jnp.where(enough, amount, flow),
        }
        taken.append(sum(jnp.where(rule == RULES.index(name), x, 0) for name, x in choices.items()))
        flow -= taken[-1]
    return [x + share * flow for x, share in zip(taken, branches.share, strict=True)]


def _depth(conveyance: Array, leakance: Array, flow: Array) -> Array:
    """Solve conveyance depth^(5/3) + leakance depth = flow, by Newton's method on the cube root."""
    flow = jnp.where(flow < DRY, DRY, flow)

    def improved(root: Array, a: Array, b: Array, flow: Array) -> Array:
        return (4 * a * root**5 + 2 * b * root**3 + flow) / (5 * a * root**4 + 3 * b * root**2)

    a, b, constant = lax.stop_gradient((conveyance, leakance, flow))
    root = jnp.minimum((constant / a) ** (1 / 5), (constant / b) ** (1 / 3))
    for _ in range(4):
        root = improved(root, a, b, constant)
    # At the solution, one more step has the solution's own derivative.
    slope = 5 * a * root**4 + 3 * b * root**2
    return (root - (conveyance * root**5 + leakance * root**3 - flow) / slope) ** 3


def _row(arrays: Any, index: Any) -> Any:
    return jax.tree.map(lambda x: x[index], arrays)
