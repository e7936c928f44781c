"""Run `pcdl.estimate` on the peak stress of `composite`, with its surrogate and with a coarse grid.

The spectral solver gives the solutions, which are those of `pcdl.solve`. The work is shared out at
the measured costs of `pcdl.solve`, so the counts are those that it would need.
"""

from collections.abc import Iterator
from typing import Any

import pcdl
from benchmarks.mechanics import common
from benchmarks.mechanics.common import SIZE, batched, milliseconds
from benchmarks.mechanics.peak_stress import peak_by

RTOL, COARSE = 0.02, 16


def run() -> Iterator[dict[str, Any]]:
    surrogate, _ = common.load("composite")
    prior = pcdl.priors.thresholded(common.grid(SIZE), (1.0, 10.0))
    moduli = surrogate.draw_inputs(16)

    def learned(modulus: Any) -> Any:
        return surrogate.apply(modulus)["von_mises"].max()

    fine, coarse = (
        milliseconds(batched(peak_by(common.by_newton, n)), moduli[:6]) for n in (SIZE, COARSE)
    )
    aids = {
        f"{COARSE} x {COARSE} nodes": (peak_by(common.by_spectral, COARSE), coarse),
        "The surrogate": (learned, milliseconds(batched(learned, is_network=True), moduli)),
    }
    for name, (aid, cost) in aids.items():
        mean = pcdl.estimate(peak_by(common.by_spectral), prior, aid, RTOL, costs=[cost / fine])
        yield {
            "`approximate`": name,
            f"Mean, to ±{RTOL:.0%}": "{:.3f} to {:.3f}".format(*mean.interval),
            "Solves": mean.evaluations,
        }
