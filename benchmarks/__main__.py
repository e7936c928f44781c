"""Print each benchmark's table. Compare times only within one table: they come from one run."""

import argparse
import importlib
import importlib.util
from collections.abc import Iterable
from typing import Any

from benchmarks.common import Unavailable
from pcdl.app.cli import process

NAMES = (
    "main_job",
    "startup",
    "networks",
    "solvers",
    "race",
    "egg",
    "egg_learned",
    "spe10",
    "transient",
    "transient_race",
    "growth",
    "memory",
    "fno",
    "bounds",
    "finetuning",
    "inversion",
    "boltzmann",
    "recipes",
    "minima",
    "lbfgs",
)


def print_table(rows: Iterable[dict[str, Any]]) -> None:
    def cell(value: Any) -> str:
        return f"{value:.3g}" if isinstance(value, float) else str(value)

    for index, row in enumerate(rows):
        if index == 0:
            print("| " + " | ".join(row) + " |\n" + "|---" * len(row) + "|")
        print("| " + " | ".join(map(cell, row.values())) + " |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(NAMES)}; by default, all")
    names = parser.parse_args().names or NAMES
    if unknown := set(names) - set(NAMES):
        parser.error(f"there is no benchmark {min(unknown)}")
    process.configure()
    for name in names:
        print(f"\n## {name}\n", flush=True)
        try:
            if name == "fno" and importlib.util.find_spec("neuralop") is None:
                raise Unavailable('it needs pip install ".[fno]"')
            print_table(importlib.import_module(f"benchmarks.{name}").run())
        except Unavailable as reason:
            print(f"Skipped: {reason}.")


main()
