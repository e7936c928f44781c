import numpy as np
import pytest
from scipy.spatial.distance import cdist

from pcdl.data.channels import Channels
from pcdl.data.random_fields import ThresholdedField, WarpedField, expand
from pcdl.errors import PcdlError
from pcdl.physics.grid import Grid


@pytest.mark.parametrize("distribution", [WarpedField, ThresholdedField, Channels])
@pytest.mark.parametrize("centring", ["node", "cell"])
def test_draws_are_positive_float32_and_follow_the_seed(distribution, centring):
    field = distribution(Grid(9, 14, width=2.0, centring=centring))
    first, again, other = (field.draw(np.random.default_rng(seed), 3) for seed in (0, 0, 1))
    assert (field.shape, first.shape, first.dtype) == ((9, 14), (3, 9, 14), np.float32)
    assert (first > 0).all()
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize(
    ("terms", "length_scale", "tolerance"), [(16, 2.0, 1e-4), (128, 0.2, 1e-3), (128, 0.1, 0.1)]
)
def test_expansion_has_the_squared_exponential_covariance(terms, length_scale, tolerance):
    points = np.random.default_rng(0).uniform((-1, 2), (0.2, 2.6), (60, 2))
    basis = expand(np.eye(terms), points.T, length_scale)
    expected = np.exp(-((cdist(points, points) / length_scale) ** 2))
    np.testing.assert_allclose(basis.T @ basis, expected, atol=tolerance)


def elongation(log_k):
    """The median ratio of each field's slopes in its steepest and its flattest direction."""
    slopes = np.stack(np.gradient(log_k, axis=(1, 2)), axis=1).reshape(len(log_k), 2, -1)
    steep, flat = np.linalg.svd(slopes, compute_uv=False).T
    return np.median(steep / flat)


def test_warped_fields_resemble_the_published_ones(shared):
    published = np.log(np.load(shared / "notre_dame" / "test.npz")["input"][:, ::2, ::2])
    drawn = np.log(WarpedField(Grid(33, 33)).draw(np.random.default_rng(0), 100))
    assert drawn.std() == pytest.approx(published.std(), rel=0.15)
    assert elongation(drawn) == pytest.approx(elongation(published), rel=0.15)


def test_thresholded_signs_correlate_as_the_covariance_dictates():
    grid = Grid(10, 14, width=1.4, centring="cell")
    permeability = ThresholdedField(grid).draw(np.random.default_rng(0), 8000)
    assert set(np.unique(permeability)) == {4, 12}

    def laplacian(points):
        difference = np.diff(np.eye(points), axis=0) / grid.dx
        return difference.T @ difference

    operator = np.kron(laplacian(10), np.eye(14)) + np.kron(np.eye(10), laplacian(14))
    root = np.linalg.inv(operator + 9 * np.eye(140))
    root -= root.mean(axis=0)
    root /= np.linalg.norm(root, axis=0)
    expected = 2 / np.pi * np.arcsin((root.T @ root).clip(-1, 1))  # Sheppard's formula
    signs = np.sign(permeability - 8).reshape(-1, 140)
    assert np.abs(signs.T @ signs / len(signs) - expected).mean() < 0.02


def test_impossible_settings_are_refused():
    with pytest.raises(PcdlError, match="two positive values"):
        ThresholdedField(Grid(4, 4), values=(0, 1))
    with pytest.raises(PcdlError, match="positive length scales"):
        WarpedField(Grid(4, 4), length_scales=(2.0, 0.0))
