"""Measuring a problem's scales from a few cheap steps towards its solution."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.sparse import linalg
from jaxtyping import Float

from pcdl.arrays.stacks import LONE_K, Inputs, cast, each, take, wrap
from pcdl.backend import devices
from pcdl.errors import PcdlError, reporting_errors
from pcdl.grid.grid import Grid
from pcdl.grid.space import Values
from pcdl.problems import rescaling
from pcdl.problems.constant_mode import unanchored, with_weights
from pcdl.problems.cross_terms import check_cross_terms
from pcdl.problems.scaling import InputScale, Scales
from pcdl.problems.semidiscrete import Semidiscrete
from pcdl.problems.system import System, term_arguments
from pcdl.problems.terms import as_term

EXAMPLES_SOLVED = 8
# Unknowns within this factor of the common size keep it, and so do their gradients' weights. The
# estimates are rough, and saved weights were trained on one size for all.
COMPARABLE = 100.0
COUPLED = 0.03  # the least `_couplings` at which two fields share a weight, whatever their sizes
# A user's coupled fields are also solved for, and a size that is off by more than this is replaced.
MAX_MISFIT = 5.0
NEWTON_STEPS, KRYLOV_ITERATIONS = 4, 2000


def steady_scales(problem: System, examples: Inputs, relative: bool) -> Scales:
    """Measure by one Newton step: in a uniform medium, or at examples of several inputs."""
    grid, names, examples = problem.grid, problem.space.names, cast(examples, float)
    symmetric = problem.derived is None and rescaling.scale_exponent(problem) is not None
    relative = relative and symmetric and LONE_K in examples
    k = problem.traits.coefficient(_active_values(problem, examples))
    coefficient = 1.0 if relative or k is None else float(np.exp(np.log(k).mean()))
    uniform_k = wrap(np.full((1, *grid.shape), coefficient))
    # A periodic problem may be driven by nothing but the variation of K.
    uniform_suits = LONE_K in examples and not grid.periodic
    tried = uniform_k if uniform_suits else take(examples, slice(EXAMPLES_SOLVED))
    shifted = rescaling.shifted(problem, relative=False)  # an offset may dwarf the range
    amplitude, stiffness, derived, ranges, curvatures = _mean_over(
        partial(_newton_step_sizes, shifted), shifted.units.nondimensionalise_inputs(tried)[0]
    )
    medium = as_term(shifted.energy).uniform_medium(shifted.grid, coefficient)
    if medium.solution is not None:
        amplitude, stiffness = float(np.ptp(medium.solution[grid.active_mask])), coefficient
    if not stiffness > 0:  # flat or concave at the start, which tells nothing about the sizes
        amplitude, stiffness, derived = 1.0, 1.0, {}
    amplitude, sizes, weights = _rounded(amplitude), {}, {}
    if len(names) > 1:
        sizes = _outliers(names, ranges, amplitude)
        shares = np.array([sizes.get(name, amplitude) for name in names]) / amplitude
        with np.errstate(divide="ignore"):
            weights = _outliers(names, stiffness / (curvatures * shares**2), 1.0)
    return Scales(
        coefficient=_rounded(coefficient),
        amplitude=amplitude,
        stiffness=_rounded(stiffness),
        length=_rounded(math.prod(map(grid.extent, grid.axes)) ** (1 / grid.ndim)),
        relative=relative,
        offsets=rescaling.offsets(problem, examples),
        sizes=sizes,
        weights=weights,
        derived=each(_rounded, derived),
        entries=_input_scales(problem, examples),
    )


def transient_scales(
    problem: System, examples: Inputs, limits: tuple[float, float] | None
) -> Scales:
    """Measure by one implicit step to the last time, in a uniform medium."""
    names, examples = problem.space.names, cast(examples, float)

    def sizes(inputs: Inputs) -> tuple[Array, Array, Array, dict[str, Array]]:
        ode = Semidiscrete(problem, inputs)
        solve, rate = ode.implicit_step(ode.start), 1 / ode.times[-1]
        loads = jax.vmap(ode.outflow, (None, 0))(ode.start, ode.instants)
        time = jnp.asarray(ode.instants)[abs(loads.reshape(len(loads), -1)).sum(1).argmax()]
        first = ode.start - solve(ode.outflow(ode.start, time), rate)
        # One field may move only once another has.
        second = ode.start - solve(ode.outflow(first, time), rate)
        outputs = problem.outputs(jnp.stack([first] * len(ode.times)), inputs)
        derived = each(lambda x: jnp.sqrt(jnp.mean(x**2)), ode.inputs | outputs)
        active = jnp.stack([ode.start, first, second])[:, problem.grid.active_mask]
        ranges = jnp.ptp(active[:2], (0, 1))
        own = jnp.where(ranges > 0, ranges, jnp.ptp(active, (0, 1)))
        return active[:2].min((0, 1)), ranges.max(), own, derived

    advice = ". Its functions are called as f(fields, inputs, grid), on JAX arrays"
    with reporting_errors("the transient problem", advice):
        lowest, amplitude, ranges, derived = _mean_over(
            sizes, take(examples, slice(EXAMPLES_SOLVED))
        )
    check_cross_terms(problem, take(cast(examples, np.float32), 0))
    if not np.isfinite(amplitude):
        raise PcdlError("the rate, or the energy's gradient, is NaN or infinite at the start")
    if limits:
        amplitude = np.ptp(limits)
        lowest, ranges = np.full(len(names), limits[0]), np.full(len(names), amplitude)
    k = _active_values(problem, examples).get(LONE_K, 1.0)
    return Scales(
        coefficient=_rounded(np.exp(np.log(k).mean())),
        amplitude=_rounded(amplitude),
        offsets=dict(zip(names, lowest.tolist(), strict=True)),
        sizes=_outliers(names, ranges, _rounded(amplitude)),
        derived={name: _rounded(x) for name, x in derived.items() if name not in (*names, LONE_K)},
        entries=_input_scales(problem, examples),
    )


def _newton_step_sizes(problem: System, inputs: Inputs) -> tuple:
    """Return the common range and curvature, the derived fields' sizes, and each field's own."""
    space, grid = problem.space, problem.grid
    lift, load = _start(problem, inputs), jnp.asarray(space.free * grid.volumes()[..., None])
    rippled_probe = problem.traits.has_rate or grid.has_robin or unanchored(problem).any()
    if rippled_probe:
        # A smooth probe would measure a reaction or a boundary, or nothing at all.
        load *= (-1.0) ** np.indices(grid.shape).sum(0)[..., None]
    residual, hessian = jax.linearize(lambda values: problem.residual(values, inputs), lift)
    bump, step = space.solve(load), space.solve(residual)

    def curvature(probe: Array, load: Array) -> Array:
        return jnp.vdot(probe, hessian(probe)) / jnp.vdot(probe, load)

    ranges = partial(_ranges, problem, start=lift)
    stiffness = curvature(bump, load)
    guess = lift - step / stiffness
    if rippled_probe:  # take the step that leaves the least residual
        response = space.solve(hessian(step))
        guess = lift - step * jnp.nan_to_num(
            jnp.vdot(response, step) / jnp.vdot(response, response)
        )
    amplitude, own, curvatures, derived = ranges(guess).max(), None, None, {}
    if len(space.names) > 1:
        curvatures = jnp.stack([curvature(bump * mask, load) for mask in np.eye(len(space.names))])
        first = lift - step / curvatures
        second = first - space.solve(problem.residual(first, inputs)) / curvatures
        own = jnp.fmax(ranges(first), ranges(second))  # one field may move only once another has
    if problem.derived:  # a ripple along every axis keeps any from vanishing by symmetry
        ripple = sum(np.sin(3 * grid.coordinate(axis) / grid.extent(axis)) for axis in grid.axes)
        rippled = guess + 0.1 * amplitude * space.free * np.expand_dims(ripple, -1)
        derived = problem.derived_term.outputs(*term_arguments(problem, rippled, inputs))
    return amplitude, stiffness, each(lambda x: abs(x).max(), derived), own, curvatures


def corrected(scales: Scales, problem: System, examples: Inputs) -> Scales:
    """Return the scales with the sizes of solutions, if any of their own is far from those.

    One Poisson solve misjudges a stiff coupling, such as a penalty on a divergence.
    """
    names, examples = problem.space.names, take(cast(examples, float), slice(EXAMPLES_SOLVED // 2))
    solved, curvatures = _mean_over(partial(_solved, problem), _varying(examples, problem.grid))
    estimated = np.array([scales.unit(name).size for name in names])
    sizes = np.where(solved > 0, solved, estimated)
    if (np.maximum(sizes / estimated, estimated / sizes) <= MAX_MISFIT).all():
        return scales
    weights = scales.stiffness / curvatures * (scales.amplitude / sizes) ** 2
    return replace(
        scales,
        sizes=dict(zip(names, map(_rounded, sizes), strict=True)),
        weights=dict(zip(names, map(_rounded, weights), strict=True)),
    )


def levelled(scales: Scales, problem: System, examples: Inputs) -> Scales:
    """Return the scales with one weight for fields that an energy couples, or that are comparable.

    With unequal weights, training follows a direction that is the gradient of nothing, and coupled
    fields can circle their minimum.
    """
    names = problem.space.names
    weights = np.array([scales.weights.get(name, 1.0) for name in names])
    if not np.ptp(weights):
        return scales
    weights[weights <= COMPARABLE * weights.min()] = weights.min()
    if np.ptp(weights) and not problem.traits.has_rate:  # whose loss is a sum of weighted squares
        scaled, first = problem.scaled(scales), take(cast(examples, float), slice(1))
        inputs = scaled.units.nondimensionalise_inputs(first)[0]
        is_coupled = _mean_over(partial(_couplings, scaled), inputs) > COUPLED
        for _ in names:  # which passes the least weight along any chain of fields
            weights = np.minimum(weights, np.where(is_coupled, weights, np.inf).min(1))
    return replace(scales, weights=dict(zip(names, weights.tolist(), strict=True)))


def _couplings(problem: System, inputs: Inputs) -> Float[Array, "field field"]:
    """Return how far each two fields drive one another, over how far they resist their own motion.

    This is |H_ij| / sqrt(H_ii H_jj) for the Hessian's blocks, so it is the same in any units.
    """
    space = problem.space
    probe = space.solve(np.random.default_rng(0).normal(size=space.free.shape) * space.free)
    state = space.lift(inputs) + 0.1 * probe / abs(probe).max()  # a coupling may vanish at rest
    hessian = jax.linearize(partial(problem.residual, inputs=inputs), state)[1]

    def response(field: Float[Array, " field"]) -> Float[Array, " field"]:
        load = hessian(field * probe)
        return jnp.sqrt(space.sums(load * space.solve(load)))

    responses = jax.vmap(response)(jnp.eye(len(space.names)))
    shares = responses / responses.diagonal()
    return jnp.sqrt(shares * shares.T)


def _varying(examples: Inputs, grid: Grid) -> Inputs:
    """Ripple a uniform K, which may leave a field at rest that any other K would move."""
    if LONE_K not in examples or np.ptp(examples[LONE_K][:, grid.active_mask], 1).any():
        return examples
    waves = (np.sin(1 + 7 * grid.coordinate(axis) / grid.extent(axis)) for axis in grid.axes)
    return wrap(examples[LONE_K] * np.exp(math.prod(waves)))


def _solved(problem: System, inputs: Inputs) -> tuple[Array, Array]:
    """Return each field's range after a few Newton steps (NaN if unsettled), and curvature."""
    space, start = problem.space, _start(problem, inputs)
    residual = partial(problem.residual, inputs=with_weights(problem, inputs))
    krylov = linalg.bicgstab if problem.traits.has_rate else linalg.cg
    # A smooth probe may have no divergence, and so miss the stiff term.
    noise = jnp.asarray(np.random.default_rng(0).normal(size=start.shape) * space.free)
    probe = space.solve(noise)

    def step(values: Values, _: None) -> tuple[Values, tuple[Array, Array]]:
        load, jacobian = jax.linearize(residual, values)
        energies = jax.vmap(lambda x: jnp.vdot(x * probe, jacobian(x * probe)))
        curvatures = abs(energies(jnp.eye(len(space.names)))) / space.sums(probe * noise)
        gains = 1 / jnp.where(curvatures > 0, curvatures, 1)
        values -= krylov(
            jacobian, load, M=lambda x: gains * space.solve(x), maxiter=KRYLOV_ITERATIONS
        )[0]
        return values, (_ranges(problem, values, start), curvatures)

    ranges, curvatures = jax.lax.scan(step, start, length=NEWTON_STEPS)[1]
    settled = abs(ranges[-1] - ranges[-2]) <= ranges[-1] / 4
    return jnp.where(settled, ranges[-1], jnp.nan), curvatures[-1]


def _start(problem: System, inputs: Inputs) -> Values:
    offsets = rescaling.offsets(problem, {})
    levels = np.array([offsets.get(name, 0) for name in problem.space.names])
    return problem.space.lift(inputs) + unanchored(problem) * levels


def _ranges(problem: System, values: Values, start: Values) -> Array:
    """Return each field's range, with its `start` if a model has to predict its mean."""
    both = jnp.concatenate([values, jnp.where(unanchored(problem), start, values)])
    ranges = problem.space.ranges(both)
    # A flat field has only the rounding of the values, which is no scale.
    return jnp.where(ranges > 1e-11 * jnp.abs(values).max(), ranges, 0)


def _mean_over(function: Callable[[Inputs], Any], stack: Inputs) -> Any:
    with jax.enable_x64():
        results = devices.jit(jax.vmap(function), optimise=False)(stack)
    return jax.tree.map(lambda x: np.asarray(x).mean(0), results)


def _outliers(names: Sequence[str], sizes: np.ndarray, common: float) -> dict[str, float]:
    """Return the positive, finite sizes that are not comparable with the common one."""
    return {
        name: _rounded(size)
        for name, size in zip(names, sizes, strict=True)
        if 0 < size < math.inf and not 1 / COMPARABLE <= size / common <= COMPARABLE
    }


def _active_values(problem: System, examples: Inputs) -> Inputs:
    return each(lambda x: x[:, problem.grid.active_mask] if x.ndim > 1 else x, examples)


def _input_scales(problem: System, examples: Inputs) -> Mapping[str, InputScale]:
    values = sorted(_active_values(problem, examples).items())
    return {name: InputScale.fit(x) for name, x in values if name != LONE_K}


def _rounded(size: float) -> float:
    """Round a size so that 1 is exactly 1, and replace a meaningless one by 1."""
    return float(f"{size:.9g}") if 0 < size < math.inf else 1.0
