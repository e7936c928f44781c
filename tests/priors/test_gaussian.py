"""`priors.gaussian` has the covariance and the kriging moments that it claims."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from pcdl import Grid, PcdlError, PcdlWarning, priors
from pcdl.grid.interpolation import Interpolation
from pcdl.priors import factors
from pcdl.priors.circulant import Circulant
from pcdl.priors.covariance import Correlation
from pcdl.priors.layered import Layered

PLANE = Grid(6, 9, 900.0, 480.0, "cell")
HOLED = Grid(6, 9, 900.0, 480.0, "cell", active=np.arange(54).reshape(6, 9) % 7 > 0)
UNEVEN = Grid(3, 5, (200.0, 100.0, 100.0, 200.0, 400.0), (80.0, 80.0, 160.0), "cell")
VOLUME = Grid(4, 5, 600.0, 300.0, "cell", layers=3, depth=(30.0, 70.0, 60.0))
CASES = [
    (Grid(12, width=900.0), {"length_scale": 200.0}),
    (HOLED, {"length_scale": (300.0, 100.0), "angle": 0.5, "nugget": 0.3}),
    (UNEVEN, {"length_scale": (200.0, 100.0), "angle": -1.0}),
    (VOLUME, {"length_scale": (250.0, 120.0, 80.0), "angle": (0.4, 0.9, -0.6)}),
]
MODELS = ["exponential", "gaussian", "spherical", "matern"]


@pytest.fixture(params=["dense", "embedded"])
def method(request, monkeypatch):
    """Either method on grids that are small enough to know the whole covariance."""
    if request.param == "embedded":
        monkeypatch.setattr(factors, "SMALL", 0)
        monkeypatch.setattr(factors, "MAX_DENSE", 0)
    return request.param


def moments(prior, grid):
    """Return the exact mean and covariance of a linear prior, at the active points."""
    fields = prior.transform(np.eye(prior.size + 1, prior.size, -1))[:, grid.active_mask]
    return fields[0], (fields[1:] - fields[0]).T @ (fields[1:] - fields[0])


def positions(grid):
    return np.stack([grid.coordinate(axis)[grid.active_mask] for axis in grid.axes])


def gstools_model(grid, covariance, length_scale, angle=0.0, **options):
    gstools = pytest.importorskip("gstools")
    model = getattr(gstools, covariance.title())
    return model(dim=grid.ndim, var=4.0, len_scale=length_scale, angles=angle, **options)


def gstools_matrix(model, grid):
    at = positions(grid)
    lags = (at[:, :, None] - at[:, None]).reshape(grid.ndim, -1)
    size = at.shape[1]
    return model.cov_spatial(lags).reshape(size, size) + model.nugget * np.eye(size)


@pytest.mark.parametrize("covariance", MODELS)
@pytest.mark.parametrize("grid, options", CASES)
def test_the_covariance_is_that_of_gstools(grid, options, covariance, method):
    options = options | {"covariance": covariance} | ({"nu": 1.7} if covariance == "matern" else {})
    mean, found = moments(priors.gaussian(grid, grid.x, 2.0, log=False, **options), grid)
    wanted = gstools_matrix(gstools_model(grid, **options), grid)
    np.testing.assert_allclose(mean, positions(grid)[0])
    np.testing.assert_allclose(found, wanted, atol=2e-6 if method == "dense" else 4e-3)


@pytest.mark.parametrize("covariance", MODELS)
@pytest.mark.parametrize("length_scale", [0.02, 0.5, 3.0])
def test_an_embedding_is_right_at_short_and_long_length_scales(covariance, length_scale):
    grid, cells = Grid(20, 24), np.arange(480)
    correlation = Correlation.of(2, covariance, length_scale, 0.0, None)
    embedding = Circulant.of(grid, correlation, 0.0, 2**22)
    at = positions(grid)
    wanted = correlation(list(at[:, :, None] - at[:, None]))
    np.testing.assert_allclose(embedding.between(cells, cells), wanted, atol=1e-3)


@pytest.mark.parametrize("kind", [Circulant, Layered])
def test_a_volumes_draws_and_columns_match_its_covariance(kind):
    grid, cells = Grid(4, 5, layers=3), np.arange(60)
    correlation = Correlation.of(3, "spherical", (0.9, 0.7, 0.6), (0.4, 0.9, -0.6), None)
    embedding, at = kind.of(grid, correlation, 0.1, 2**22), positions(grid)
    wanted = correlation(list(at[:, :, None] - at[:, None])) + 0.1 * np.eye(60)
    root, columns = embedding(np.eye(embedding.size)), embedding.columns(cells)
    for found in (root.T @ root, embedding.between(cells, cells), jax.jit(columns)(np.eye(60))):
        np.testing.assert_allclose(found, wanted, atol=1e-3)


def test_a_smooth_field_honours_close_values_in_single_precision():
    grid, x = Grid(50, width=49.0), np.arange(0.0, 50, 5)
    options = {"covariance": "gaussian", "points": x, "values": np.sin(x / 15), "log": False}
    fields = priors.gaussian(grid, 0, 1, 16.0, **options).draw(np.random.default_rng(0), 8)
    assert abs(fields[:, ::5] - np.sin(x / 15)).max() < 1e-3


def test_a_short_length_scale_needs_little_padding():
    assert priors.gaussian(Grid(100, 100), length_scale=0.02).size < 130**2
    assert priors.gaussian(HOLED, length_scale=200.0).size == HOLED.active.sum()


def test_a_covariance_that_cannot_be_embedded_is_refused(monkeypatch):
    monkeypatch.setattr(factors, "MAX_EMBEDDING", 2**18)
    with pytest.raises(PcdlError, match=r"no circulant embedding.*shorter length_scale"):
        priors.gaussian(Grid(128, 128), length_scale=3.0, covariance="gaussian")


def test_many_uneven_cells_warn_of_their_error(monkeypatch):
    monkeypatch.setattr(factors, "SMALL", 0)
    monkeypatch.setattr(factors, "MAX_DENSE", 0)
    grid = Grid(8, width=np.geomspace(1, 7, 8), centring="cell")
    with pytest.warns(PcdlWarning, match=r"wrong by up to \d") as caught:
        prior = priors.gaussian(grid, length_scale=10.0, log=False)
    error = abs(moments(prior, grid)[1] - np.exp(-abs(grid.x - grid.x[:, None]) / 10)).max()
    assert error <= float(str(caught[0].message).split("up to ")[1].split("%")[0]) / 100 + 1e-3


def test_the_lattice_under_large_uneven_cells_is_refined(monkeypatch):
    monkeypatch.setattr(factors, "SMALL", 0)
    monkeypatch.setattr(factors, "MAX_DENSE", 0)
    grid = Grid(8, width=np.geomspace(3, 7, 8), centring="cell")
    with pytest.warns(PcdlWarning, match="wrong by up to"):
        prior = priors.gaussian(grid, length_scale=5.0, log=False)
    assert abs(moments(prior, grid)[1] - np.exp(-abs(grid.x - grid.x[:, None]) / 5)).max() < 0.02


@pytest.mark.parametrize("span", [None, (600.0, -300.0), (-600.0, 300.0)])
@pytest.mark.parametrize("angle", [(np.pi / 4,), (0.4, 0.9, -0.6)])
def test_an_angle_on_a_map_is_that_of_gstools_in_map_coordinates(method, span, angle):
    import gstools

    volume = {"layers": 3, "depth": 160.0} if len(angle) > 1 else {}
    grid = Grid(4, 5, 600.0, 300.0, "cell", georeference=(5e5, 6e6, None, 0, span), **volume)
    scales = (250.0, 120.0, 80.0)[: grid.ndim]
    prior = priors.gaussian(grid, length_scale=scales, angle=angle, log=False)
    places = np.stack([grid.on_map(axis, grid.coordinate(axis)).ravel() for axis in grid.axes])
    lags = (places[:, :, None] - places[:, None]).reshape(grid.ndim, -1)
    expected = gstools.Exponential(grid.ndim, len_scale=scales, angles=angle).cor_spatial(lags)
    np.testing.assert_allclose(moments(prior, grid)[1].ravel(), expected, atol=2e-3)


def test_conditioning_at_cell_centres_is_gstools_kriging(method):
    gstools = pytest.importorskip("gstools")
    options = {"covariance": "spherical", "length_scale": (500, 300), "angle": 0.5, "nugget": 0.2}
    points, values = positions(HOLED)[:, [3, 17, 18, 40]], [-33.0, -35.0, -34.0, -36.5]
    prior = priors.gaussian(HOLED, -34, 2, points=points.T, values=values, log=False, **options)
    kriging = gstools.krige.Simple(gstools_model(HOLED, **options), points, values, -34, exact=True)
    (mean, covariance), wanted = moments(prior, HOLED), kriging(positions(HOLED))
    np.testing.assert_allclose([mean, np.diag(covariance)], wanted, atol=1e-4)


def test_noisy_values_between_cells_give_the_analytic_posterior(method):
    points = [(120.0, 130.0), (120.0, 130.0), (610.0, 333.0), (900.0, 480.0)]
    values, noise = np.array([1.0, 1.5, -2.0, 0.3]), np.array([0.3, 0.1, 0.0, 1.0])
    options = {"mean": HOLED.y / 500, "std": 2.0, "length_scale": 200.0, "log": False}
    mean, covariance = moments(priors.gaussian(HOLED, **options), HOLED)
    h = Interpolation.of(HOLED, points)(np.eye(54).reshape(54, 6, 9))[HOLED.active.ravel()].T
    gain = covariance @ h.T @ np.linalg.inv(h @ covariance @ h.T + np.diag(noise**2))
    prior = priors.gaussian(HOLED, points=points, values=values, noise=noise, **options)
    found = moments(prior, HOLED)
    np.testing.assert_allclose(found[0], mean + gain @ (values - h @ mean), atol=1e-5)
    np.testing.assert_allclose(found[1], covariance - gain @ h @ covariance, atol=1e-5)


@pytest.mark.parametrize("x64", [False, True])
def test_real_units_under_jax_transformations(method, x64):
    measured = {"points": [(250.0, 120.0)], "values": np.log([3e-15])}
    prior = priors.gaussian(HOLED, np.log(1e-15), 1.0, 200.0, **measured)

    @jax.jit
    def transformed(latent, keys):
        def log_k(z):
            return jnp.log(prior.decode(z))

        k, slope = prior.decode(latent), jax.jvp(log_k, (latent,), (latent,))[1]
        gradient = jax.grad(lambda z: log_k(z).sum())(latent)
        return k, slope, log_k(latent) - log_k(0 * latent), gradient, jax.vmap(prior)(keys)

    with jax.enable_x64(x64):
        latent = jnp.asarray(np.random.default_rng(0).standard_normal(prior.size))
        results = transformed(latent, jax.random.split(jax.random.key(0), 2))
        k, slope, change, gradient, drawn = jax.device_get(results)
    assert k.dtype == (np.float64 if x64 else np.float32)
    np.testing.assert_allclose(slope, change, atol=1e-12 if x64 else 2e-5)
    np.testing.assert_allclose(gradient @ np.asarray(latent), slope.sum(), rtol=1e-4)
    for fields in (k[None], drawn, prior.draw(np.random.default_rng(0), 3)):
        np.testing.assert_allclose(fields[:, 1, 2], 3e-15, rtol=1e-4)
        np.testing.assert_allclose(fields[:, ~HOLED.active], 1e-15, rtol=1e-4)
    assert prior.gaussian_in == "log"


def test_host_draws_on_a_large_grid():
    prior = priors.gaussian(Grid(64, 80), 2e-9, 1e-9, 0.03, log=False)
    fields = prior.draw(np.random.default_rng(0), 30)
    assert (fields.shape, fields.dtype, prior.gaussian_in) == ((30, 64, 80), np.float32, "value")
    np.testing.assert_allclose([fields.mean(), fields.std()], [2e-9, 1e-9], rtol=0.04)


def test_a_kle_takes_a_mean_and_keeps_its_draws():
    grid = Grid(6, 9)
    plain, shifted = (
        priors.kle(grid, 10, mean=mean).draw(np.random.default_rng(0), 2)
        for mean in (0.0, grid.x - 34)
    )
    np.testing.assert_allclose(shifted, plain * np.exp(grid.x - 34), rtol=1e-5)
    with pytest.raises(PcdlError, match="mean is of ln K"):
        priors.kle(grid, 10, mean=500.0)


TWO = {"points": [(100.0, 100.0), (500.0, 300.0)], "values": [0.0, 1.0]}


@pytest.mark.parametrize(
    "options, message",
    [
        ({"mean": np.zeros((9, 6))}, "mean must be a number or a field of 6 x 9"),
        ({"mean": np.nan}, "mean must be finite"),
        ({"mean": "high"}, "mean must be a number"),
        ({"mean": 200.0}, "give the natural logarithm"),
        ({"std": 0}, "std must be one positive"),
        ({"nugget": -1}, "nugget is a variance"),
        ({"length_scale": (1.0, 2.0, 3.0)}, "one for each of x, y;"),
        ({"length_scale": (1.0, 0.0)}, "length_scale must be one positive"),
        ({"angle": 30}, "radians"),
        ({"angle": (0.1, 0.2)}, "takes one angle"),
        ({"covariance": "cubic"}, "one of exponential"),
        ({"nu": 1.5}, "not of the exponential"),
        ({"nu": 0, "covariance": "matern"}, "nu must be"),
        ({"values": [1.0]}, "both points and values"),
        ({"noise": 0.1}, "give points and values"),
        (TWO | {"values": [1.0]}, "there are 2 points"),
        (TWO | {"values": [1.0, np.inf]}, "values must be finite"),
        (TWO | {"noise": -1}, "noise must be"),
        (TWO | {"points": [(1.0, 1.0), (2000.0, 1.0)]}, "outside"),
        (TWO | {"points": [(100.0, 100.0)] * 2}, r"points\[1\] is determined"),
    ],
)
def test_bad_arguments_name_their_cause(options, message):
    with pytest.raises(PcdlError, match=message):
        priors.gaussian(PLANE, **{"length_scale": 200.0} | options)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"length_scale": 0.2}, "white noise"),
        ({"mean": 1e-15}, "if it is K itself"),
        (TWO | {"values": [1e-15, 2e-15]}, "if it is K itself"),
        (TWO | {"mean": -34.0, "values": [-15.0, -14.0]}, "standard deviations from"),
    ],
)
def test_wrong_units_are_warned_of(options, message):
    with pytest.warns(PcdlWarning, match=message):
        priors.gaussian(PLANE, **{"length_scale": 200.0} | options)


@pytest.mark.parametrize("centring", ["cell", "node"])
def test_a_borehole_beyond_the_edge_is_kriged(centring):
    nodes = centring == "node"
    grid = Grid(10 + nodes, 12 + nodes, 1200.0, 1000.0, centring)
    points = np.array([(-100, 200), (400, 500), (800, 1100)]) + (0 if nodes else 50)
    values = np.array([1.6, 0.35, 0.82])
    prior = priors.gaussian(grid, 0.0, 1.0, 300.0, points=points, values=values, log=False)
    cells = np.stack([grid.x, grid.y], -1)[..., None, :]
    between = np.exp(-np.linalg.norm(points[:, None] - points, axis=-1) / 300)
    kriged = np.exp(-np.linalg.norm(cells - points, axis=-1) / 300) @ np.linalg.solve(
        between, values
    )
    np.testing.assert_allclose(prior.decode(np.zeros(prior.size)), kriged, atol=1e-4)
