"""What a written model keeps from the files that it was read from, beyond its equations."""

import re
from collections.abc import Mapping, Sequence
from pathlib import PureWindowsPath
from typing import Any, NamedTuple

from pcdl.io.modflow.blocks import WORD, Blocks, keyword, lines_of
from pcdl.io.modflow.loading import blocks_of, packages_of

OUTPUT = re.compile(rf"(?i)(\bfileout)[\s,]+({WORD.pattern})")
SOLVER = {
    "options": ["complexity complex"],
    "nonlinear": ["outer_dvclose 1e-6", "outer_maximum 500"],
    "linear": ["inner_dvclose 1e-8"],
}
OUTPUT_CONTROL = {
    "options": [
        "head fileout model.hds",
        "budget fileout model.cbc",
        "budgetcsv fileout budget.csv",
    ],
    "period 1": ["save head last", "save budget last", "print budget last"],
}


class Kept(NamedTuple):
    """The defaults are for a model that was built in Python.

    Attributes:
        observations: The OBS file of each package that has one. The model's own is under "".
    """

    name: str = "model"
    solver: Blocks = SOLVER
    output_control: Blocks = OUTPUT_CONTROL
    newton: Sequence[str] = ()
    grid_options: Sequence[str] = ()
    rewetting: Sequence[str] = ()
    wetting_thresholds: Any = None
    observations: Mapping[str, Blocks] = {}


def kept_of(model: Any) -> Kept:
    """Return what is kept of a model that FloPy has loaded."""
    (dis,), (npf,) = packages_of(model, "dis"), packages_of(model, "npf")
    solvers = [x for x in model.simulation.sim_package_list if x.package_type == "ims"]
    controls = packages_of(model, "oc")
    observations = {
        file.parent_file.package_name.lower() if file.parent_file else "": _blocks(file)
        for file in packages_of(model, "obs")
    }
    return Kept(
        model.name,
        solver=_blocks(solvers[0]) if solvers else SOLVER,
        output_control=_blocks(controls[0]) if controls else OUTPUT_CONTROL,
        newton=_options(model.name_file, "newton"),
        grid_options=_options(dis, "length_units", "crs"),
        rewetting=_options(npf, "rewet"),
        wetting_thresholds=npf.wetdry.array,
        observations=observations,
    )


def _blocks(package: Any) -> Blocks:
    """Return a file's blocks. Its outputs lose their folders, so none lands on the source's."""

    def without_folder(match: re.Match) -> str:
        name = PureWindowsPath(match[2].strip("'\"")).name
        return f"{match[1]} '{name}'" if " " in name else f"{match[1]} {name}"

    return {
        OUTPUT.sub(without_folder, heading): [OUTPUT.sub(without_folder, x) for x in lines]
        for heading, lines in blocks_of(package).items()
    }


def _options(package: Any, *keywords: str) -> list[str]:
    return [x.strip() for x in lines_of(blocks_of(package), "options") if keyword(x) in keywords]
