"""A MODFLOW 6 model of a consulting job's size, in which thousands of cells are dry.

It is 5 km square, with four layers, a river and 20 wells. A steady period is followed by 24 months.
"""

from pathlib import Path

import numpy as np
from flopy import mf6
from scipy.ndimage import gaussian_filter

WIDTH = 5000.0
MEDIAN_K = (12, 8, 0.05, 15)
CONVERTIBLE = [1, 1, 0, 0]
SEASONS = np.sin(np.arange(25) * np.pi / 6)


def write(folder: Path, cells: int) -> Path:
    """Write the model with this many cells along each side."""
    rng, size, fine = np.random.default_rng(1), WIDTH / cells, cells / 100
    y, x = size * (np.indices((cells, cells)) + 0.5)
    noise = gaussian_filter(
        rng.normal(size=(4, cells, cells)), (0, 8 * fine, 8 * fine), mode="wrap"
    )
    k = np.reshape(MEDIAN_K, (4, 1, 1)) * np.exp(0.5 * noise / noise.std())
    places = [(fine * rng.integers(10, [90, 70])).astype(int).tolist() for _ in range(20)]
    wells = [(3 if number % 4 else 1, *place) for number, place in enumerate(places)]
    river = [(1, row, int(fine * (80 + 6 * np.sin(row / fine / 12)))) for row in range(cells)]

    simulation = mf6.MFSimulation(sim_ws=folder)
    mf6.ModflowTdis(simulation, nper=25, perioddata=[(1, 1, 1)] + 24 * [(30.4, 3, 1.2)])
    closure = {"outer_dvclose": 1e-4, "inner_dvclose": 1e-5}
    limits = {"outer_maximum": 100, "inner_maximum": 200}
    mf6.ModflowIms(
        simulation, complexity="moderate", linear_acceleration="bicgstab", **closure, **limits
    )
    model = mf6.ModflowGwf(simulation, modelname="m", newtonoptions="under_relaxation")
    top = 70 - 12 * x / WIDTH + 1.5 * np.sin(y / 700)
    bottoms = np.broadcast_arrays(52.0, 30 - x / 1000, 24 - x / 1000, -10.0)
    mf6.ModflowGwfdis(
        model, nlay=4, nrow=cells, ncol=cells, delr=size, delc=size, top=top, botm=np.array(bottoms)
    )
    mf6.ModflowGwfnpf(model, icelltype=CONVERTIBLE, k=k, k33=k / 10)
    mf6.ModflowGwfic(model, strt=56.0)
    states = {"steady_state": {0: True}, "transient": {1: True}}
    mf6.ModflowGwfsto(model, iconvert=CONVERTIBLE, ss=1e-5, sy=0.12, **states)
    recharge, stages, rates = {}, {}, {}
    for period, season in enumerate(SEASONS):
        beds = [48.5 - row / fine / 50 for _, row, _ in river]
        recharge[period] = 4e-4 * (1 + 0.9 * season)
        stages[period] = [
            (cell, bed + 1.5 + 0.4 * season, 300 / fine, bed)
            for cell, bed in zip(river, beds, strict=True)
        ]
        rates[period] = [(cell, -200 * (1 - 0.6 * season)) for cell in wells]
    mf6.ModflowGwfrcha(model, recharge=recharge)
    mf6.ModflowGwfriv(model, stress_period_data=stages)
    mf6.ModflowGwfwel(model, stress_period_data=rates)
    mf6.ModflowGwfoc(model, head_filerecord="m.hds", saverecord=[("HEAD", "LAST")])
    simulation.write_simulation(silent=True)
    return folder
