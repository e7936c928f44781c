"""From a resolved config to its training, validation and test inputs, which never overlap."""

import functools
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from pcdl.arrays import Stack, Stacks
from pcdl.assembly.problems import make_grid
from pcdl.data import batches
from pcdl.data.batches import Distribution
from pcdl.data.channels import Channels, ImageCrops
from pcdl.data.files import open_inputs, read_inputs, read_pairs
from pcdl.data.formats.options import ReadOptions
from pcdl.data.kle import KLE
from pcdl.data.random_fields import ThresholdedField, WarpedField
from pcdl.data.resample import on_grid
from pcdl.errors import PcdlError

Pairs = tuple[Stack, Stacks]

HELD_OUT = 16  # validation and test each take at most one in this many of a file's fields
TEST_SEED = 0  # the same test inputs for every seed


class Inputs:
    """Drawn from the distribution of `config.inputs`, or read from its file."""

    def __init__(self, config: ConfigDict) -> None:
        self.config, self.grid = config, make_grid(config)
        self.options = ReadOptions(**config.inputs.read)
        self._kle = functools.cache(self._make_kle)
        self._image = functools.cache(self._read_image)

    def distribution(self, split: str = "train", name: str = "") -> Distribution:
        """The config's own, or that `name`: kle<terms>, warped, channels or thresholded."""
        inputs, grid = self.config.inputs, self.grid
        if inputs.file and not name:
            raise PcdlError(
                f"this run's inputs came from {inputs.file}, so it has no distribution to draw from"
            )
        name = name or inputs.kind
        if name.startswith("kle"):
            return self._kle(int(name[3:] or inputs.terms))
        if name == "warped":
            return WarpedField(grid)
        if name == "thresholded":
            return ThresholdedField(grid, inputs.threshold_values)
        if inputs.image:
            return ImageCrops(self._image(), grid.shape, split, inputs.stride)  # type: ignore[arg-type]
        return Channels(grid, inputs.channel_values)

    def training_batches(self) -> Callable[[int], Stack]:
        config, seed = self.config, self.config.seed
        size, symmetry = config.training.batch_size, config.inputs.augment
        if not (config.inputs.file or config.inputs.count):
            return batches.fresh(self.distribution(), size, seed)
        count = len(self._file_splits["train"]) if config.inputs.file else config.inputs.count
        read = self._from_file if config.inputs.file else self.training_set(count).__getitem__
        indices = batches.shuffled(count, size, seed)
        if count == 1:
            symmetry = "none"  # one input is one problem to solve
        return lambda step: batches.augmented(read(indices(step)), symmetry, seed, step)

    def training_set(self, count: int) -> Stack:
        return self._take("train", count, self.config.seed)

    def validation(self) -> Stack:
        return self._take("validation", self.config.uncertainty.validation_count, self.config.seed)

    def test(self, name: str = "") -> Stack:
        """For a single solve, that is its one input."""
        count = self.config.evaluation.count
        if name:
            return self.distribution("test", name).draw(batches.generator(TEST_SEED, "test"), count)
        if self.config.inputs.count == 1:
            return self.training_set(1)
        return self._take("test", count, TEST_SEED)

    def pairs(self, path: str, fields: tuple[str, ...]) -> Pairs:
        k, solutions = read_pairs(path, self.options, fields)
        self._check_shape(k.shape, path, "")
        return k, solutions

    def _take(self, split: str, count: int, seed: int) -> Stack:
        if self.config.inputs.file:
            return self._from_file(np.array(self._file_splits[split][:count]))
        return self.distribution(split).draw(batches.generator(seed, split), count)

    def _from_file(self, indices: np.ndarray) -> Stack:
        return on_grid(self._file[indices], self.grid, interpolate=True)

    @functools.cached_property
    def _file(self) -> Any:
        inputs = self.config.inputs
        stack = open_inputs(inputs.file, self.options)
        if not inputs.resample:
            self._check_shape(stack.shape, inputs.file, ", or inputs.resample=True")
        return stack

    @functools.cached_property
    def _file_splits(self) -> dict[str, range]:
        """The file's last fields are held out."""
        config, total = self.config, len(self._file)
        most = max(2, total // HELD_OUT)
        validation = min(config.uncertainty.validation_count, most)
        has_test = config.evaluation.file or config.inputs.count == 1
        test = 0 if has_test else min(config.evaluation.count, most)
        train = total - validation - test
        if train < max(1, config.inputs.count):
            raise PcdlError(
                f"{config.inputs.file} holds {total} fields, too few to train on after holding out "
                f"{validation} to validate and {test} to test: give more, or lower inputs.count "
                "or uncertainty.validation_count"
            )
        return {
            "train": range(config.inputs.count or train),
            "validation": range(train, train + validation),
            "test": range(train + validation, total),
        }

    def _check_shape(self, shape: tuple[int, ...], path: str | Path, advice: str) -> None:
        if shape[1:] != self.grid.shape:
            raise PcdlError(
                f"{path} holds {shape[1]} x {shape[2]} fields, but the grid is {self.grid.rows} x "
                f"{self.grid.columns}: set grid.rows={shape[1]} and grid.columns={shape[2]}{advice}"
            )

    def _make_kle(self, terms: int) -> KLE:
        return KLE(self.grid, terms, self.config.inputs.length_scale, self.config.inputs.std)

    def _read_image(self) -> np.ndarray:
        inputs = self.config.inputs
        return read_inputs(inputs.image, replace(self.options, values=inputs.channel_values))[0]
