"""Split a text file or an Excel sheet into cells through pandas. Rows keep their line numbers."""

import io
import re
import zipfile
from pathlib import Path

import pandas as pd

from pcdl.errors import PcdlError
from pcdl.io.formats import text
from pcdl.io.formats.names import find
from pcdl.io.formats.options import ReadOptions
from pcdl.io.formats.stored import check_size

SPACES = r"\s+"
COMMENT = r"\s*(?:#(?!N/A|[A-Z/0]+[!?]|[,;\t])|%|//|!|--\s)\s*"  # but not #DIV/0!
BLANK = r"\s*|[-=+|,;:\s]*(?:---|===)[-=+|,;:\s]*|sep=.|```\w*"
REMARK = r"(?<=\d) +(?:#|!|//)(?: .*|[a-z].*)$"
# Read as tables, these would lose what their headers say.
OTHER_FORMATS = {
    r"^(ncols\s+\d|north:\s*[-\d]|DSAA$)": "it is a raster, so rename it to .asc",
    r"^(INTERNAL|EXTERNAL|CONSTANT|OPEN/CLOSE)\b|^[ \d.Ee+-]+\((FREE|\d*[FEGI][\d.]+)\)": (
        "a MODFLOW array's control record, with its multiplier or FACTOR, is not applied. Give the "
        "model's mfsim.nam, or save the multiplied values alone"
    ),
    r"^(PERM[XYZ]|ACTNUM)\n[^/a-z]*/$": "it is in Eclipse's format, so rename it to .inc",
    r"\A.*\n+[1-9]( .*)?\n+([a-z][^,;\t\n]*\n+)+[-.\d]": "if it is GSLIB, rename it to .gslib",
    r"^[-+.,\d eE]*\d\*[-+.,\d eE*]+$": "Fortran's repeats are not read, so write each value out",
    r"^# type: .*matrix": "it is Octave's text format, so write it with `save -v7`",
    r"^\W*(no.?data|factor|multiplier|cell.?size)\w*[ \t:=,;]+[-+.]?\d": (
        "a title sets nothing. Remove this line, and give --nodata or --size, or scale the values"
    ),
}


def read_text(path: Path, options: ReadOptions) -> tuple[pd.DataFrame, pd.Index, str]:
    """Return the cells of a text file, the numbers of its comment lines, and its separator."""
    content = "\n".join(line.strip(" ") for line in text.read_lines(path, options.max_bytes))
    for pattern, advice in OTHER_FORMATS.items():
        found = re.search(pattern, content[:2000], re.IGNORECASE | re.MULTILINE)
        if found:
            line = content.count("\n", 0, found.start()) + 1
            raise PcdlError(f"{path}, line {line}: {advice}")
    content = re.sub(r'(?m)(?<![^,;\t\n])"[^"]*"', lambda cell: cell[0].replace("\n", " "), content)
    lines = pd.Series(["", *content.split("\n")])  # so that they count from 1
    lines = lines[~lines.str.fullmatch(BLANK)]
    is_comment = lines.str.match(COMMENT)
    separator = find_separator(lines[~is_comment], path, options.decimal)
    lines[is_comment] = lines[is_comment].str.replace(f'^{COMMENT}|"', "", regex=True)
    lines = lines[lines != ""].str.replace(REMARK, "", regex=True)
    if separator == SPACES:  # a unit stays with its name, and a comma may follow a number
        lines = lines.str.replace(r" +(?=[(\[][^\W\d])|,(?=\s|$)", "", regex=True)
    width = lines.str.count(re.escape(separator) if separator == "|" else separator).max() + 1
    check_size((len(lines), width), path, options.max_bytes)
    cells = pd.read_csv(
        io.StringIO("\n".join(lines)),
        sep=separator,
        names=range(width),
        dtype=object,
        na_filter=False,
        skip_blank_lines=False,
        skipinitialspace=True,
    )
    return cells.set_axis(lines.index), is_comment.index[is_comment], separator


def find_separator(lines: pd.Series, path: Path, decimal: str | None) -> str:
    """Return the separator of the last lines that hold digits."""
    sample = lines.tail(60).str.replace(r'"[^"]*"', "0.0", regex=True)
    sample = sample[sample.str.contains(r"\d")]
    if sample.empty:
        raise PcdlError(f"{path} holds no rows of numbers")
    is_plain = ~sample.str.contains(r"[^\W\deE]")  # a line with words may be a title
    sample = sample[is_plain] if is_plain.iloc[-1] else sample.tail((len(sample) + 1) // 2)
    has_spaces = sample.str.contains(r"\.\d+ +[-\d]").any()  # between numbers, among any tabs
    for separator in ";|" if has_spaces else ";|\t":
        if sample.str.contains(separator, regex=False).mean() > 0.5:
            return separator
    with_comma = lines[lines.str.contains(",")]
    is_named = with_comma.str.fullmatch(r"[^\W\d][^,]*,[^\W\d][^,]*").any()
    if len(with_comma) and sample.str.fullmatch(r"[-+]?\d+(,\d+([eE][-+]?\d+)?)?").all():
        if decimal is None and not is_named and sample.str.contains(",").any():
            raise PcdlError(
                f"{path}: {with_comma.iloc[-1]!r} may be one number or two. Give --decimal=comma "
                "for one, or --decimal=point for two"
            )
        return SPACES if decimal == "comma" else ","

    def count_digits(separator: str) -> int:
        words = sample.str.split(separator).explode().str.strip(", ")
        return words[words.str.replace(",", ".").map(text.is_number)].str.count(r"\d").sum()

    return max((",", SPACES), key=count_digits) if sample.str.contains(",").any() else SPACES


def read_sheet(path: Path, options: ReadOptions) -> tuple[pd.DataFrame, str]:
    """Return the sheet that --key names, or the only one with numbers, and its name."""
    with zipfile.ZipFile(path) as archive:  # calamine fills the whole rectangle around the cells
        check_size((sum(m.file_size for m in archive.infolist()),), path, options.max_bytes)
        for member in archive.namelist():
            found = re.findall(rb'<c r="([A-Z]+)(\d+)"[^>/]*>', archive.read(member))
            rows = max((int(row) for _, row in found), default=0)
            columns = max((int(letters, 36) for letters, _ in found), default=0)  # or fewer
            check_size((rows, columns), path, options.max_bytes)
    sheets = pd.read_excel(path, None, header=None, dtype=str, na_filter=False, engine="calamine")
    chosen = find(sheets, options.key) if options.key else None
    names = [chosen] if chosen else [n for n, x in sheets.items() if count_numbers(x) > 1]
    if not names:
        raise PcdlError(f"{path} holds no numbers. If they are formulas, save it again in Excel")
    if len(names) > 1:
        raise PcdlError(f"{path} has several sheets: choose one with --key from {', '.join(names)}")
    return sheets[names[0]].rename(index=lambda row: row + 1), names[0]


def count_numbers(cells: pd.DataFrame) -> int:
    return sum(text.is_number(cell.replace(",", ".")) for cell in cells.tail(200).to_numpy().flat)
