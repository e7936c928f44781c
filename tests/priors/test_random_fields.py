import jax
import numpy as np
import pytest
from scipy.spatial.distance import cdist

from pcdl.errors import PcdlError, PcdlWarning
from pcdl.grid.grid import Grid
from pcdl.priors import channels, crops, gaussian, kle, thresholded, warped
from pcdl.priors.warping import expand


@pytest.mark.parametrize("distribution", [warped, thresholded, channels])
@pytest.mark.parametrize("centring", ["node", "cell"])
def test_draws_are_positive_float32_and_follow_the_seed(distribution, centring):
    field = distribution(Grid(9, 14, width=2.0, centring=centring))
    first, again, other = (field.draw(np.random.default_rng(seed), 3) for seed in (0, 0, 1))
    assert (first.shape, first.dtype) == ((3, 9, 14), np.float32)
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
    drawn = np.log(warped(Grid(33, 33)).draw(np.random.default_rng(0), 100))
    assert drawn.std() == pytest.approx(published.std(), rel=0.15)
    assert elongation(drawn) == pytest.approx(elongation(published), rel=0.15)


def test_thresholded_signs_correlate_as_the_covariance_dictates():
    grid = Grid(10, 14, width=1.4, centring="cell")
    permeability = thresholded(grid, length=1.0).draw(np.random.default_rng(0), 8000)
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
        thresholded(Grid(4, 4), values=(0, 1))
    with pytest.raises(PcdlError, match="positive length scales"):
        warped(Grid(4, 4), length_scales=(2.0, 0.0))


@pytest.mark.parametrize(
    "make",
    [kle, warped, thresholded, channels, lambda g: crops(g, np.arange(1, 401).reshape(20, 20))],
)
def test_keys_draw_from_the_same_distribution_as_the_host(make):
    prior = make(Grid(10, 12))
    keyed = np.log(jax.jit(jax.vmap(prior))(jax.random.split(jax.random.key(0), 400)))
    hosted = np.log(prior.draw(np.random.default_rng(0), 400))
    assert keyed.shape == hosted.shape and keyed.dtype == np.float32
    assert keyed.mean() == pytest.approx(float(hosted.mean()), abs=0.15 * float(hosted.std()))
    for measure in (np.std, lambda x: np.diff(x, axis=1).std(), lambda x: np.diff(x, axis=2).std()):
        assert measure(keyed) == pytest.approx(float(measure(hosted)), rel=0.1)


@pytest.mark.parametrize("make", [warped, thresholded, channels])
def test_a_length_gives_the_same_fields_on_any_domain(make):
    metres = make(Grid(9, 14, 2000.0, 1000.0), length=1000.0)
    found, expected = (
        p.draw(np.random.default_rng(0), 3) for p in (metres, make(Grid(9, 14, 2.0), length=1.0))
    )
    np.testing.assert_allclose(found, expected, rtol=1e-5)
    with pytest.warns(PcdlWarning, match="suit a domain about 1 across"):
        make(Grid(9, 14, 0.01, 0.01), length=1.0)


@pytest.mark.parametrize(
    ("make", "given"),
    [
        *((make, {"length": 1.0}) for make in (warped, thresholded, channels)),
        *((make, {"length_scale": 0.2}) for make in (kle, gaussian)),
    ],
)
def test_default_lengths_are_a_share_of_the_domain(make, given):
    both = make(Grid(9, 14, 3000.0, 1500.0)), make(Grid(9, 14, 1.0, 0.5), **given)
    np.testing.assert_allclose(*(x.draw(np.random.default_rng(0), 3) for x in both), rtol=1e-4)
