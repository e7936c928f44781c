"""Models that are written back as MODFLOW 6 files."""

import shutil

import jax
import numpy as np
import pytest

import pcdl
from tests.io import modflow_variants as variants

needs_modflow = pytest.mark.skipif(not shutil.which("mf6"), reason="needs mf6 on the PATH")


def read(name, folder):
    return pcdl.read_modflow(variants.written(variants.VARIANTS[name](folder / "source")))


def rows_of(aquifer, kind):
    """Return the total of the rates, conductances or heads in each cell, at each step."""
    table = aquifer.tables[kind]
    column = 1 if kind in ("rivers", "drains", "general_heads", "evapotranspiration") else 0
    totals = np.zeros((len(table.index), aquifer.k.size))
    np.add.at(totals, (slice(None), table.cells), np.nan_to_num(table.values[table.index, column]))
    return totals


@pytest.mark.parametrize("name", variants.VARIANTS)
def test_a_written_model_is_read_back_as_it_was(name, tmp_path):
    aquifer = read(name, tmp_path)
    (path,) = pcdl.write_modflow(aquifer, 2 * aquifer.k, tmp_path / "new")
    again, active = pcdl.read_modflow(path), aquifer.grid.active
    np.testing.assert_allclose(again.values("k33")[active], 2 * aquifer.values("k33")[active])
    assert again.tables.keys() == aquifer.tables.keys() and again.start == aquifer.start
    for kind in aquifer.tables:
        np.testing.assert_allclose(rows_of(again, kind), rows_of(aquifer, kind), atol=1e-12)
    assert again.source.observations.keys() == aquifer.source.observations.keys()
    assert again.source.origin == aquifer.source.origin


@needs_modflow
@pytest.mark.parametrize("name", variants.VARIANTS)
def test_modflow_gives_the_same_results_for_a_written_model(name, tmp_path):
    aquifer = read(name, tmp_path)
    pcdl.write_modflow(aquifer, aquifer.k, tmp_path / "new")
    found = variants.run_modflow(tmp_path / "new")
    for key, exact in variants.stored(name).items():
        np.testing.assert_allclose(found[key], exact, rtol=0, atol=1e-5, err_msg=key)


@needs_modflow
@pytest.mark.slow
def test_modflow_reproduces_a_sample_of_a_scenario(tmp_path):
    aquifer = read("streams", tmp_path).with_well((1, 2, 2), -150.0, "2021-03-08")
    rng, shape = np.random.default_rng(0), aquifer.grid.shape
    shapes = {"K": shape, "K33": shape, "specific_yield_factor": (), "recharge_factor": shape}
    shapes |= {"recharge_by_period": (4,), "streams_by_period_and_entry": (4, 14)}
    shapes |= {"rivers_by_entry": (2,), "wells_factor": ()}
    inputs = {name: rng.lognormal(0, 0.3, size) for name, size in shapes.items()}
    pcdl.write_modflow(aquifer, inputs, tmp_path / "new")
    with jax.enable_x64():
        solution = pcdl.solve(aquifer.problem, inputs)
        variants.assert_agrees(aquifer, solution, variants.run_modflow(tmp_path / "new"))


def built_in_python():
    wells = [(1, 3, -40, 0.9), (2, 2, -30, 0.0)]
    lists = {"rivers": [(row, 0, 20.0, 100.0, 18.0) for row in range(3)], "recharge": 5e-4}
    periods = [
        pcdl.StressPeriod(steady=True, evapotranspiration=[(0, 2, 21, 1e-3, 3, 0.5)], **lists),
        pcdl.StressPeriod(30.0, wells=wells, barriers=[(1, 2, 1, 3, 0.01)], **lists),
    ]
    grid = pcdl.Grid(3, 4, 400.0, 300.0, "cell")
    return pcdl.Aquifer(grid, 30.0, 0.0, 8.0, periods, unconfined=True, specific_yield=0.1)


@needs_modflow
@pytest.mark.slow
def test_modflow_reproduces_an_aquifer_built_in_python(tmp_path):
    aquifer = built_in_python()
    pcdl.write_modflow(aquifer, aquifer.k, tmp_path)
    exact = variants.run_modflow(tmp_path)["head"][:, 0]
    np.testing.assert_allclose(pcdl.solve(aquifer.problem, aquifer.k)["head"], exact, atol=1e-4)


def test_a_posterior_is_written_as_numbered_folders(tmp_path):
    aquifer = read("ratios_and_arrays", tmp_path)
    ks = np.where(aquifer.grid.active, np.arange(1, 12)[:, None, None, None] * aquifer.k, np.nan)
    np.savez(tmp_path / "posterior.npz", K=ks, wells_factor=np.arange(11.0), K_mean=ks[0])
    paths = pcdl.write_modflow(aquifer, tmp_path / "posterior.npz", tmp_path / "samples")
    assert [path.parent.name for path in paths] == [f"{i:02}" for i in range(11)]
    sample = pcdl.read_modflow(paths[3])
    assert sample.k[1, 1, 1] == 4 * aquifer.k[1, 1, 1] and sample.periods[0].wells[0, -1] == -240


def test_nothing_is_overwritten(tmp_path):
    model = variants.base(tmp_path / "source")
    model.oc.head_filerecord = "../source/m.hds"
    aquifer = pcdl.read_modflow(variants.written(model))
    before = {path: path.read_bytes() for path in (tmp_path / "source").iterdir()}
    for used in (tmp_path, tmp_path / "source", tmp_path / "source" / "m.nam"):
        with pytest.raises(pcdl.PcdlError, match="is in use"):
            pcdl.write_modflow(aquifer, aquifer.k, used)
    pcdl.write_modflow(aquifer, aquifer.k, tmp_path / "new")
    assert "source" not in (tmp_path / "new" / "model.oc").read_text()
    assert before == {path: path.read_bytes() for path in (tmp_path / "source").iterdir()}


@pytest.mark.parametrize(
    ("inputs", "message"),
    [({"porosity": 0.3}, "not porosity"), (-np.ones((3, 4)), "K"), ("absent.npz", "absent.npz")],
)
def test_faulty_inputs_leave_no_folder(inputs, message, tmp_path):
    with pytest.raises(pcdl.PcdlError, match=message):
        pcdl.write_modflow(built_in_python(), inputs, tmp_path / "new")
    assert not any(tmp_path.iterdir())
