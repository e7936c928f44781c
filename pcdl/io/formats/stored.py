"""An array that a file declares but that is not loaded yet, and the guards around loading it."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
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
    load: Callable[[], Any]  # gives something that NumPy's indexing works on
    streams: bool = False  # whether `load` leaves the values on disk until they are indexed
    axes: str | None = None  # where the format settles them
    is_picture: bool = False  # shades, which mean nothing until they are given values of K
    block: tuple[int, ...] | None = None  # layers, rows and columns, where the format gives them
    marker: str = ""  # what marks the cells with no data; `load` then gives a masked array
    unapplied: tuple[str, ...] = ()  # what changes the flow besides these values
    describe: Callable[[], Facts] = Facts  # the rest, which may take another pass over the file

    @classmethod
    def of(cls, array: np.ndarray, axes: str | None = None) -> Self:
        return cls(array.shape, array.dtype, lambda: array, axes=axes)

    @classmethod
    def of_block(cls, cells: Float[np.ndarray, "z y x"]) -> Self:
        """The layers of a three-dimensional grid; or, if it is one cell thick, its section."""
        planes = cells if plane_of(cells.shape) == "xy" else cells.reshape(1, len(cells), -1)
        return replace(cls.of(planes, axes="nhw"), block=cells.shape)

    @property
    def is_numeric(self) -> bool:
        return self.dtype.kind in "biuf"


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
    except PcdlError:
        raise
    except MemoryError as error:
        raise PcdlError(f"cannot read {path}: it does not fit in the memory available") from error
    except (FileNotFoundError, PermissionError, NotADirectoryError) as error:
        raise PcdlError(f"cannot read {path}: {error.strerror}") from error
    except Exception as error:
        raise PcdlError(
            f"cannot read {path}: it is damaged, cut short or not what its suffix says ({error})"
        ) from error


def check_readable(path: Path) -> None:
    with reporting_read_errors(path):
        size = path.stat().st_size
    if not path.is_file():
        raise PcdlError(f"cannot read {path}: it is a folder or a device, not a file")
    if not size:
        raise PcdlError(f"cannot read {path}: it is empty")


def pick_column(count: int, names: Sequence[str], column: int | str, origin: object) -> int:
    """The index of the column that --column asks for."""
    if isinstance(column, int) and column < count:
        return column
    for spell in (str, str.casefold):
        matches = [i for i, name in enumerate(names) if spell(name) == spell(str(column))]
        if len(matches) == 1 and isinstance(column, str):
            return matches[0]
    named = f" or one of {', '.join(map(repr, names))}" if names else ""
    raise PcdlError(
        f"{origin} has no single column {column!r}: --column takes 0 to {count - 1}{named}"
    )
