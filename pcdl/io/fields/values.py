"""Convert a file's numbers to K: apply facies codes and logarithms, and refuse unlikely values."""

import numpy as np
from jaxtyping import Float, Int

from pcdl.arrays.checks import describe
from pcdl.errors import PcdlError
from pcdl.io.formats.options import ReadOptions
from pcdl.io.formats.stored import Stored

Fields = Float[np.ndarray, "n *point"]
Codes = Float[np.ndarray, " code"]

FEW_CODES = 16
USUAL_MARKS = (-99, -999, -999.25, -999.99, -9999, -99999, -32767, -32768)
HUGE = 1e29  # programs write 1e30, 1e33 or a type's limit for no value


def check_type(stored: Stored, options: ReadOptions, origin: str) -> None:
    stored.check_numeric(origin)
    if (stored.is_picture or stored.dtype == bool) and not options.values:
        what, lowest = ("an image", "black") if stored.is_picture else ("a boolean mask", "False")
        raise PcdlError(
            f"{origin} is {what}: give a K for each of its shades, {lowest} first, as --values=A,B"
        )


def facies_codes(found: Codes, count: int, origin: str) -> Codes:
    """Return the facies code for each of `count` values. Some may be absent from the file."""
    if len(found) == count and np.isfinite(found).all():
        return found
    if count == 2 and len(found) == 1 and found[0] in (1, 255, 65535):  # all white
        return np.array([0, found[0]])
    fitting = [c for c in (np.arange(count), np.arange(count) + 1) if np.isin(found, c).all()]
    if len(fitting) == 1:
        return fitting[0]
    raise PcdlError(
        f"--values needs {count} distinct values, but {origin} has {len(found)} "
        f"({listing(found)}): give a K for each, or threshold it first"
    )


def converted(stored: Fields, options: ReadOptions, codes: Codes | None) -> Fields:
    if codes is not None:  # NaN sorts last
        return np.append(options.values or (), np.nan)[np.searchsorted(codes, stored)]
    if options.log:
        return np.exp(stored) if options.log == "e" else 10.0**stored
    return stored


def check_plausible(
    fields: Fields, is_used: np.ndarray, stored: Stored, origin: str, numbers: Int[np.ndarray, " n"]
) -> None:
    """Refuse values of K that look like marks of no data or like facies codes."""
    low = float(fields.min(where=is_used, initial=np.inf))
    high = float(fields.max(where=is_used, initial=-np.inf))
    mark = high if np.inf > high > HUGE > low * 1e12 else low
    if np.isnan(mark) or mark in USUAL_MARKS or (np.inf > abs(mark) > HUGE > low * 1e12):
        where = describe(fields, np.isclose(fields, mark, equal_nan=True), numbers)
        raise PcdlError(
            f"{origin}: K must be positive and finite, but one value is {where}. If that marks "
            f"cells with no data, give --nodata={mark:g}"
        )
    is_numbered = stored.dtype.kind in "iu" and low == 1 < high <= FEW_CODES < fields.size
    if not (low == 0 or is_numbered):
        return
    codes = np.unique(fields[is_used])
    if is_numbered and len(codes) == high:
        raise PcdlError(
            f"{origin} holds only {listing(codes)}, which look like facies codes: give a K for "
            f"each with --values. If they are K, give --values={listing(codes, ',')}"
        )
    if low == 0 and 1 < len(codes) <= min(FEW_CODES, fields.size / 2) and not np.any(codes % 1):
        raise PcdlError(
            f"{origin}: K must be positive, but is {describe(fields, fields == 0, numbers)}. If it "
            f"is a map of the {len(codes)} facies codes {listing(codes)}, give a K for each, as "
            f"--values={','.join('ABCDEFGHIJKLMNOP'[: len(codes)])}; if 0 marks inactive cells, "
            "give --nodata=0"
        )


def listing(codes: Codes, separator: str = ", ") -> str:
    return separator.join(f"{code:g}" for code in codes[:FEW_CODES])
