"""Describe an array that a file declares but that is not loaded yet, and guard its loading."""

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
from jaxtyping import Float

from pcdl.errors import PcdlError
from pcdl.io.record import Facts, plane_of

FIELD_NAMES = "fields"  # under this name, a file of pairs lists the channels of its `output`


@dataclass(frozen=True)
class Stored:
    shape: tuple[int, ...]
    dtype: np.dtype
    load: Callable[[Any], np.ndarray]  # gives the stored numbers at a NumPy index
    marker: str = ""  # names what marks the cells with no data, if any may be marked
    marks: tuple[float, ...] = ()  # the stored numbers that mean no data
    valid: tuple[float, float] = (-np.inf, np.inf)  # so does any number outside this range
    scaling: tuple[float, float] = (1, 0)  # a factor and an offset
    axes: str | None = None  # where the format settles them
    block: tuple[int, ...] | None = None  # layers, rows and columns, where the format gives them
    is_picture: bool = False  # shades, which mean nothing until they are given values of K
    is_auxiliary: bool = False  # it places or masks another array
    dimensions: tuple[tuple[str, str], ...] = ()  # the name of each, and of its coordinates
    attributes: Mapping[str, str] = field(default_factory=dict)
    unapplied: tuple[str, ...] = ()  # what else changes the flow, and no record holds
    in_record: tuple[str, ...] = ()  # what else changes the flow, and only a record holds
    describe: Callable[[], Facts] = Facts  # the rest, which may take another pass over the file

    @classmethod
    def of(cls, array: np.ndarray, axes: str | None = None) -> Self:
        return cls(array.shape, array.dtype, array.__getitem__, axes=axes)

    @classmethod
    def of_block(cls, cells: Float[np.ndarray, "*n z y x"]) -> Self:
        """Wrap 3D grids as a stack of layers, or of vertical sections if one cell thick."""
        block = cells.shape[-3:]
        plane = block[1:] if plane_of(block) == "xy" else (block[0], block[1] * block[2])
        return replace(cls.of(cells.reshape(-1, *plane), axes="nhw"), block=block)

    @property
    def is_numeric(self) -> bool:
        return self.dtype.kind in "biuf"

    @property
    def is_grid(self) -> bool:
        """Whether it holds numbers along more than one axis."""
        return self.is_numeric and self.size > max(self.shape, default=1)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def check_numeric(self, origin: str) -> None:
        if not self.is_numeric:
            raise PcdlError(
                f"{origin} holds {self.dtype.name} values: save plain real numbers. A pickle, "
                "cell, table or sparse matrix is never loaded"
            )

    def read(self, index: Any = ...) -> np.ma.MaskedArray:
        """Return the scaled values at `index` as float64, masked where there are no data."""
        loaded = self.load(index)
        raw = np.asarray(loaded)
        with np.errstate(all="ignore"):
            is_marked = (raw < self.valid[0]) | (raw > self.valid[1])
            for mark in self.marks:
                if abs(mark) > 1e15:  # a type's limit, written with any number of digits
                    is_marked |= np.isclose(raw, np.float64(mark))
                else:
                    is_marked |= np.isnan(raw) if np.isnan(mark) else raw == mark
            values = raw.astype(float)
            values[is_marked] = np.nan
            if self.scaling != (1, 0):
                values = np.asarray(values * self.scaling[0] + self.scaling[1])
        return np.ma.array(values, mask=is_marked | np.ma.getmask(loaded))

    def marked_by(self, cause: str, *marks: float) -> Self:
        """Add a cause of cells with no data, and any numbers that mark them."""
        marker = f"{self.marker}, {cause}" if self.marker else cause
        return replace(self, marker=marker, marks=self.marks + marks)

    def facts(self, path: Path, axes: str | None) -> Facts:
        """Return the file's metadata, without sizes and wells if --axes transposes the cells."""
        with reporting_read_errors(path):
            facts = self.describe()
        if not self.is_transposed_by(axes):
            return facts
        wells = tuple(f"the well {name}, as --axes moves its cells" for name in facts.wells)
        return Facts(
            centring=facts.centring,
            units=facts.units,
            is_square=facts.is_square,
            left_out=facts.left_out + wells + self.in_record,
            wells_only=facts.wells_only + wells,
        )

    def is_transposed_by(self, axes: str | None) -> bool:
        """Return whether --axes puts the rows or columns elsewhere than the file does."""
        own = (self.axes or "hw")[::-1]
        return axes is not None and any(axes[::-1].find(a) != own.find(a) for a in "hw")


def check_size(shape: Sequence[int], origin: object, max_bytes: int, item_bytes: int = 8) -> None:
    """Refuse a declared size before anything of that size is allocated."""
    needed = math.prod(map(int, shape)) * item_bytes
    if needed > max_bytes:
        raise PcdlError(
            f"{origin} is too large: reading it would take {needed:,} bytes or more, over the "
            f"limit of {max_bytes:,}. If the file is sound, raise --max_bytes"
        )


@contextmanager
def reporting_read_errors(path: Path) -> Iterator[None]:
    """Name the file in any failure. Libraries raise nearly every kind of error on damaged bytes."""
    try:
        yield
    except (PcdlError, ImportError):
        raise
    except MemoryError as error:
        raise PcdlError(f"cannot read {path}: it does not fit in the memory available") from error
    except (FileNotFoundError, PermissionError, NotADirectoryError) as error:
        raise PcdlError(f"cannot read {path}: {error.strerror}") from error
    except Exception as error:
        raise PcdlError(
            f"cannot read {path}: it is damaged, cut short or not what its suffix says "
            f"({error.__cause__ or error})"
        ) from error


def check_readable(path: Path) -> None:
    with reporting_read_errors(path):
        size = path.stat().st_size
    if not path.is_file():
        raise PcdlError(f"cannot read {path}: it is a folder or a device, not a file")
    if not size:
        raise PcdlError(f"cannot read {path}: it is empty")


def suffix_of(path: Path) -> str:
    """Return the suffix that names a file's format, in lower case and without any .gz."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def pick_column(names: Sequence[str], column: int | str, origin: object) -> int:
    """Return the index of the column that --column gives by number, by name or by first word."""
    if isinstance(column, int) and column < len(names):
        return column
    word = re.escape(str(column))
    for pattern in (word, f"(?i){word}", rf"(?i){word}[\s(\[:,].*"):
        matches = [i for i, name in enumerate(names) if re.fullmatch(pattern, name)]
        if len(matches) == 1 and isinstance(column, str):
            return matches[0]
    choices = ", ".join([f"0 to {len(names) - 1}", *filter(None, names)])
    raise PcdlError(f"{origin} has no single column {column!r}: --column takes {choices}")
