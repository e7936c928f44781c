"""Random Darcy problems on cells, and their solutions by code that shares nothing with pcdl.

`python -m tests.solvers.random_cases 50 40` checks 40 fields on each of 50 grids.
"""

import itertools
import sys
import warnings
from collections import Counter
from dataclasses import dataclass

import jax
import numpy as np
from scipy import ndimage

import pcdl
from pcdl.equations.reference import solve_reference

TOLERANCES = (1e-1, 1e-2, 1e-3, 1e-4, 1e-6)
SIDES = (("left", "right"), ("top", "bottom"), ("front", "back"))


@dataclass
class Case:
    problem: pcdl.Problem
    sizes: list  # of the cells, along x, y and z
    anisotropy: tuple
    boundary: dict
    wells: dict


def random_case(rng):
    volume = rng.random() < 0.3
    shape = (rng.integers(2, 6), *rng.integers(5, 10, 2)) if volume else rng.integers(12, 25, 2)
    shape = tuple(map(int, shape))
    aspect = 10 ** (rng.choice([0, 1, 3]) * rng.uniform(-1, 1, len(shape)) / 2)
    spread = rng.choice([0, 0, 0.7])
    sizes = [
        a * np.exp(spread * rng.normal(size=n)) for a, n in zip(aspect, shape[::-1], strict=True)
    ]
    anisotropy = tuple(10 ** (rng.choice([0, 0, 3]) * rng.uniform(-1, 1, 3) / 2))
    active = rng.random(shape) < rng.choice([1, 0.9, 0.75])
    wells, boundary = {}, dict(zip(SIDES[rng.integers(len(shape))], (1.0, 0.0), strict=True))
    if rng.random() < 0.4:
        radius = 0.02 * min(x.min() for x in sizes[:2])
        for name, control in [
            ("a", {"pressure": 0.2}),
            ("b", {"pressure": 2.0}),
            ("c", {"rate": 1.0}),
        ]:
            row, column = (int(rng.integers(n)) for n in shape[-2:])
            active[..., row, column] = True
            wells[name] = {"row": row, "column": column, "radius": radius} | control
        wells = dict(list(wells.items())[: rng.integers(2, 4)])
        boundary = boundary if rng.random() < 0.3 else {}
    extents = dict(zip(("width", "height", "depth"), sizes, strict=False))
    layers = shape[0] if volume else None
    grid = pcdl.Grid(
        *shape[-2:],
        **extents,
        layers=layers,
        centring="cell",
        active=active,
        boundaries={"pressure": boundary},
    )
    try:
        with warnings.catch_warnings(action="ignore"):  # of compartments, which are left out
            problem = pcdl.Problem(grid, pcdl.physics.Darcy(anisotropy=anisotropy, wells=wells))
    except pcdl.PcdlError:  # a well with a rate is cut off
        return random_case(rng)
    return Case(problem, sizes, anisotropy, boundary, wells)


def random_field(rng, shape):
    noise = ndimage.gaussian_filter(rng.normal(size=shape), rng.choice([0, 1, 2, 4]))
    noise, places = (noise - noise.mean()) / noise.std(), np.indices(shape)
    patterns = [
        noise / 4,
        noise > rng.uniform(-0.5, 0.5),
        -1.0 * (abs(noise) < 0.3),  # thin, winding barriers
        (places // rng.integers(2, 5)).sum(0) % 2,
        -1.0 * (places[rng.integers(len(shape))] % 5 == 3),
    ]
    log_k = patterns[rng.integers(len(patterns))] * np.log(10) * rng.choice([1, 2, 3, 6, 9])
    return np.exp(log_k + rng.choice([0, 0.3]) * rng.normal(size=shape))


def conductances(case, k):
    """The matrix of conductances among the cells and a further node for each boundary or well."""
    active, nodes = case.problem.grid.active_mask, k.size + len(case.boundary) + len(case.wells)
    matrix, rates = np.zeros((nodes, nodes)), np.zeros(nodes)
    number = dict(zip([*case.boundary, *case.wells], itertools.count(k.size), strict=False))
    for cell in map(tuple, np.argwhere(active)):
        i = np.ravel_multi_index(cell, k.shape)
        for d in range(k.ndim):
            for step, side in zip((-1, 1), SIDES[d], strict=True):
                other = list(cell)
                other[-1 - d] += step
                if not 0 <= other[-1 - d] < k.shape[-1 - d]:
                    if side in number:
                        matrix[i, number[side]] = 1 / half_resistance(case, k, cell, d)
                elif step == 1 and active[other := tuple(other)]:
                    both = half_resistance(case, k, cell, d) + half_resistance(case, k, other, d)
                    matrix[i, np.ravel_multi_index(other, k.shape)] = 1 / both
        for name, well in case.wells.items():
            if cell[-2:] == (well["row"], well["column"]):
                matrix[i, number[name]] = peaceman(case, k, cell, well["radius"])
    fixed = {number[side]: value for side, value in case.boundary.items()}
    for name, well in case.wells.items():
        rates[number[name]] = well.get("rate", 0)
        fixed |= {number[name]: well["pressure"]} if "pressure" in well else {}
    return matrix + matrix.T, fixed, rates


def half_resistance(case, k, cell, d):
    sizes = [x[i] for x, i in zip(case.sizes, cell[::-1], strict=True)]
    return sizes[d] ** 2 / (2 * k[cell] * case.anisotropy[d] * np.prod(sizes))


def peaceman(case, k, cell, radius):
    dx, dy, dz = [*(x[i] for x, i in zip(case.sizes, cell[::-1], strict=True)), 1.0][:3]
    kx, ky = k[cell] * np.array(case.anisotropy[:2])
    equivalent = 0.28 * np.sqrt(ky * dx**2 + kx * dy**2) / (kx**0.5 + ky**0.5)
    return 2 * np.pi * np.sqrt(kx * ky) * dz / np.log(equivalent / radius)


def eliminate(matrix, fixed, rates):
    """Star-mesh elimination, which never subtracts, and so is exact at any contrast."""
    matrix, rates, steps = matrix.copy(), rates.copy(), []
    for node in (i for i in range(len(rates)) if i not in fixed and matrix[i].any()):
        (others,) = matrix[node].nonzero()
        shares = matrix[node, others] / (total := matrix[node].sum())
        matrix[np.ix_(others, others)] += np.outer(shares, matrix[node, others])
        matrix[others, others] = matrix[others, node] = 0
        rates[others] += shares * rates[node]
        steps.append((node, others, shares, rates[node] / total))
    pressure = np.zeros(len(rates))
    pressure[list(fixed)] = list(fixed.values())
    for node, others, shares, rise in reversed(steps):
        pressure[node] = rise + shares @ pressure[others]
    return pressure


def relative_error(network, exact, found):
    """In the energy norm. A bore with a rate takes the pressure that passes that rate."""
    (matrix, _, rates), pressure = network, exact.copy()
    pressure[: found.size] = np.nan_to_num(found).ravel()
    for bore in np.flatnonzero(rates):
        pressure[bore] = (rates[bore] + matrix[bore] @ pressure) / matrix[bore].sum()
    i, j = matrix.nonzero()
    error, size = (matrix[i, j] @ (x[i] - x[j]) ** 2 for x in (pressure - exact, exact))
    return np.sqrt(error / size) if error else 0.0


def check(seed, fields):
    """Yield the method, whether it converged, its error over the tolerance, and the contrast."""
    case = random_case(rng := np.random.default_rng(seed))
    x64 = bool(seed % 2)
    for _ in range(fields):
        k = random_field(rng, case.problem.grid.shape).astype("float32").astype(float)
        tolerance, network = rng.choice(TOLERANCES[: 4 + x64]), conductances(case, k)
        exact, links = eliminate(*network), network[0][network[0] > 0]
        with warnings.catch_warnings(record=True) as warned, jax.enable_x64(x64):
            warnings.simplefilter("always", pcdl.PcdlWarning)
            solution = pcdl.solve(case.problem, k, tolerance=float(tolerance))
            found = {f"solve, float{64 if x64 else 32}": (solution["pressure"], solution.converged)}
            if seed % 5 == 4:
                warned.clear()
                try:
                    found["simulate"] = (
                        solve_reference(case.problem, k[None], 1, float(tolerance))["pressure"][0],
                        not warned,
                    )
                except pcdl.PcdlError:
                    found["simulate"] = k, False
        for method, (pressure, converged) in found.items():
            error = relative_error(network, exact, np.asarray(pressure, float))
            yield method, bool(converged), error / tolerance, links.max() / links.min()


if __name__ == "__main__":
    grids, fields = map(int, sys.argv[1:3])
    counts, worst = Counter(), 0.0
    for seed in range(first := int(sys.argv[3]) if sys.argv[3:] else 0, first + grids):
        for method, converged, ratio, _ in check(seed, fields):
            counts[
                method, "not converged" if not converged else "wrong" if ratio > 2 else "right"
            ] += 1
            worst = max(worst, converged * ratio)
            if converged and ratio > 1:
                print(f"seed {seed}, {method}: the error is {ratio:.3g} tolerances")
    print(*sorted(counts.items()), f"worst converged error: {worst:.2g} tolerances", sep="\n")
