"""Provide a run's training, validation and test inputs, which never overlap."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict

from pcdl.app import batches, records
from pcdl.arrays.checks import as_inputs, shapes_in
from pcdl.arrays.resample import resample
from pcdl.arrays.stacks import (
    LONE_K,
    Inputs,
    Stacks,
    concatenated,
    count,
    format_shape,
    masked,
    take,
    wrap,
)
from pcdl.errors import PcdlError
from pcdl.grid.grid import Grid
from pcdl.io import files
from pcdl.io.fields.contents import Contents
from pcdl.io.fields.stack import FieldStack
from pcdl.io.formats.options import ReadOptions
from pcdl.io.pairs import read_pairs, read_several
from pcdl.priors.prior import Prior, generator
from pcdl.problems.system import System

Pairs = tuple[Inputs, Stacks]

TEST_FRACTION = 1 / 16  # of the stored inputs, at most
COMPARED = 2**26  # the most stored values that are searched for test inputs
TEST_SEED = 0  # the same test inputs for every seed
EXAMPLES = 256  # of several inputs, from which their scales are measured


def read_solved(path: str | Path, options: ReadOptions, problem: System) -> tuple[Pairs, list[str]]:
    """Read inputs and as many outputs as the file holds, and list what `simplify` left out."""
    grid, expected = problem.physical_grid, problem.coordinates.get("times")
    left_out: list[str] = []

    def check(stack: FieldStack) -> None:
        nonlocal left_out
        left_out = records.check_domain(stack, grid)

    if expected is None and LONE_K in problem.input_shapes:
        k, solutions = read_pairs(path, options, list(problem.output_shapes), grid, check)
        return (wrap(k), solutions), left_out
    arrays = Contents.of(path, options).arrays
    wanted = {name: shape for name, shape in problem.output_shapes.items() if name in arrays}
    if expected is not None and "times" in arrays:
        times = read_several(path, options, {"times": ()})["times"]
        if len(times) != len(expected) or not np.allclose(times, expected, 1e-5, 0):
            raise PcdlError(f"{path} holds other times than the model's: solve for those")
    inputs, left_out = open_inputs(path, options, problem)
    solutions = read_several(path, options, wanted or problem.output_shapes)
    return (take(inputs, slice(None)), solutions), left_out


def open_inputs(path: Any, options: ReadOptions, problem: System) -> tuple[Inputs, list[str]]:
    """Open a file of the problem's inputs, and list what `simplify` leaves out of it.

    A stack of K is read only as it is indexed, and the list may grow as it is.
    """
    grid, shapes = problem.physical_grid, problem.input_shapes
    if LONE_K not in shapes:
        left_out = records.check_several(path, options, shapes, grid)
        return read_several(path, options, shapes), left_out
    stack = files.open_inputs(path, options, grid)
    return wrap(stack), records.check_domain(stack, grid)


class InputSplits:
    """A run's inputs: draws from `prior(split)`, or `stored` ones with the last held out.

    `stored` holds arrays, or a file that reads only what is asked for.
    """

    def __init__(
        self, config: ConfigDict, grid: Grid, prior: Callable[[str], Prior], stored: Inputs | None
    ) -> None:
        self.grid, self.prior, self.stored = grid, prior, stored
        self.origin = config.inputs.file or "the array of inputs"
        self.resample = config.inputs.resample
        self.seed, self.aquifer = config.seed, config.physics.aquifer
        self.batch_size = config.training.batch_size
        self.symmetry = batches.symmetry_of(config, grid)
        self.training_count = config.inputs.count  # 0 is fresh draws, or all that are stored
        self.validation_count = config.uncertainty.validation_count
        self.validation_share = config.uncertainty.validation_share
        self.test_count = 0 if config.evaluation.file else config.evaluation.count
        self.check_stored(stored or {})

    def check_stored(self, inputs: Inputs) -> None:
        if LONE_K in inputs and not self.resample:
            self.check_shape(inputs[LONE_K].shape, self.origin, ", or inputs.resample=True")

    @functools.cached_property
    def batches(self) -> Callable[[int], Inputs]:
        """The function that returns each step's training batch."""
        if self.stored is None and not self.training_count:
            return batches.fresh(
                functools.partial(self._draw, self.prior("train")), self.batch_size, self.seed
            )
        read: Callable[[np.ndarray], Inputs]
        if self.stored is None:
            total = self.training_count
            read = functools.partial(take, self.take("train", total))
        else:
            total, read = len(self._splits["train"]), self._read
        indices = batches.shuffled(total, self.batch_size, self.seed)
        symmetry = "none" if total == 1 else self.symmetry
        fill = batches.filler(self.grid.active)
        return lambda step: batches.augmented(fill(read(indices(step))), symmetry, self.seed, step)

    def examples(self) -> Inputs:
        """Return the inputs from which scales are measured."""
        first = self.batches(0)
        return first if LONE_K in first else self.take("train", EXAMPLES)

    def labelled_batches(self, pairs: Pairs) -> Callable[[int], Pairs]:
        indices = batches.shuffled(count(pairs[0]), self.batch_size, self.seed)
        return lambda step: jax.tree.map(lambda stack: stack[indices(step)], pairs)

    def validation(self) -> Inputs:
        """Draw validation inputs one by one, since a Latin hypercube's are not exchangeable."""
        if self.stored is not None:
            return self.take("validation", self.validation_count)
        prior, rng = self.prior("validation"), generator(self.seed, "validation")
        drawn = (self._draw(prior, rng, 1) for _ in range(self.validation_count))
        return concatenated(drawn, self.validation_count)

    def count_seen(self, inputs: Inputs) -> int:
        """Count the `inputs` that are among the stored inputs that train or calibrate."""
        if self.stored is None or count(self.stored) * self.grid.x.size > COMPARED:
            return 0
        used = np.arange(self._splits["validation"].stop)
        parts = np.array_split(used, len(used) // 256 + 1)
        seen = {x for part in parts for x in _digests(self._read(part), self.grid)}
        return sum(digest in seen for digest in _digests(inputs, self.grid))

    def test(self) -> Inputs:
        """Return the test inputs, or the one input of a single solve."""
        if self.training_count == 1:
            return self.take("train", 1)
        return self.take("test", self.test_count)

    def take(self, split: str, size: int) -> Inputs:
        if self.stored is not None:
            return self._read(np.array(self._splits[split][:size]))
        seed = TEST_SEED if split == "test" else self.seed
        return self._draw(self.prior(split), generator(seed, split), size)

    def draw_test(self, prior: Prior, size: int) -> Inputs:
        return wrap(prior.draw(generator(TEST_SEED, "test"), size))

    def check_shape(self, shape: tuple[int, ...], origin: str, advice: str = "") -> None:
        if shape[1:] != self.grid.shape:
            layers = f"grid.layers={shape[1]}, " if len(shape) > 3 else ""
            raise PcdlError(
                f"{origin} holds {format_shape(shape[1:])} fields, but the grid is "
                f"{format_shape(self.grid.shape)}: set {layers}grid.rows={shape[-2]} and "
                f"grid.columns={shape[-1]}{advice}"
            )

    def _draw(self, prior: Prior, rng: np.random.Generator, size: int) -> Inputs:
        drawn: Any = prior.draw(rng, size)
        try:
            if self.aquifer:  # whose inputs may also run over periods and entries
                return self.aquifer.problem.checked(drawn)[0]
            drawn, _ = as_inputs(drawn, shapes_in(drawn, self.grid.shape), active=self.grid.active)
        except PcdlError as error:
            advice = (
                "A prior returns one positive field, or a dict of fields and scalars of any sign"
            )
            raise PcdlError(f"the prior: {error}. {advice}") from None
        if LONE_K in drawn:
            self.check_shape(drawn[LONE_K].shape, "the prior")
        return drawn

    def _read(self, indices: np.ndarray) -> Inputs:
        inputs = take(self.stored or {}, indices)
        if LONE_K in inputs:
            return wrap(resample(inputs[LONE_K], self.grid.shape, self.grid.centring))
        return inputs

    @functools.cached_property
    def _splits(self) -> dict[str, range]:
        total = count(self.stored or {})
        validation = min(self.validation_count, max(2, int(total * self.validation_share)))
        test = min(self.test_count, max(2, int(total * TEST_FRACTION)))
        if self.training_count == 1:  # one problem to solve, which is its own test
            test = 0
        train = total - validation - test
        if train < max(1, self.training_count):
            raise PcdlError(
                f"{self.origin} holds {total} fields, too few to train on after holding out "
                f"{validation} to validate and {test} to test: give more, or lower inputs.count "
                "or uncertainty.validation_count"
            )
        return {
            "train": range(self.training_count or train),
            "validation": range(train, train + validation),
            "test": range(train + validation, total),
        }


def _digests(inputs: Inputs, grid: Grid) -> list[int]:
    entries = jax.tree.leaves(masked(inputs, grid.active, 0))
    table = np.hstack([np.reshape(x, (len(x), -1)) for x in entries]).astype(np.float32)
    return [hash(row.tobytes()) for row in table]
