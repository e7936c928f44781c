"""What a written model keeps from the files that it was read from, beyond its equations."""

import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path, PureWindowsPath
from typing import Any, NamedTuple

from pcdl.equations.aquifers.aquifer import Aquifer
from pcdl.equations.aquifers.periods import Label
from pcdl.errors import PcdlError, PcdlWarning
from pcdl.io.modflow import loading
from pcdl.io.modflow.copies import inlined, words_of

SOLVER = """begin options
  complexity complex
end options
begin nonlinear
  outer_dvclose 1e-6
  outer_maximum 500
end nonlinear
begin linear
  inner_dvclose 1e-8
end linear
"""
OUTPUT_CONTROL = """begin options
  head fileout model.hds
  budget fileout model.cbc
  budgetcsv fileout budget.csv
end options
begin period 1
  save head last
  save budget last
  print budget last
end period
"""


class Kept(NamedTuple):
    """The defaults are for a model that was built in Python.

    Attributes:
        observations: The text of the OBS files, by package. The model's own are under "".
        recharge: The package and the boundname of each cell whose recharge is observed.
    """

    name: str = "model"
    solver: str = SOLVER
    output_control: str = OUTPUT_CONTROL
    newton: str = "newton"
    grid_options: Sequence[str] = ()
    rewetting: str = ""
    wetting_thresholds: Any = None
    observations: Mapping[str, list[str]] = {}
    recharge: Mapping[int, Label] = {}


def of(aquifer: Aquifer) -> Kept:
    source = aquifer.source
    if source is None:
        return Kept()
    try:
        with loading.loaded(Path(source.path), source.include_root) as simulation:
            return _kept(simulation, source.observations)
    except PcdlError as error:
        raise PcdlError(
            f"the model's own files are needed, for its OBS, IMS and OC: {error}"
        ) from None


def _kept(simulation: Any, readings: Mapping[str, Any]) -> Kept:
    model = simulation.get_model()
    own = {package.package_type: package for package in model.packagelist}
    solver = next(x for x in simulation.sim_package_list if x.package_type == "ims")
    observations: dict[str, list[str]] = {}
    recharge: dict[int, Label] = {}
    for file in (package for package in model.packagelist if package.package_type == "obs"):
        package, lines = loading.parent_name(file), _lines(file)
        if package and file.parent_file.package_type.startswith("rch"):
            lines = [line for line in lines if _claim(line, package, readings, recharge)]
        observations.setdefault(package, []).append(_text(lines))
    return Kept(
        model.name,
        _text(_lines(solver)),
        _text(_lines(own["oc"])) if "oc" in own else OUTPUT_CONTROL,
        "".join(_options(model.name_file, "newton")) or "newton",
        _options(own["dis"], "length_units|crs"),
        "".join(_options(own["npf"], "rewet")),
        own["npf"].wetdry.array,
        observations,
        recharge,
    )


def _claim(line: str, package: str, readings: Mapping[str, Any], labels: dict[int, Label]) -> bool:
    """Label the cells that a line of an OBS file sums recharge over. Return whether it is kept."""
    name, kind, place, *_ = [word.strip("'\"").lower() for word in (*words_of(line), "", "")]
    if kind != "rch":
        return True
    if isinstance(readings[name], str):
        warnings.warn(f"{name} is not written: {readings[name]}", PcdlWarning, stacklevel=5)
        return False
    for cell in readings[name].indices:
        if cell not in labels or not place.isdecimal():
            labels[cell] = Label(package, "" if place.isdecimal() else place)
    return True


def _lines(package: Any) -> list[str]:
    """Return a file's lines. Its outputs lose their folders, so that none lands on the source's."""
    lines = []
    for line in inlined(Path(package.get_file_path())):
        words = words_of(line)
        if "fileout" in (keys := [word.lower() for word in words[:-1]]):
            index = keys.index("fileout") + 1
            name = PureWindowsPath(words[index].strip("'\"")).name
            words[index] = f"'{name}'" if " " in name else name
            line = " ".join(words)
        lines.append(line)
    return lines


def _options(package: Any, keywords: str) -> list[str]:
    text = Path(package.get_file_path()).read_text(errors="replace")
    return re.findall(rf"(?im)^[ \t]*((?:{keywords})(?:[ \t].*)?)$", text)


def _text(lines: Iterable[str]) -> str:
    return "\n".join(lines) + "\n"
