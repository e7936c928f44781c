from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest

import pcdl
from pcdl import physics, priors
from pcdl.errors import UntrustedResultWarning

SIDES = {"pressure": {"left": 2e7 + 1e3, "right": 2e7}}
LINE = pcdl.Problem(
    pcdl.Grid(8, width=400.0, centring="cell", boundaries=SIDES), physics.darcy_energy
)


def test_interpolation_is_exact_for_a_trilinear_field_on_uneven_cells():
    grid = pcdl.Grid(3, 4, [1, 2, 3, 4], 6.0, "cell", layers=2, depth=[1, 3])
    points = np.random.default_rng(0).uniform([0.5, 1, 0.5], [8, 5, 2.5], (40_000, 3))
    x, y, z = points.T
    observed = pcdl.observe(grid, grid.x * grid.y * grid.z + grid.y, points)
    np.testing.assert_allclose(observed, x * y * z + y)


def test_inactive_cells_are_not_read():
    grid = pcdl.Grid(2, 2, 2.0, 2.0, "cell", active=[[1, 0], [1, 1]])
    field = jnp.array([[1, np.nan], [2, 6]])
    np.testing.assert_allclose(pcdl.observe(grid, field, [(1, 1), (0.5, 0.5)]), [3, 1], 1e-6)
    with pytest.raises(pcdl.PcdlError, match="among inactive"):
        pcdl.observe(grid, field, [(1.9, 0.1)])
    with pytest.raises(pcdl.PcdlError, match=r"\(3, 1\) is outside"):
        pcdl.observe(grid, field, [(3, 1)])


def test_each_point_is_read_at_its_own_time():
    grid = pcdl.Grid(5, boundaries={"u": {"left": 0.0}})
    problem = pcdl.Transient(grid, rate=lambda fields, *_: -fields["u"], times=[1, 2, 4])
    history = np.array([1, 2, 4])[:, None] * grid.x
    np.testing.assert_allclose(pcdl.observe(problem, history, [0.3, 1], [3, 1]), [0.9, 1])
    with pytest.raises(pcdl.PcdlError, match="time 5 is outside"):
        pcdl.observe(problem, history, [0.3], [5])


@pytest.mark.slow
def test_pascals_with_an_offset_give_the_analytic_posterior_of_a_layer():
    # The right half has K = 1e-15, so the pressure at the contact depends on the left half's alone.
    prior = priors.from_latent(lambda z: 1e-15 * jnp.exp(z * (np.arange(8) < 4)), 1)

    def forward(k):
        return pcdl.observe(LINE, pcdl.solve(LINE, k)["pressure"], [225.0])

    def exact(ratio):
        return 2e7 + 1e3 * 0.875 * ratio / (1 + ratio)

    posterior = pcdl.infer(forward, prior, [exact(2.0)], 0.1, "laplace")
    log_ratio = np.log(posterior.samples[:, 0] / 1e-15)
    assert posterior.converged and log_ratio.mean() == pytest.approx(np.log(2), abs=2e-4)
    assert log_ratio.std() == pytest.approx(0.1 / (875 * 2 / 9), rel=0.1)


@pytest.mark.slow
def test_a_solve_that_does_not_converge_is_never_used():
    grid = replace(LINE.grid, rows=24, columns=24, height=400.0, boundaries=SIDES)
    problem, prior = pcdl.Problem(grid, physics.darcy_energy), priors.kle(grid, 10, 100.0)

    def hurried(k):
        return pcdl.solve(problem, k, max_iterations=1)["pressure"][3, 3]

    posterior = pcdl.infer(lambda k: k[0, 0], prior, 1.0, 1.0, "ensemble", 20)
    with pytest.warns(UntrustedResultWarning, match="NaN for 20 of 20"):
        assert np.isnan(posterior.predict(hurried)).all()
