"""Define the options for reading files. Imports here are light, so `--help` stays quick."""

import math
import os
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

from pcdl.errors import PcdlError


def option(explanation: str, default: Any = None) -> Any:
    return field(default=default, metadata={"help": explanation})


@dataclass(frozen=True)
class ReadOptions:
    """Holds the options for reading a file of fields. Each may also be given as its flag's text."""

    key: str | None = option("The array, sheet or keyword to read, if the file has several.")
    shape: tuple[int, ...] | None = option(
        "ROWS,COLUMNS or LAYERS,ROWS,COLUMNS, if the file does not give its dimensions."
    )
    layer: int | None = option(
        "Read only this layer or field, counted from 0. For 3D fields, read this layer of each."
    )
    column: int | str | None = option(
        "The table column (by header name, or counted from 0) or the array channel to read."
    )
    log: str | None = option("The base, e or 10, if the file holds logarithms of K.")
    values: tuple[float, ...] | None = option(
        "LOW,HIGH[,...]: K for each shade or code of an image, mask or facies map, lowest first."
    )
    axes: str | None = option(
        "The order of the file's axes, such as nhw, hwn, nchw, ndhw or wh: n counts fields, "
        "c channels, d layers, h rows and w columns."
    )
    decimal: str | None = option("point or comma: the decimal mark, if a table leaves it unclear.")
    max_bytes: int = option("The most bytes of values that one read may load.", 4 * 2**30)
    include_root: str | None = option("Another folder from which a deck or model may read files.")
    nodata: str | None = option(
        "The value that marks inactive cells. With nan, empty and unlisted cells are inactive too."
    )
    simplify: bool = option(
        "Go on even if part of the file must be left out, and list that part in the output.", False
    )

    @classmethod
    def parse(cls, options: dict[str, Any]) -> "ReadOptions":
        for name in options:
            if name not in PARSERS:
                raise PcdlError(f"read has no option {name}; it has {', '.join(PARSERS)}")
        return cls(**options)

    def __post_init__(self) -> None:
        for name, (parse, expected) in PARSERS.items():
            value = getattr(self, name)
            if value is None and name != "max_bytes":
                continue
            try:
                object.__setattr__(self, name, parse(value))
            except (TypeError, ValueError, OverflowError):
                raise PcdlError(f"--{name} must be {expected}, not {value!r}") from None
        if self.log and self.values:
            raise PcdlError("--values gives K itself, so it cannot be combined with --log")


def require(value: Any, valid: bool) -> Any:
    if not valid:
        raise ValueError(value)
    return value


def split(value: Any) -> list[Any]:
    return value.strip("()[] ").replace("x", ",").split(",") if isinstance(value, str) else [*value]


def parse_count(value: Any, minimum: int = 0) -> int:
    number = float(value)
    return require(int(number), number.is_integer() and number >= minimum)


def parse_shape(value: Any) -> tuple[int, ...]:
    shape = tuple(parse_count(size, minimum=1) for size in split(value))
    return require(shape, len(shape) in (2, 3))


def parse_column(value: Any) -> int | str:
    is_index = isinstance(value, Real) or str.lstrip(value, "-").isdecimal()
    return parse_count(value) if is_index else value


def parse_values(value: Any) -> tuple[float, ...]:
    values = tuple(map(float, split(value)))
    return require(values, len(values) >= 2 and all(0 < k < math.inf for k in values))


def parse_axes(value: Any) -> str:
    axes = str(value).lower()
    return require(axes, set("hw") <= set(axes) <= set("ncdhw") and len(set(axes)) == len(axes))


def parse_decimal(value: Any) -> str:
    mark = {".": "point", ",": "comma"}.get(value, value)
    return require(mark, mark in ("point", "comma"))


PARSERS: dict[str, tuple[Any, str]] = {
    "key": (str, "a name"),
    "shape": (parse_shape, "ROWS,COLUMNS or LAYERS,ROWS,COLUMNS in positive whole numbers"),
    "layer": (parse_count, "a whole number, counted from 0"),
    "column": (parse_column, "a header name, or a whole number counted from 0"),
    "log": (lambda base: require(str(base), str(base) in ("e", "10")), "e or 10"),
    "values": (parse_values, "two or more positive numbers, LOW,HIGH"),
    "axes": (parse_axes, "an order of h, w and optionally n, c and d, such as nhw or ndhw"),
    "decimal": (parse_decimal, "point or comma"),
    "max_bytes": (lambda limit: parse_count(limit, minimum=1), "a positive number of bytes"),
    "include_root": (os.fspath, "a folder"),
    # As text, because NaN neither equals itself nor has a place in JSON.
    "nodata": (lambda mark: str(float(mark)).removesuffix(".0"), "a number, or nan"),
    "simplify": (lambda switch: require(bool(switch), switch in (True, False)), "True or False"),
}
