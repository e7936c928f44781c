import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.special import ndtr

from pcdl.errors import PcdlError, PcdlWarning
from pcdl.grid.grid import Grid
from pcdl.priors import karhunen_loeve, kle


def dense_covariance(grid, length_scale):
    points = np.stack([grid.coordinate(axis).ravel() for axis in grid.axes], axis=1)
    return np.exp(-cdist(points, points) / length_scale)


def variance(field):
    return np.mean(np.sum(flat_basis(field) ** 2, 0))


def flat_basis(field):
    return field.basis.reshape(len(field.basis), -1).astype(float)


@pytest.mark.parametrize(
    "grid",
    [
        Grid(8, 8),
        Grid(5, 9, 3.0, 0.5),
        Grid(1, 7, centring="cell"),
        Grid(9),
        Grid(3, 4, layers=5, depth=0.3),
    ],
)
def test_all_terms_rebuild_the_covariance(grid):
    field = kle(grid, grid.x.size, 0.4, std=2.0)
    basis = flat_basis(field)
    np.testing.assert_allclose(basis.T @ basis, 4 * dense_covariance(grid, 0.4), atol=1e-5)
    assert variance(field) == pytest.approx(4)


def test_truncation_keeps_the_leading_eigenvectors_in_order():
    grid = Grid(11, 14, width=2.0)
    covariance = dense_covariance(grid, 0.3)
    values = np.linalg.eigvalsh(covariance)[::-1][:30]
    basis = flat_basis(kle(grid, 30, 0.3))
    np.testing.assert_allclose(basis @ basis.T, np.diag(values), atol=1e-5)
    np.testing.assert_allclose(basis @ covariance, values[:, None] * basis, atol=1e-5)


def test_the_papers_expansion_holds_its_stated_variance():
    assert variance(kle(Grid(64, 64), 512, 0.25)) == pytest.approx(0.9504, abs=5e-5)


def test_dropping_fast_cosines_barely_changes_the_expansion(monkeypatch):
    grid = Grid(24, 48, width=2.0)
    exact = kle(grid, 40, 0.25)
    monkeypatch.setattr(karhunen_loeve, "COSINES", 12 * 24)
    approximate = kle(grid, 40, 0.25)
    assert 0 < variance(exact) - variance(approximate) < 1e-3
    expected, found = (flat_basis(f).T @ flat_basis(f) for f in (exact, approximate))
    assert np.linalg.norm(found - expected) < 0.02 * np.linalg.norm(expected)


def test_rounding_changes_neither_signs_nor_the_order_of_equal_modes():
    bases = [kle(Grid(12, 12, size, size), 100, 0.2 * size).basis for size in (1.0, 0.7, 13.0)]
    np.testing.assert_allclose(bases[1:], [bases[0]] * 2, atol=1e-5)


def test_coefficients_form_a_latin_hypercube():
    field = kle(Grid(6, 7), 10, 0.3)
    permeability = field.draw(np.random.default_rng(0), 20)
    assert (permeability.shape, permeability.dtype) == ((20, 6, 7), np.float32)
    coefficients = np.log(permeability).reshape(20, -1) @ np.linalg.pinv(flat_basis(field))
    strata = np.sort((20 * ndtr(coefficients)).astype(int), axis=0)
    assert (strata == np.arange(20)[:, None]).all()


def test_draws_follow_the_generators_state():
    field, rng = kle(Grid(4, 4), 5, 0.3), np.random.default_rng(0)
    state = rng.bit_generator.state
    first, second = field.draw(rng, 3), field.draw(rng, 3)
    rng.bit_generator.state = state
    np.testing.assert_array_equal(field.draw(rng, 3), first)
    assert not np.allclose(first, second)


@pytest.mark.parametrize(
    ("terms", "length_scale", "message"),
    [
        (17, 0.2, "1 to 16 terms"),
        (0, 0.2, "1 to 16 terms"),
        (4, 0.0, "positive length_scale"),
        (4, (0.1, 0.2), "one positive length_scale"),
        (4.5, 0.2, "1 to 16 terms"),
    ],
)
def test_impossible_settings_are_refused(terms, length_scale, message):
    with pytest.raises(PcdlError, match=message):
        kle(Grid(4, 4), terms, length_scale)


def test_a_length_scale_in_the_wrong_units_is_pointed_out():
    with pytest.warns(PcdlWarning, match="holds only 10% of the variance.*length_scale"):
        kle(Grid(32, 32, 1000.0, 1000.0), length_scale=0.2)


def test_uneven_cells_have_the_covariance_of_their_true_distances():
    sizes = np.geomspace(8, 1, 12).tolist()
    grid = Grid(10, 24, sizes + sizes[::-1], 30.0, "cell")
    basis = kle(grid, 200, 40.0).basis.reshape(200, -1)
    x, y = grid.x.ravel(), grid.y.ravel()
    exact = np.exp(-np.hypot(x - x[:, None], y - y[:, None]) / 40)
    assert abs(basis.T @ basis - exact).max() < 0.06  # which is what 200 terms leave out
