"""The whole flow, against an autodiff Jacobian and against the exact Boltzmann density."""

from functools import partial

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import multivariate_normal, norm

import pcdl
from pcdl.app.config.resolve import resolve
from pcdl.app.experiment import Experiment
from pcdl.arrays.stacks import unwrap, wrap
from pcdl.backend import devices
from pcdl.grid.boundary import Dirichlet, Flux
from pcdl.grid.grid import Grid
from pcdl.models.generative.flow import Flow
from pcdl.models.generative.glow import Glow
from pcdl.models.networks.mlp import MLP
from pcdl.models.networks.unet import UNet
from pcdl.models.regressor import Regressor
from pcdl.physics import darcy_energy
from pcdl.problems.steady import Problem
from tests.solvers import direct

SIDES = {"left": Dirichlet(1.0), "right": Dirichlet(0.0), "top": Flux(), "bottom": Flux()}
PROBLEM = Problem(Grid(5, 7, boundaries={"pressure": SIDES}), darcy_energy)
FREE = PROBLEM.space.free.ravel()
BETA = 100.0


def boltzmann(problem, k, beta):
    """N(u*, (beta A)^-1) on the free nodes."""
    free = problem.space.free.ravel()
    start = direct.solve(problem.energy, problem.grid, wrap(np.asarray(k, float)))[0][..., None]
    both = devices.jit(lambda u: (problem.residual(u, k), jax.hessian(problem.total)(u, k)))
    residual, matrix = (np.asarray(x, float) for x in both(start))
    matrix = matrix.reshape(free.size, -1)[np.ix_(free, free)]
    # A Newton step leads from the five-point solution to that of a finer grid's energy.
    return start.ravel()[free] - np.linalg.solve(matrix, residual.ravel()[free]), beta * matrix


@pytest.fixture(scope="module")
def flow():
    mean = Regressor(PROBLEM, partial(UNet, widths=(4, 4)), patch=1)
    glow = Glow(1, (1, 1), 2, 1, 4, 4, False, nn.silu, jnp.tanh)
    model = Flow(PROBLEM, glow, mean, beta=BETA)
    k, noise = np.ones((1, 5, 7), "float32"), np.zeros((1, 1, 5, 7, 1), "float32")
    return model, devices.jit(lambda key: model.init(key, k, noise, False))(jax.random.key(0))


def test_a_new_flow_is_the_boltzmann_density_of_a_uniform_medium(flow):
    model, variables = flow
    k = np.full((1, 5, 7), 3.0, "float32")
    noise = np.random.default_rng(0).normal(size=(6, 1, 5, 7, 1)).astype("float32")
    samples, log_q = devices.jit(partial(model.apply, train=False))(variables, k, noise)
    mean, precision = boltzmann(PROBLEM, k[0], BETA)
    exact = multivariate_normal(mean, np.linalg.inv(precision))
    np.testing.assert_allclose(
        log_q[:, 0], exact.logpdf(samples.reshape(6, -1)[:, FREE]), rtol=1e-4
    )


def test_the_density_matches_the_jacobian_and_the_inverse(flow):
    model, variables = flow
    rng = np.random.default_rng(1)
    params = jax.tree.map(lambda x: x + 0.1 * rng.normal(size=x.shape), variables["params"])
    variables = {**variables, "params": params}
    k = np.exp(rng.normal(size=(1, 5, 7))).astype("float32")
    noise = rng.normal(size=(1, 1, 5, 7, 1)).astype("float32")

    @devices.jit
    def run(variables):
        samples, log_q = model.apply(variables, k, noise, False)
        jacobian = jax.jacrev(lambda z: model.apply(variables, k, z, False)[0])(noise)
        return (
            samples,
            log_q,
            model.apply(variables, k, samples, False, method="log_prob"),
            jacobian,
        )

    samples, log_q, again, jacobian = jax.device_get(run(variables))
    log_det = np.linalg.slogdet(jacobian.reshape(35, 35)[np.ix_(FREE, FREE)])[1]
    assert log_q.item() == pytest.approx(norm.logpdf(noise.ravel()[FREE]).sum() - log_det, rel=1e-4)
    assert again.item() == pytest.approx(log_q.item(), rel=1e-3)
    assert (samples[..., 0, 0] == 1).all() and (samples[..., -1, 0] == 0).all()


@pytest.mark.slow
def test_the_trained_flow_is_near_the_boltzmann_density(pretrained):
    """Its KL divergence, with the normalising constant from a Cholesky factor."""
    problem = pretrained.model.problem
    inputs, _ = problem.units.nondimensionalise_inputs(
        wrap(pretrained.draw_inputs(1).astype(float))
    )
    k = unwrap(inputs)[0].astype("float32")
    mean, precision = boltzmann(problem, k, pretrained.model.beta)
    samples = pretrained.sample(k, 0, 32, spread="raw")
    log_q = pretrained.log_prob(np.stack([k] * 32), samples, spread="raw")
    factor = np.linalg.cholesky(precision)
    whitened = (samples["pressure"].reshape(32, -1)[:, problem.space.free.ravel()] - mean) @ factor
    log_p = norm.logpdf(whitened).sum(1) + np.log(np.diag(factor)).sum()
    assert 0 < np.mean(log_q - log_p) / len(mean) < 0.02


@pytest.mark.slow
def test_the_centre_that_inversion_differentiates_is_the_predicted_mean(pretrained):
    k, model = pretrained.draw_inputs(8), pretrained.model
    normalised, _ = model.problem.units.nondimensionalise_inputs(wrap(k))
    centre = devices.jit(partial(model.apply, method="centre"))(pretrained.variables, normalised)
    np.testing.assert_allclose(centre[..., 0], pretrained.predict(k)["pressure"], atol=1e-3)


@pytest.mark.parametrize(
    "name, count",
    [
        ("densed_kle512:paper", 740_091),
        ("solve_decoder:paper", 514_278),
        ("solve_mlp:paper", 1_841_155),
        ("cglow_kle100:paper", 1_530_953),
    ],
)
def test_the_paper_configs_build_the_published_networks(name, count):
    experiment = Experiment(resolve(pcdl.get_config(name)))
    model, k = (
        experiment.surrogate(experiment.problem, {}).model,
        jnp.ones((1, *experiment.grid.shape)),
    )
    shapes = jax.eval_shape(partial(model.init, method="centre"), jax.random.key(0), k)
    assert sum(leaf.size for leaf in jax.tree.leaves(shapes["params"])) == count


def test_the_mlps_derivatives_match_differences():
    grid = Grid(41, 61, 0.6, 0.4)
    model, x = MLP(1, grid, width=8, depth=2), jnp.ones((1, 41, 61, 1))
    output = devices.jit(lambda key: model.init_with_output(key, x, False)[0])(jax.random.key(0))
    u, u_x, u_y = np.moveaxis(output[0], -1, 0)
    expected = np.gradient(u, grid.dy, grid.dx, edge_order=2)
    np.testing.assert_allclose([u_y, u_x], expected, atol=1e-3)
