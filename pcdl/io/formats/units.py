"""Tell whether a unit in a table differs from a model's."""

import re

from pcdl.io.formats.coordinates import METRES, symbol

TIMES = {
    "s": "s|secs?|seconds?",
    "min": "mins?|minutes?",
    "h": "h|hrs?|hours?",
    "d": "d|days?",
    "month": "months?",
    "y": "a|y|yrs?|years?",
}
FLOWS = {"cfs": "ft3/s", "cfd": "ft3/d", "cumecs": "m3/s", "cms": "m3/s", "lps": "l/s"}
OTHERS = ("pa", "kpa", "bar", "psi", "gpm", "gpd", "mgd", "mld")


def of_time(name: str) -> str:
    """Return the unit that ends a name such as `time (h)` or `time_days`, or ""."""
    rest = re.sub(r"^t(ime)?|[\W_]", "", name.casefold())
    return rest if _standard(rest) in TIMES else ""


def of_flow(length: str, time: str) -> str:
    return f"{length}³/{_standard(time)}" if length and _standard(time) in TIMES else ""


def differ(given: str, own: str) -> bool:
    """Return whether both units are known, and are not the same."""
    if not (given and own):
        return False
    first, second = _standard(given), _standard(own)
    known = (*METRES, *TIMES, *OTHERS)
    return first != second and all("/" in x or x in known for x in (first, second))


def _standard(unit: str) -> str:
    """Spell a unit one way. A length loses its datum, as in `m asl`."""
    unit = symbol(unit).replace("³", "3").replace("^", "").replace(" per ", "/")
    unit = re.sub(r"[ .·]?([a-z]+)(-1|⁻¹)$", r"/\1", unit)
    unit = re.sub(r"^(m|ft) ?(a\.?[shom]\W*[a-z].*|above.*|n[agn].*|msl)$", r"\1", unit)
    unit = unit.replace(" ", "")
    for short, spellings in TIMES.items():
        unit = re.sub(rf"(^|/)({spellings})$", rf"\g<1>{short}", unit)
    return FLOWS.get(unit, unit)
