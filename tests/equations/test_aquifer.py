"""A steady aquifer, against an analytic water table."""

import numpy as np
import pytest

import pcdl


def strip(k, rate=0.0):
    """An unconfined strip 1,500 m up, between heads 20 m and 10 m above its base."""
    ends, well = [(0, 0, 1520.0), (0, 80, 1510.0)], [(0, 40, rate)]
    period = pcdl.StressPeriod(steady=True, fixed_heads=ends, wells=well)
    grid = pcdl.Grid(1, 81, 810.0, 10.0, "cell")
    return pcdl.Aquifer(grid, 1530.0, 1500.0, k, [period], unconfined=True)


def test_simulate_gives_dupuits_water_table():
    k = np.array([1e-9, 1e-4])[:, None, None] * np.ones((1, 81))
    result = pcdl.simulate(k, pcdl.get_config(None, {"physics.aquifer": strip(1e-5)}))
    exact = 1500 + np.sqrt(np.linspace(20**2, 10**2, 81))
    np.testing.assert_allclose(result["head"][:, 0], [exact] * 2, atol=1e-3, rtol=0)
    np.testing.assert_allclose(result["flow_x"][:, 0, 40], k[:, 0, 0] * 10 * 150 / 800, rtol=1e-3)


@pytest.mark.slow
def test_simulate_names_the_input_that_goes_dry():
    config = pcdl.get_config(None, {"physics.aquifer": strip(1e-4, -2e-4)})
    with pytest.raises(pcdl.PcdlError, match=r"input 1 .* dry"):
        pcdl.simulate(np.array([1e-4, 1e-6])[:, None, None] * np.ones((1, 81)), config)
