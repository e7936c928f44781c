"""Turning a text file, gzipped or not and in any common encoding, into lines and numbers."""

import codecs
import gzip
import io
import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float

from pcdl.errors import PcdlError
from pcdl.io.formats.stored import check_size

BYTE_COST, LINE_COST = 16, 300  # about the bytes of memory that each takes while it is parsed
MARKED_ENCODINGS = {  # UTF-32 first: its little-endian mark begins with that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Fortran writes exponents with D. Python would read 1_0 as 10, so the underscore is spoilt.
SPELLINGS = str.maketrans("dD\N{MINUS SIGN}_", "ee-?")


def read_lines(path: Path, max_bytes: int) -> list[str]:
    with open_bytes(path) as file:
        cost = 0
        while piece := file.read(2**20):  # measured first, as gzip's own record of it can lie
            cost += BYTE_COST * len(piece) + LINE_COST * piece.count(b"\n")
            check_size((cost,), path, max_bytes, item_bytes=1)
        file.seek(0)
        text = decode(file.read())
    if "\0" in text:
        raise PcdlError(f"cannot read {path}: it is not text, or it is damaged")
    return split_lines(text)


def read_start(path: Path) -> list[str]:
    """Enough lines to tell the format by."""
    with open_bytes(path) as file:
        return split_lines(decode(file.read(2**16)))


def open_bytes(path: Path) -> io.BufferedIOBase:
    with path.open("rb") as file:
        gzipped = file.read(2) == b"\x1f\x8b"
    return gzip.open(path) if gzipped else path.open("rb")


def decode(raw: bytes) -> str:
    for mark, encoding in MARKED_ENCODINGS.items():
        if raw.startswith(mark):
            return raw.decode(encoding, "replace")
    if 0 in raw[:2]:
        return raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le", "replace")
    try:
        return raw.decode()
    except UnicodeDecodeError:
        # Digits are the same in every code page; only titles and names can come out wrong.
        return raw.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace")


def split_lines(text: str) -> list[str]:
    text = text.replace("\N{ZERO WIDTH NO-BREAK SPACE}", "").rstrip("\x1a")  # DOS's end of file
    return re.split(r"\r*\n|\r", text) if "\r" in text else text.split("\n")


def is_number(word: str) -> bool:
    try:
        float(word.translate(SPELLINGS))
    except ValueError:
        return False
    return True


def to_numbers(words: Sequence[str], locate: Callable[[int], str]) -> Float[np.ndarray, " word"]:
    """`locate` names the place of a word, given its index, if that word is not a number."""
    try:
        spelt = "\n".join(words).translate(SPELLINGS).split("\n")
        return np.fromiter(map(float, spelt), float, len(words))
    except ValueError:
        index = next(i for i, word in enumerate(words) if not is_number(word))
        fault = f"{words[index][:40]!r} is not a number" if words[index] else "a value is missing"
        raise PcdlError(f"{locate(index)}: {fault}") from None
