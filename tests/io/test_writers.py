import base64
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest
import rasterio
from scipy.io import loadmat

import pcdl
from pcdl.errors import PcdlError
from pcdl.grid.grid import Grid
from pcdl.io.files import ReadOptions
from pcdl.io.pairs import read_pairs
from pcdl.io.writers import check_output, write_arrays, write_pairs
from pcdl.report import maps

K = np.arange(1.0, 25).reshape(2, 3, 4)
ARRAYS = {"pressure": K, "bound": np.array([0.5, 2]), "file": 3.0, "repaired": K[:, 0, 0] > 1}


@pytest.mark.parametrize(
    ("name", "load"), [("o.NPZ", np.load), ("o.h5", h5py.File), ("o.MAT", loadmat)]
)
def test_each_formats_own_library_reads_the_arrays_back(tmp_path, name, load):
    write_arrays(tmp_path / name, ARRAYS)
    assert [path.name for path in tmp_path.iterdir()] == [name]
    found = load(tmp_path / name)
    for key, array in ARRAYS.items():
        np.testing.assert_array_equal(np.squeeze(found[key][()]), array)


@pytest.mark.parametrize("suffix", [".npz", ".hdf5", ".mat"])
def test_pairs_are_read_back_by_name(tmp_path, suffix):
    path, fields = tmp_path / f"pairs{suffix}", {"u": -K, "flux": 2 * K}
    write_pairs(path, K, fields)
    np.testing.assert_equal(read_pairs(path, ReadOptions(), ["flux", "u"]), (K, fields))


@pytest.mark.parametrize(
    ("centring", "section", "extent"),
    [("node", "PointData", "0 3 0 2 0 0"), ("cell", "CellData", "0 4 0 3 0 0")],
)
def test_vti(tmp_path, centring, section, extent):
    grid = Grid(3, 4, *((1.5, 4.0) if centring == "node" else (2.0, 6.0)), centring)
    write_arrays(tmp_path / "o.vti", {**ARRAYS, "<&>": K[:1]}, grid)
    image = ElementTree.parse(tmp_path / "o.vti").find("ImageData")
    assert (image.get("WholeExtent"), image.get("Spacing")) == (extent, "0.5 2.0 1")
    found = {item.get("Name"): base64.b64decode(item.text) for item in image.find(f"*/{section}")}
    assert list(found) == ["pressure_0", "pressure_1", "<&>"]
    assert found["pressure_1"] == (96).to_bytes(8, "little") + K[1].astype("<f8").tobytes()
    assert [item.get("Name") for item in image.find("FieldData")] == ["bound", "file", "repaired"]


def test_legacy_vtk(tmp_path):
    write_pairs(tmp_path / "o.vtk", K[:1], {"flux x": -K[:1]}, Grid(3, 4, 2.0, 6.0, "cell"))
    raw = (tmp_path / "o.vtk").read_bytes()
    assert b"DIMENSIONS 5 4 1\nORIGIN 0 0 0\nSPACING 0.5 2.0 1\nCELL_DATA 12\n" in raw
    assert raw.endswith(b"flux%20x 1 12 double\n" + (-K[0]).astype(">f8").tobytes() + b"\n")


def test_a_volume_of_uneven_cells_with_one_inactive(tmp_path):
    grid = Grid(3, 4, 2.0, 6.0, "cell", layers=2, depth=(1.0, 9.0), active=K != 5)
    arrays = {"pressure": K[None], "well_rates": np.ones((1, 2))}
    with pytest.raises(PcdlError, match=r"one size.*o\.vtr"):
        write_arrays(tmp_path / "o.vti", arrays, grid)
    write_arrays(tmp_path / "o.vtr", arrays, grid)
    root = ElementTree.parse(tmp_path / "o.vtr").find("RectilinearGrid")
    found = {
        item.get("Name"): np.frombuffer(base64.b64decode(item.text)[8:])
        for item in root.iter("DataArray")
    }
    assert root.get("WholeExtent") == "0 4 0 3 0 2" and found["z"].tolist() == [0, 1, 10]
    np.testing.assert_array_equal(found["pressure"], np.where(K != 5, K, np.nan).ravel())
    write_arrays(tmp_path / "o.vtk", arrays, grid)
    depths = b"Z_COORDINATES 3 double\n" + np.array([0, 1, 10], ">f8").tobytes()
    assert depths + b"\nCELL_DATA 24\n" in (tmp_path / "o.vtk").read_bytes()


def test_pairs_of_volumes_keep_the_outputs_of_their_wells(tmp_path):
    fields = {"pressure": -K[None], "well_rates": [[1.0, -1]], "well_pressures": [[9.0, 2]]}
    fields = {name: np.array(x) for name, x in fields.items()}
    write_pairs(tmp_path / "o.h5", K[None], fields)
    found = read_pairs(tmp_path / "o.h5", ReadOptions(), list(fields))
    np.testing.assert_equal(found, (K[None], fields))


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "o.mat"
    path.write_text("old")
    with pytest.raises(PcdlError, match="MATLAB variable"):
        write_arrays(path, {"_hidden": K})
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"


def test_a_bad_destination_is_refused_beforehand(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(PcdlError, match=r"suffix.*\.npz"):
        check_output(tmp_path / "o.xlsx")
    with pytest.raises(PcdlError, match="cannot write"):
        check_output(tmp_path / "file" / "o.npz")


PLACE = (500000.0, 5700300.0, "EPSG:32632", 40.0)
SITE = Grid(3, 4, 400.0, 300.0, "cell", layers=2, depth=10.0, active=K != 5, georeference=PLACE)


def vtk_arrays(path):
    items = ElementTree.parse(path).iter("DataArray")
    return {x.get("Name"): np.frombuffer(base64.b64decode(x.text)[8:]) for x in items}


def test_a_geotiff_has_a_named_band_for_each_period_and_layer(tmp_path):
    pcdl.write(tmp_path / "o.tif", {"head": [K, 2 * K], "table": K[1], "total": 3.0}, SITE)
    with rasterio.open(tmp_path / "o.tif") as file:
        head = np.where(K != 5, K, np.nan)
        np.testing.assert_array_equal(file.read(), [*head, *(2 * head), K[1]])
        assert file.transform[:6] == (100, 0, 500000, 0, -100, 5700300)
        assert (file.crs.to_epsg(), file.tags()["total"]) == (32632, "3.0")
        assert file.descriptions == ("head_0_0", "head_0_1", "head_1_0", "head_1_1", "table")


@pytest.mark.parametrize(("code", "model"), [(7844, 2), (4326, 2), (4087, 1), (32632, 1)])
def test_a_geographic_system_is_written_as_geographic(tmp_path, code, model):
    grid = Grid(3, 4, 0.4, 0.3, "cell", georeference=(140, -30, f"EPSG:{code}"))
    pcdl.write(tmp_path / "o.tif", K[0], grid)
    assert np.array([1024, 0, 1, model], "<u2").tobytes() in (tmp_path / "o.tif").read_bytes()
    assert pcdl.read_record(tmp_path / "o.tif").georeference.crs == f"EPSG:{code}"


def test_a_system_that_a_saved_run_holds_as_geokeys_is_written(tmp_path):
    crs = "GeoKeys:[[1, 1, 0, 2, 1024, 0, 1, 2, 2048, 0, 1, 7844], [], []]"
    pcdl.write(tmp_path / "o.tif", K[0], Grid(3, 4, centring="cell", georeference=(140, -30, crs)))
    assert pcdl.read_record(tmp_path / "o.tif").georeference.crs == "EPSG:7844"


def test_names_in_any_script_survive_or_are_refused(tmp_path):
    grid, arrays = Grid(3, 4), {"水位": K[0], "débit ψ": 3.0}
    for name in ("o.npz", "o.h5", "o.tif", "o.vti"):
        pcdl.write(tmp_path / name, arrays, grid)
    with h5py.File(tmp_path / "o.h5") as store, rasterio.open(tmp_path / "o.tif") as raster:
        assert set(store) == set(np.load(tmp_path / "o.npz")) == set(arrays)
        assert (raster.descriptions, raster.tags()["débit ψ"]) == (("水位",), "3.0")
    assert set(vtk_arrays(tmp_path / "o.vti")) == set(arrays)
    write_pairs(tmp_path / "pairs.h5", K, {"水位": -K})
    assert list(read_pairs(tmp_path / "pairs.h5", ReadOptions(), ["u", "水位"])[1]) == ["水位"]
    for name, more in (("o.mat", {}), ("o.tif", {"a=b": 1.0}), ("o.tif", {"ns": 1.0})):
        with pytest.raises(PcdlError, match=r"write \.h5 or \.npz"):
            pcdl.write(tmp_path / name, arrays | more, grid)


OWN_SYSTEM = rasterio.CRS.from_proj4("+proj=tmerc +lon_0=9.5 +ellps=GRS80").to_wkt()


@pytest.mark.parametrize("crs", [None, "EPSG:32632", "EPSG:4326", OWN_SYSTEM])
def test_a_raster_keeps_its_place_through_a_record(tmp_path, crs):
    grid = Grid(3, 4, 2.0, 6.0, "cell", georeference=(9, 50, crs))
    pcdl.write(tmp_path / "a.tif", np.ma.masked_equal(K[0], 5), grid)
    record = pcdl.read_record(tmp_path / "a.tif")
    assert record.georeference[:2] == (9, 50) and record.has_data.sum() == 11
    assert (crs is None) == (record.georeference.crs is None)
    pcdl.write(tmp_path / "b.tif", record.values, record)
    again = pcdl.read_record(tmp_path / "b.tif")
    assert again.georeference == record.georeference
    np.testing.assert_array_equal(again.values, record.values)


def test_a_surfer_grid_is_turned_north_up(tmp_path, write):
    record = pcdl.read_record(write("k.grd", "DSAA\n3 2\n10 30\n100 105\n1 6\n1 2 3\n4 5 6\n"))
    pcdl.write(tmp_path / "o.tif", record.values, record)
    turned = pcdl.read_record(tmp_path / "o.tif")
    assert turned.values.tolist() == [[[4, 5, 6], [1, 2, 3]]]
    assert turned.georeference[:2] == (5, 107.5)


def test_vtk_has_north_and_the_top_layer_up(tmp_path):
    pcdl.write(tmp_path / "o.vti", {"u": K, "flux_y": K, "flux_x": K}, SITE)
    image = ElementTree.parse(tmp_path / "o.vti").find("ImageData")
    assert (image.get("Origin"), image.get("Spacing")) == ("500000 5700000 30", "100.0 100.0 5.0")
    turned = np.where(K != 5, K, np.nan)[::-1, ::-1].ravel()
    expected = {"u": turned, "flux_y": -turned, "flux_x": turned}
    np.testing.assert_equal(vtk_arrays(tmp_path / "o.vti"), expected)


def test_a_series_finds_its_times_before_a_lone_layer(tmp_path):
    arrays = {"head": K[:, None], "times": [1.0, 2.0]}
    pcdl.write(tmp_path / "o.pvd", arrays, Grid(3, 4, centring="cell", georeference=PLACE))
    np.testing.assert_array_equal(vtk_arrays(tmp_path / "o_1.vti")["head"], K[1, ::-1].ravel())


@pytest.mark.parametrize("span", [None, (400, -300)])
def test_figures_have_north_up(span):
    grid = Grid(3, 4, 400.0, 300.0, "cell", georeference=(*PLACE, span))
    south = 5700300 if span else 5700000
    drawn = maps.draw([maps.on_one_scale({"u": K[0]})], grid, maps.Marks({}))
    for figure in (drawn, pcdl.plot(K[0], {"u": K[0]}, grid=grid)):
        axes = next(axes for axes in figure.axes if axes.images)
        assert (axes.get_xlim(), axes.get_ylim()) == ((500000, 500400), (south, south + 300))
    np.testing.assert_array_equal(drawn.axes[0].images[0].get_array()[0], K[0, 0 if span else -1])


@pytest.mark.parametrize(
    ("name", "arrays", "grid", "cause"),
    [
        ("o.tif", K, None, "needs the grid"),
        ("o.tif", K, Grid(3, 4, (1, 1, 1, 2), centring="cell"), r"evenly.*o\.vtr"),
        ("o.tif", K, Grid(3, 4, georeference=(0, 0, "UTM")), "EPSG"),
        ("o.vti", K, Grid(4, 3), r"\(4, 3\)"),
        ("o.npz", {"a": {"b": 1}}, None, "'a'.*real numbers"),
        ("o.npz", K, "grid", "Grid or a record"),
    ],
)
def test_what_cannot_be_written_is_refused(tmp_path, name, arrays, grid, cause):
    with pytest.raises(PcdlError, match=cause):
        pcdl.write(tmp_path / name, arrays, grid)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("given", [3, (1,), (1, np.nan), (1, 2, 32632), "ab"])
def test_a_malformed_georeference_is_refused(given):
    with pytest.raises(PcdlError, match="west, north"):
        Grid(3, 4, georeference=given)


@pytest.mark.parametrize("vector", ["flux_y", "flow_y", "flux_z", "flow_z", "solver_flux_y"])
def test_every_statistic_of_a_component_follows_the_map(tmp_path, vector):
    grid = pcdl.Grid(2, 3, centring="cell", layers=1, georeference=(0, 10))
    draws = np.random.default_rng(0).normal(1, 1, (11, *grid.shape))

    def statistics(x):
        found = {f"_p{level}": np.percentile(x, level, 0) for level in (5, 10, 50, 90, 95)}
        found |= {"": x[0], "_mean": x.mean(0), "_lower": x.min(0), "_upper": x.max(0)}
        found |= {"_std": x.std(0), "_variance": x.var(0), "_mean_std": x.std(0)}
        return {vector + ending: values for ending, values in found.items()}

    others = {"flux_x": draws[0], "K_y": draws[1]}
    pcdl.write(tmp_path / "map.tif", statistics(draws) | others, grid)
    expected = statistics(-draws) | others
    with rasterio.open(tmp_path / "map.tif") as raster:
        assert raster.descriptions == tuple(expected)
        np.testing.assert_allclose(raster.read(), np.concatenate(list(expected.values())))


def test_a_figure_shows_a_southward_flux_as_negative():
    grid = pcdl.Grid(2, 3, centring="cell", georeference=(0, 10))
    south = np.arange(1.0, 7).reshape(2, 3)
    figure = pcdl.plot(south, {"flux_y": south}, grid=grid)
    (axes,) = (x for x in figure.axes if x.get_title().startswith("flux_y"))
    assert axes.images[0].get_clim() == (-6, -1)
