"""Write two small models that pcdl's own solver refuses: one on hexagons, and one with a lake.

Each has a steady period, and then a year of pumping in two periods of three steps. They are in
metres and days.

`python -m benchmarks.groundwater.simulator_models FOLDER` writes them, each with a
table of synthetic heads.
"""

import sys
from pathlib import Path
from typing import Any

import flopy
import numpy as np

import pcdl

SIDE = 10  # cells
PIEZOMETERS = [(1, 2), (1, 7), (3, 8), (4, 1), (6, 2), (7, 8), (8, 3), (8, 6)]
NAMES = [f"p{number}" for number in range(1, len(PIEZOMETERS) + 1)]


def hexagons(folder: Path) -> Path:
    """Write two layers of hexagons, which are recharged, pumped and drained by a spring line."""
    model, cells = _model(folder), np.arange(SIDE**2).reshape(SIDE, SIDE)
    vertices: dict[tuple[int, int], int] = {}
    outlines = []
    for row, column in np.ndindex(SIDE, SIDE):
        x, y = 2 * column + row % 2, 3 * (SIDE - row)
        steps = (0, 2), (1, 1), (1, -1), (0, -2), (-1, -1), (-1, 1)
        corners = [vertices.setdefault((x + dx, y + dy), len(vertices)) for dx, dy in steps]
        outlines.append([cells[row, column], 50 * x, 50 * y / 3**0.5, 6, *corners])
    flopy.mf6.ModflowGwfdisv(
        model,
        nlay=2,
        ncpl=cells.size,
        top=40,
        botm=[15, 0],
        vertices=[[number, 50 * x, 50 * y / 3**0.5] for (x, y), number in vertices.items()],
        cell2d=outlines,
        xorigin=500_000,
        yorigin=4_200_000,
    )
    flopy.mf6.ModflowGwfnpf(model, icelltype=[1, 0], k=[4.0, 8.0], k33=0.4)
    flopy.mf6.ModflowGwfghb(model, stress_period_data=[[(1, x), 28, 200] for x in cells[:, 0]])
    springs = [[(0, x), 27, 100, "springs"] for x in cells[3:7, -1]]
    flopy.mf6.ModflowGwfdrn(
        model,
        boundnames=True,
        stress_period_data=springs,
        observations={"springs.csv": [("spring_flow", "drn", "springs")]},
    )
    return _finish(model, (1, cells[5, 6]), [(0, cells[place]) for place in PIEZOMETERS])


def lake(folder: Path) -> Path:
    """Write one layer with a lake in its middle, whose stage falls when a well is pumped."""
    model = _model(folder)
    flopy.mf6.ModflowGwfdis(model, nrow=SIDE, ncol=SIDE, delr=100, delc=100, top=26, botm=0)
    flopy.mf6.ModflowGwfnpf(model, icelltype=1, k=6.0)
    flopy.mf6.ModflowGwfchd(model, stress_period_data=[[(0, row, 0), 28] for row in range(SIDE)])
    bed = [(0, row, column) for row in (3, 4) for column in (4, 5)]
    flopy.mf6.ModflowGwflak(
        model,
        nlakes=1,
        packagedata=[[0, 29.0, len(bed)]],
        connectiondata=[[0, i, cell, "vertical", 0.05, 0, 0, 0, 0] for i, cell in enumerate(bed)],
        perioddata=[[0, "rainfall", 0.002], [0, "evaporation", 0.003]],
        observations={"lake.csv": [("lake_stage", "stage", 1)]},
    )
    return _finish(model, (0, 5, 6), [(0, *place) for place in PIEZOMETERS])


def _model(folder: Path) -> Any:
    simulation = flopy.mf6.MFSimulation(sim_ws=folder, verbosity_level=0)
    periods = [(1, 1, 1), (180, 3, 1), (180, 3, 1)]
    flopy.mf6.ModflowTdis(
        simulation, time_units="days", start_date_time="2020-01-01", nper=3, perioddata=periods
    )
    flopy.mf6.ModflowIms(
        simulation, complexity="complex", outer_maximum=1000, outer_dvclose=1e-4, inner_dvclose=1e-5
    )
    return flopy.mf6.ModflowGwf(simulation, modelname="model", newtonoptions="newton")


def _finish(model: Any, well: tuple, piezometers: list[tuple]) -> Path:
    flopy.mf6.ModflowGwfic(model, strt=30)
    flopy.mf6.ModflowGwfsto(
        model, iconvert=1, ss=1e-4, sy=0.1, steady_state={0: True}, transient={1: True}
    )
    flopy.mf6.ModflowGwfrcha(model, recharge=6e-4)
    flopy.mf6.ModflowGwfwel(model, stress_period_data={1: [[well, -200]], 2: [[well, -400]]})
    heads = [(name, "head", cell) for name, cell in zip(NAMES, piezometers, strict=True)]
    flopy.mf6.ModflowUtlobs(model, continuous={"heads.csv": heads})
    model.simulation.write_simulation(silent=True)
    return Path(model.simulation.sim_path, "mfsim.nam")


def write_heads(path: Path) -> None:
    """Write the noisy heads of a hidden K beside a model, before and during pumping."""
    names, dates = NAMES * 2, np.repeat(["2020-01-02", "2020-06-30"], len(NAMES))
    rng = np.random.default_rng(0)
    with pcdl.ModflowSimulator(path) as model:
        prior = model.prior({"K": {"std": 0.7, "length_scale": 400.0}})
        heads = model.forward(names, dates)(prior.draw(rng, 1)["K"][0])
    rows = map("{},{},{:.2f},0.05\n".format, names, dates, rng.normal(heads, 0.05))
    path.with_name("observed.csv").write_text("name,date,value,noise\n" + "".join(rows))


if __name__ == "__main__":
    for write in (hexagons, lake):
        write_heads(write(Path(sys.argv[1], write.__name__)))
