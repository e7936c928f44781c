"""Prepare the copy of a simulation from which every run starts, and read a run's observations."""

import contextlib
import io
import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from pcdl.errors import PcdlError, reporting_errors
from pcdl.io.modflow import blocks
from pcdl.io.modflow.copies import Copies

OUTPUT = re.compile(rb"""(?im)(\bfileout['"]?|^[ \t]*list)[ \t,]+('[^'\n]*'|"[^"\n]*"|[^\s,]+)""")
OBSERVATIONS = re.compile(rb"(?im)^[ \t]*obs6[ \t,]+(?:filein[ \t,]+)?([^\s,]+)")
NO_VALUE = 1e29  # MODFLOW writes -1e30 for a dry cell, and 3e30 for an absent boundary


class _Runnable(Copies):
    """Copies that keep an empty package, such as the exchange with a transport model."""

    def copy(self, source: Path, block: str, depth: int, is_binary: bool = False) -> str | None:
        name = super().copy(source, block, depth, is_binary)
        if name is None and not block:
            name = f"pcdl_empty_{len(list(self.folder.iterdir()))}"
            (self.folder / name).write_text("# empty\n")
        return name


class Template:
    """A private copy of a simulation, which writes only into the folder that it is run in.

    Attributes:
        observations: The words of each line of the OBS files, in lower case: a name, which may
            repeat, a type, and a place.
    """

    def __init__(self, path: Path, include_root: str | Path | None, folder: Path) -> None:
        _Runnable(path, include_root, folder)
        self.folder = folder
        observed = self._confine_outputs()
        simulation = blocks.read(folder / path.name)
        for lines in simulation.values():  # a run that does not converge must stop, and say so
            lines[:] = [line for line in lines if blocks.keyword(line) != "continue"]
        (folder / path.name).write_text(blocks.as_text(simulation))
        flows = self._named(blocks.lines_of(simulation, "models"), "gwf")
        if len(flows) != 1:
            raise PcdlError(f"{path} must have one GWF6 model to calibrate, and has {len(flows)}")
        self._packages = blocks.lines_of(blocks.read(flows[0]), "packages")
        for file in self.of("oc"):  # heads and budgets are slow to write, and are not read
            file.write_text(blocks.as_text({"period 1": []}))
        self.observations: list[tuple[str, ...]] = []
        self._tables: dict[str, int] = {}  # the number of observations in each output
        for file in observed:
            self._collect(file)
        if not self.observations:
            raise PcdlError(f"{path} has no observations: add an OBS file that names them")

    def of(self, kind: str) -> list[Path]:
        """Return the files of the flow model's packages of one type, such as "wel"."""
        return self._named(self._packages, kind)

    @contextlib.contextmanager
    def loaded(self, *kinds: str) -> Iterator[Any]:
        """Give the flow model as FloPy loads it, with only its grid and these packages."""
        import flopy

        with reporting_errors("FloPy"), contextlib.redirect_stdout(io.StringIO()):
            simulation = flopy.mf6.MFSimulation.load(
                sim_ws=self.folder,
                verbosity_level=0,
                load_only=["dis", "disv", "disu", *kinds],
                use_pandas=False,
            )
            yield next(x for x in simulation.model_dict.values() if x.model_type == "gwf6")

    def results(self, folder: Path) -> Float[np.ndarray, "step column"]:
        """Return a run's times and then its observations, with NaN where there is no value."""
        columns = []
        for name, count in self._tables.items():
            table = np.loadtxt(folder / name, delimiter=",", skiprows=1, ndmin=2)
            columns.append(table[:, np.arange(1, count + 1)])
        values = np.hstack(columns)
        return np.c_[table[:, 0], np.where(abs(values) < NO_VALUE, values, np.nan)]

    def _confine_outputs(self) -> list[Path]:
        """Give every output a plain name of its own, and return the OBS files."""
        numbers, observed = itertools.count(), set()
        for file in sorted(self.folder.iterdir()):
            text = file.read_bytes()
            observed.update(OBSERVATIONS.findall(text))
            text, changes = OUTPUT.subn(lambda x: b"%s pcdl_%d.out" % (x[1], next(numbers)), text)
            if changes:
                file.write_bytes(text)
        return [self.folder / name.decode() for name in sorted(observed)]

    def _collect(self, file: Path) -> None:
        """Make an OBS file write all of its observations to one table, in full precision."""
        lines = blocks.lines_of(blocks.read(file), "continuous")
        distinct = {tuple(blocks.keys_of(line)): line for line in lines}
        if any(len(row) < 2 for row in distinct):
            raise PcdlError(f"{file.name}: each observation needs a name and a type")
        written = {"options": ["digits 16"]}
        if distinct:
            table = f"pcdl_{len(self._tables)}.csv"
            self._tables[table] = len(distinct)
            self.observations += distinct
            written[f"continuous fileout {table}"] = list(distinct.values())
        file.write_text(blocks.as_text(written))

    def _named(self, lines: list[str], kind: str) -> list[Path]:
        """Return the files of one type that these lines of a name file list."""
        rows = [blocks.words_of(line) for line in lines if blocks.keyword(line) == f"{kind}6"]
        return [self.folder / row[1] for row in rows if len(row) > 1]
