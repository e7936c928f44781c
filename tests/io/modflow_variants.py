"""Small MODFLOW 6 models that each combine many of the supported options.

`python -m tests.io.modflow_variants` runs `mf6` on them, and stores its results as a fixture.
"""

import csv
import re
import subprocess
import tempfile
from collections import defaultdict
from pathlib import Path

import numpy as np
from flopy import mf6

RESULTS = Path(__file__).parents[1] / "fixtures" / "modflow" / "variants.npz"
KINDS = {
    "chd": "fixed_heads",
    "wel": "wells",
    "riv": "rivers",
    "drn": "drains",
    "ghb": "general_heads",
    "rch": "recharge",
    "evt": "evapotranspiration",
    "sfr": "streams",
}


def base(folder, periods=((1, 1, 1),), npf=(), dis=(), bottoms=(8.0, 0.0), **options):
    rng, simulation = np.random.default_rng(0), mf6.MFSimulation(sim_ws=folder, verbosity_level=0)
    dated = {"time_units": "days", "start_date_time": "2021-03-01T06:00:00"}
    mf6.ModflowTdis(simulation, nper=len(periods), perioddata=list(periods), **dated)
    tight = {"outer_dvclose": 1e-9, "inner_dvclose": 1e-10, "outer_maximum": 500}
    mf6.ModflowIms(simulation, linear_acceleration="bicgstab", inner_maximum=200, **tight)
    model, shape = mf6.ModflowGwf(simulation, modelname="m", **options), (len(bottoms), 5, 6)
    domain = np.ones(shape, int)
    domain[0, 0, 3:] = domain[1, 4, 5] = 0
    domain[1:-1, 1:3, 1:4] = domain[:-2, 4, 0] = domain[2:-1, 3, 1] = -1
    bottom = np.array(bottoms)[:, None, None] + rng.uniform(-1, 1, shape)
    sizes = {"delr": rng.uniform(40, 90, 6), "delc": rng.uniform(40, 90, 5), "idomain": domain}
    mf6.ModflowGwfdis(
        model, nlay=shape[0], nrow=5, ncol=6, top=20, botm=bottom, **sizes | dict(dis)
    )
    mf6.ModflowGwfnpf(model, **{"icelltype": 1, "k": rng.lognormal(1, 1, shape)} | dict(npf))
    mf6.ModflowGwfic(model, strt=19.0)
    files = {"head_filerecord": "m.hds", "budgetcsv_filerecord": "budget.csv"}
    mf6.ModflowGwfoc(model, saverecord=[("HEAD", "LAST")], **files)
    mf6.ModflowGwfriv(model, stress_period_data=[((0, 2, 5), 18, 30, 17.5), ((0, 2, 5), 23, 5, 22)])
    return model


def observe(package, *observations):
    name = package.package_name
    package.obs.initialize(filename=f"{name}.obs", continuous={f"{name}.obs.csv": [*observations]})


def barriers(model, **later):
    rows = [((0, 1, 1), (0, 1, 2), 0.01), ((0, 3, 2), (0, 2, 2), -0.2), ((0, 3, 3), (0, 3, 4), 0)]
    rows += [((0, 1, 2), (0, 1, 1), 0.03), ((1, 3, 4), (1, 4, 4), 0.002)]
    mf6.ModflowGwfhfb(model, stress_period_data={0: rows} | later.get("periods", {}))


def ratios_and_arrays(folder):
    npf = {"k22": 0.3, "k22overk": True, "k33": 0.01, "k33overk": True, "icelltype": [1, 0]}
    npf["alternative_cell_averaging"] = "logarithmic"
    model = base(folder, npf=npf, dis={"xorigin": 500.0, "yorigin": 70.0, "angrot": 30.0})
    fixed = [((0, 3, 0), 17.0, "Spring"), ((0, 4, 0), 19.5, "Spring"), ((1, 4, 0), 18.0, "deep")]
    chd = mf6.ModflowGwfchd(model, stress_period_data=fixed, boundnames=True)
    observe(chd, ("spring", "chd", "spring"), ("deep", "chd", (1, 4, 0)))
    mf6.ModflowGwfrcha(model, recharge=2e-3)
    deep = mf6.ModflowGwfrcha(model, recharge=3e-4, irch=1, filename="deep.rcha", pname="deep")
    observe(deep, ("seepage", "rch", (1, 2, 2)))
    mf6.ModflowGwfevta(model, surface=19.5, rate=1e-3, depth=2.0)
    mf6.ModflowGwfwel(model, stress_period_data=[((1, 1, 1), -80), ((0, 3, 0), -500)])
    barriers(model)
    cell = (0, 2, 2)
    faces = [
        (f"face{i}", "flow-ja-face", cell, x)
        for i, x in enumerate([(0, 2, 1), (0, 3, 2), (1, 2, 2)])
    ]
    rows = [("Level", "head", (1, 1, 3)), ("fall", "drawdown", cell), *faces]
    mf6.ModflowUtlobs(model, continuous={"cells.obs.csv": rows})
    observe(model.riv, ("both", "riv", (0, 2, 5)))
    return model


def newton_and_lists(folder):
    npf = {"icelltype": [1, 1, 0, 0], "alternative_cell_averaging": "amt-hmk"}
    model = base(folder, newtonoptions="newton", npf=npf, bottoms=(12.0, 8.0, 4.0, 0.0))
    mf6.ModflowGwfghb(model, stress_period_data=[((1, 0, 0), 14, 50, 7.0)], auxiliary=["salt"])
    drains = [((0, 4, 2), 13, 20, 4), ((0, 1, 1), 19, 20, -6), ((0, 3, 3), 14, 9, 0)]
    mf6.ModflowGwfdrn(model, stress_period_data=drains, auxiliary=["d"], auxdepthname="d")
    rain = [((0, 1, 2), 0.01, "field"), ((1, 3, 3), 0.005, "field"), ((0, 2, 2), 0.004, "road")]
    observe(
        mf6.ModflowGwfrch(model, stress_period_data=rain, boundnames=True),
        ("field", "rch", "field"),
    )
    wells = [((0, 3, 4), -90), ((0, 1, 4), 20), ((3, 2, 2), -40)]
    wel = mf6.ModflowGwfwel(model, stress_period_data=wells, auto_flow_reduce=0.7)
    observe(wel, ("reduced", "wel", (0, 3, 4)))
    rows = [((0, 2, j), 14 + 1.3 * j, 3e-3, 5, 0.2, 0.6, 0.5, 0.1, 0.8) for j in range(6)]
    evt = mf6.ModflowGwfevt(model, stress_period_data=rows, nseg=3, surf_rate_specified=True)
    observe(evt, ("reeds", "evt", (0, 2, 2)))
    rows = [((0, 3, j), 13 + 2 * j, 2e-3, 5) for j in range(4)]
    mf6.ModflowGwfevt(model, stress_period_data=rows, nseg=1, filename="b.evt", pname="b")
    barriers(model)
    return model


def changing_periods(folder):
    periods = [(20, 4, 1.5), (30, 3, 1), (0, 1, 1), (40, 5, 0.8), (5, 2, 1), (2, 1, 1), (2, 1, 1)]
    model = base(folder, periods)
    flags = {"steady_state": {2: True}, "transient": {3: True}, "storagecoefficient": True}
    mf6.ModflowGwfsto(model, iconvert=[1, 0], ss=5e-3, sy=0.05, **flags)
    multiplied = {"auxiliary": ["other", "M"], "auxmultname": "M"}
    fixed = {0: [((1, 3, 0), 12.0, 7, 2.0)], 1: [], 2: [((0, 1, 0), "tide", 7, 1.0)]}
    chd = mf6.ModflowGwfchd(model, stress_period_data=fixed, **multiplied)
    names = {"time_series_namerecord": "tide", "interpolation_methodrecord": "linearend"}
    chd.ts.initialize(filename="c.ts", timeseries=[(0, 16), (60, 18), (99, 17)], **names)
    wells = {0: [((1, 1, 1), "a", 0, "c"), ((1, 2, 1), "b", 0, 0.5)], 4: []}
    wel = mf6.ModflowGwfwel(model, stress_period_data=wells, **multiplied)
    wel.ts.initialize(
        filename="w.ts",
        timeseries=[(0, -10, -5), (7, -40, 3e30), (33, 3e30, -60), (50, -5, -9), (99, 0, -30)],
        time_series_namerecord=[("a", "b")],
        interpolation_methodrecord=[("stepwise", "linear")],
        sfacrecord=[(2.0, 1.5)],
    )
    names = {"time_series_namerecord": "c", "interpolation_methodrecord_single": "linear"}
    wel.ts.append_package(filename="m.ts", timeseries=[(0, 1), (99, 0.4)], **names)
    rain = np.linspace(0, 2e-3, 30).reshape(5, 6)
    rates = {0: "TIMEARRAYSERIES rain", 3: 1e-3, 5: 2e-3, 6: "TIMEARRAYSERIES rain"}
    factors = {0: [3.0, rain * 900], 2: [1.0, 0.5], 3: [1.0, 2.0], 4: [1.0, 0.3], 6: [0.0, 1.0]}
    rch = mf6.ModflowGwfrcha(model, recharge=rates, aux=factors, irch={0: 1}, **multiplied)
    rch.tas.initialize(
        filename="r.tas",
        tas_array={0.0: 1e-3, 12.0: rain, 100.0: rain[::-1]},
        time_series_namerecord="rain",
        interpolation_methodrecord="linear",
        sfacrecord=0.7,
    )
    mf6.ModflowGwfevta(model, surface={1: 21.0}, rate={1: 1e-3, 3: 2e-3}, depth={1: 6.0})
    barriers(model, periods={1: [], 3: [((0, 2, 4), (0, 2, 5), 0.02)]})
    return model


def converted(folder):
    npf = {"icelltype": [-1, 1, 1], "thickstrt": True, "cvoptions": "dewatered", "perched": True}
    npf |= {"k33": [0.002, 0.002, 0.5], "alternative_cell_averaging": "amt-lmk", "wetdry": 1.0}
    npf["rewet_record"] = [("wetfct", 1.0, "iwetit", 1, "ihdwet", 0)]
    domain = np.ones((3, 5, 6), int)
    periods = [(3, 2, 1), (500, 2, 2)]
    model = base(folder, periods, npf, {"idomain": domain}, (15.0, 5.0, -10.0))
    mf6.ModflowGwfsto(model, iconvert=[0, 1, 1], ss=1e-3, sy=0.02, ss_confined_only=True)
    mf6.ModflowGwfghb(
        model, stress_period_data=[((2, i, j), 8, 40) for i in range(5) for j in (0, 5)]
    )
    mf6.ModflowGwfwel(
        model, stress_period_data=[((0, 1, 1), -5), ((1, 3, 3), -30)], auto_flow_reduce=1
    )
    drains = [((0, 4, 2), 13, 4, 8, 0.5)]
    named = {"auxiliary": ["d", "m"], "auxdepthname": "d", "auxmultname": "m"}
    mf6.ModflowGwfdrn(model, stress_period_data=drains, **named)
    mf6.ModflowGwfrcha(model, recharge=1e-3)
    barriers(model)
    return model


def streams(folder):
    model = base(folder, [(1, 1, 1), (20, 2, 1), (20, 2, 1), (9, 1, 1)], newtonoptions="newton")
    mf6.ModflowGwfsto(model, iconvert=1, ss=1e-4, sy=0.1, steady_state=True, transient={1: True})
    mf6.ModflowGwfrcha(model, recharge=1e-3)
    mf6.ModflowGwfchd(model, stress_period_data=[((0, 2, 2), 17.5)])
    below = [[1], [2, 3, 4], [5], [], [], [6, 7, 8], [10], [10], [9], [], [11], []]
    fed = {3: (1, 1, "fraction"), 4: (1, 0, "upto"), 8: (5, 0, "excess"), 11: (10, 0, "threshold")}
    shares = {3: 0, 4: 0, 6: 0.3, 7: 0.7, 8: 0}
    links = [
        [i, *(j for j, x in enumerate(below) if i in x), *(-j for j in below[i])] for i in range(12)
    ]
    rows = []
    for i in range(12):
        cell = (-1, -1, -1) if i == 2 else (0, 1 + i // 4, i % 4)
        bed = 60, 2 + i % 3, 1e-3, 19 - 0.2 * i + (i == 9) * 3, 0.5, 0.3, 0.03
        count = sum(x[0] == i for x in fed.values())
        rows.append((i, cell, *bed, len(links[i]) - 1, shares.get(i, 1), count, "ab"[i // 6]))
    first = [
        (0, "inflow", "flood"),
        (1, "runoff", 40),
        (5, "rainfall", 0.1),
        (6, "evaporation", 0.05),
    ]
    first += [(1, "diversion", 0, 300), (1, "diversion", 1, 0.2), (5, "diversion", 0, 500)]
    first += [(10, "diversion", 0, 100)]
    second = [(4, "status", "simple"), (4, "stage", 18.9), (0, "manning", 0.06), (7, "bedk", 1.0)]
    third = [(7, "status", "inactive"), (6, "upstream_fraction", 1.0), (0, "inflow", 50)]
    sfr = mf6.ModflowGwfsfr(
        model,
        nreaches=12,
        packagedata=rows,
        connectiondata=links,
        diversions=[(reach, number, i, rule) for i, (reach, number, rule) in fed.items()],
        perioddata={0: first, 1: second, 3: third},
        boundnames=True,
        length_conversion=3.28081,
        time_conversion=86400.0,
        maximum_depth_change=1e-10,
    )
    names = {"time_series_namerecord": "flood", "interpolation_methodrecord": "linear"}
    sfr.ts.initialize(filename="s.ts", timeseries=[(0, 1500), (15, 3000), (50, 400)], **names)
    kinds = ["sfr", "inflow", "upstream-flow", "downstream-flow", "outflow", "ext-outflow"]
    kinds += ["stage", "depth", "wet-area"]
    rows = [(f"{kind}{i}", kind, (i,)) for kind in kinds for i in (1, 4, 5, 11)]
    observe(sfr, ("upper", "sfr", "a"), ("lower", "sfr", "b"), *rows)
    other = mf6.ModflowGwfsfr(
        model,
        nreaches=2,
        packagedata=[
            (i, (0, 4, i), 50, 1, 2e-3, 16 + i / 5, 1, 0.2, 0.04, 1, 1, 0) for i in (0, 1)
        ],
        connectiondata=[[0, 1], [1, -0.0]],
        unit_conversion=86400.0,
        maximum_depth_change=1e-10,
        filename="b.sfr",
        pname="brook",
    )
    observe(other, ("mouth", "ext-outflow", (0,)))
    return model


BUILDERS = ratios_and_arrays, newton_and_lists, changing_periods, converted, streams
VARIANTS = {builder.__name__: builder for builder in BUILDERS}


def written(model):
    model.simulation.write_simulation(silent=True)
    return Path(model.simulation.sim_path, "mfsim.nam")


def run_modflow(folder):
    """Return MODFLOW's heads, budget and observations at the ends of the periods."""
    run = subprocess.run(["mf6"], cwd=folder, capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stdout[-2000:]
    path = next(Path(folder).glob("*.hds"))
    columns, rows = np.fromfile(path, "i4", 2, offset=40)
    header = [("step", "i4"), ("period", "i4"), ("", "V40"), ("layer", "i4")]
    saved = np.fromfile(path, [*header, ("head", "f8", (rows, columns))])
    saved = saved.reshape(-1, saved["layer"].max())
    saved = saved[np.diff(saved["period"][:, 0], append=0) != 0]
    heads, ends = saved["head"], np.cumsum(saved["step"][:, 0]) - 1
    found = defaultdict(float, head=np.where(heads > 1e29, np.nan, heads))
    for path in Path(folder).glob("*.csv"):
        names, *rows = csv.reader(path.read_text().lower().splitlines())
        for name, values in zip(names, np.array(rows, float)[ends].T, strict=True):
            term = re.fullmatch(r"(...).*\(.*\)(_in|_out)", name)
            if term and term[1] == "sto":  # pcdl nets the two storages in each cell
                found["storage"] += values if term[2] == "_in" else -values
            elif term:
                found[KINDS[term[1]] + term[2]] += values
            elif path.name != "budget.csv" and name != "time":
                found[f"obs.{name}"] = values
    return dict(found)


def stored(variant):
    with np.load(RESULTS) as results:
        return {x.split(":")[1]: results[x] for x in results if x.startswith(f"{variant}:")}


def assert_agrees(aquifer, solution, modflow):
    """Compare a solution with each of MODFLOW's heads, budget terms and observations."""
    assert solution.converged
    for name, exact in modflow.items():
        if name.startswith("obs."):
            output, indices, weights, offset = aquifer.source.observations[name[4:]]
            found = np.reshape(solution[output], (len(exact), -1))[:, indices] @ weights + offset
        elif name == "storage":
            found = solution.get("storage_in", 0) - solution.get("storage_out", 0)
        else:
            found = solution[name]
        if name == "head":
            found = np.where(aquifer.grid.active_mask, found, np.nan)
        atol = 1e-6 if name == "head" else 1e-4
        np.testing.assert_allclose(np.reshape(found, exact.shape), exact, 0, atol, err_msg=name)


if __name__ == "__main__":
    results = {}
    for variant, build in VARIANTS.items():
        with tempfile.TemporaryDirectory() as place:
            found = run_modflow(written(build(place)).parent)
        results |= {f"{variant}:{name}": values for name, values in found.items()}
    np.savez_compressed(RESULTS, **results)
