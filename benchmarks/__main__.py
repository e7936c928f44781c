"""Print each benchmark's table. Compare times only within one table: they come from one run."""

import argparse
import importlib

from benchmarks import tables
from benchmarks.common import Unavailable
from pcdl.app.cli import process

NAMES = (
    "main_job",
    "startup",
    "networks",
    "solvers",
    "bare_multigrid",
    "compilation",
    "race",
    "egg",
    "egg_learned",
    "spe10",
    "transient",
    "transient_race",
    "adjoint",
    "memory",
    "samples",
    "bounds",
    "finetuning",
    "inference.kle",
    "inference.stand_in",
    "inference.refinement",
    "inference.aristoff_bangerth",
    "inference.calibration",
    "inference.oude_korendijk",
    "inference.lauswiesen",
    "inference.approximation",
    "inference.hard_cases",
    "inference.egg",
    "inference.level_set",
    "inference.workers",
    "learned.race",
    "learned.glow",
    "learned.rejection",
    "equations.exact",
    "equations.learned",
    "mechanics.finite_elements",
    "mechanics.race",
    "mechanics.peak_stress",
    "mechanics.estimates",
    "mechanics.posterior",
    "estimates.coverage",
    "estimates.rare_darcy",
    "transfer",
    "groundwater.race",
    "groundwater.posterior",
    "groundwater.simulator",
    "boltzmann",
    "recipes",
    "minima",
)


def measure(name: str, write: bool) -> None:
    """Run one benchmark and print its table. The docs change only once it has finished."""
    print(f"\n## {name}\n", flush=True)
    table = []
    try:
        for line in tables.lines(importlib.import_module(f"benchmarks.{name}").run()):
            print(line, flush=True)
            table.append(line)
    except Unavailable as reason:
        print(f"Skipped: {reason}.")
        return
    if write:
        print(f"\nWritten to {tables.write(name, table)}.")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(NAMES)}; by default, all")
    parser.add_argument("--write", action="store_true", help="also put each table into the docs")
    flags = parser.parse_args()
    names = flags.names or NAMES
    if unknown := set(names) - set(NAMES):
        parser.error(f"there is no benchmark {min(unknown)}")
    if flags.write:
        try:  # now, so that missing markers do not waste a long measurement
            for name in names:
                tables.page_of(name)
        except LookupError as reason:
            parser.error(str(reason))
    process.configure()
    for name in names:
        measure(name, flags.write)


if __name__ == "__main__":
    main()
