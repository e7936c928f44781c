"""Read a column of dates as people spell them, and refuse any that could mean two days."""

import re
from collections.abc import Callable, Sequence
from datetime import datetime

from pcdl.errors import PcdlError

YEAR_LAST = re.compile(r"(?<![\d:./-])(\d\d?)([-/. ]) ?(\d\d?)\2 ?(\d+)(?![\d:])")
DEFAULTS = datetime(2000, 1, 1), datetime(2004, 3, 3)  # a part that is left out shows as a change


def parse_dates(words: Sequence[str], place: Callable[[int], str]) -> list[datetime | None]:
    """Return the date of each word, or None for an empty one. `place` names a word's line."""
    from dateutil import parser

    day_first = _is_day_first(words, place)
    found: dict[str, datetime | None] = {"": None}
    for row, word in enumerate(words):
        if word in found:
            continue
        swapped = day_first and bool(YEAR_LAST.search(word))
        try:
            first, second = (parser.parse(word, default=x, dayfirst=swapped) for x in DEFAULTS)
        except (ValueError, OverflowError):
            first, second = DEFAULTS
        if first != second or re.fullmatch(r"[\d.,]{1,7}|\d+[.,]\d+", word):
            raise PcdlError(f"{place(row)}: {word!r} is no whole date. Write it as 2021-03-11")
        found[word] = first
    return [found[word] for word in words]


def _is_day_first(words: Sequence[str], place: Callable[[int], str]) -> bool:
    """Settle the order of the day and the month, by the rows in which only one is possible."""
    orders: set[bool] = set()
    doubtful = None
    for row, word in enumerate(words):
        match = YEAR_LAST.search(word)
        if not match:
            continue
        first, mark, second, year = int(match[1]), match[2], int(match[3]), match[4]
        if len(year) != 4:
            raise PcdlError(f"{place(row)}: the year of {word!r} is ambiguous. Write it in full")
        if max(first, second) > 12:
            orders.add(first > 12)
        elif first != second and mark != "." and doubtful is None:  # points follow the day
            doubtful = row
        if len(orders) > 1:
            raise PcdlError(
                f"{place(row)}: the date {word!r} has its day and month in another order than "
                "those above it. Write them as 2021-03-11"
            )
    if doubtful is not None and not orders:
        raise PcdlError(
            f"{place(doubtful)}: the date {words[doubtful]!r} is ambiguous, since the day or the "
            "month may come first. Write it as 2021-03-11"
        )
    return False not in orders
