"""Turn a file, gzipped or not, into bytes, lines and numbers."""

import gzip
import json
import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float

from pcdl.errors import PcdlError
from pcdl.io.formats.stored import check_size

TEXT_COST = 16  # about the bytes of memory that one byte of text takes to parse
LATIN_1 = {0xDC00 + byte: byte for byte in range(128, 256)}  # for bytes that are not UTF-8
# Fortran writes exponents with D. Python would read 1_0 as 10, so the underscore is spoilt.
SPELLINGS = str.maketrans("dD\N{MINUS SIGN}\N{FULLWIDTH FULL STOP}_", "ee-.?")


def read_bytes(path: Path, max_bytes: int, item_bytes: int = 1) -> bytes:
    """Return a file's content, unless it is over `max_bytes` at `item_bytes` for each byte."""
    content = bytearray()
    with gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb") as file:
        for piece in iter(lambda: file.read(2**20), b""):
            content += piece
            check_size((len(content),), path, max_bytes, item_bytes)
    return bytes(content)


def read_lines(path: Path, max_bytes: int) -> list[str]:
    raw = read_bytes(path, max_bytes, TEXT_COST)
    text = raw.decode(json.detect_encoding(raw), "surrogateescape").translate(LATIN_1)
    if "\0" in text:
        raise PcdlError(f"cannot read {path}: it is not text, or it is damaged")
    return re.split(r"\r*\n|\r", text.replace("\ufeff", "").rstrip("\x1a"))  # DOS's end of file


def included(path: Path, name: str, root: str | Path | None, place: str, kind: str) -> Path:
    """Resolve the name of an included file, which must lie in the folder of `path` or in `root`."""
    found = (path.parent / name.replace("\\", "/")).resolve()
    if not any(found.is_relative_to(Path(f).resolve()) for f in (path.parent, root) if f):
        raise PcdlError(
            f"{place}: {name} is outside the {kind}'s folder, so it is not opened. To allow it, "
            "give --include_root=FOLDER with a folder that holds it"
        )
    return found


def is_number(word: str) -> bool:
    try:
        float(word.translate(SPELLINGS))
    except ValueError:
        return False
    return True


def to_numbers(words: Sequence[str], locate: Callable[[int], str]) -> Float[np.ndarray, " word"]:
    """Parse words as floats. An error cites `locate(index)`."""
    try:
        spelt = "\0".join(words).translate(SPELLINGS).split("\0")  # faster than word by word
        return np.array(spelt if len(words) else [], float)
    except ValueError:
        index = next(i for i, word in enumerate(words) if not is_number(word))
        raise PcdlError(f"{locate(index)}: {words[index][:40]!r} is not a number") from None
