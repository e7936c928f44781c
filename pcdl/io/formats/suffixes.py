"""Choose a file's format by its suffix."""

from pathlib import Path

from pcdl.errors import PcdlError
from pcdl.io.formats.stored import check_readable, suffix_of

TABLES, DECKS = "tables.grid_table", "eclipse.reader"
CONTAINERS = ("npy", "hdf5", "matlab")  # which hold any arrays by name
SUFFIXES = {  # by the module that reads them
    "npy": ".npy .npz",
    "hdf5": ".h5 .hdf5 .hdf .nc .nc4",
    "matlab": ".mat",
    "raster": ".tif .tiff .png .asc .grd",
    TABLES: ".csv .tsv .txt .dat .prn .xyz .xlsx .xlsm",
    "gslib": ".gslib .sgems .geoeas .out",
    DECKS: ".data .grdecl .inc .prop",
}
UNSUPPORTED = {
    ".npf .dis": "a MODFLOW 6 package is read with its model: give the model's mfsim.nam to "
    "`simulate` or to pcdl.read_modflow",
    ".nam .lpf .upw .bcf .bas": "a MODFLOW 6 model is read from its mfsim.nam, by `simulate` or by "
    "pcdl.read_modflow. Convert a MODFLOW-2005 model with mf5to6 first",
    ".xls .xlsb .ods": "save this workbook as .xlsx or CSV",
    ".jpg .jpeg": "JPEG blurs the shades, so save the picture as PNG",
    ".egrid .init": "export Eclipse's binary output as GRDECL",
    ".zip .bz2 .xz .7z .zst": "unpack it first",
}


def format_of(path: Path) -> str:
    """Return the name of the module in `pcdl.io.formats` that reads this file."""
    check_readable(path)
    suffix = suffix_of(path)
    for name, suffixes in SUFFIXES.items():
        if suffix in suffixes.split():
            if name in CONTAINERS and path.suffix.lower() == ".gz":
                raise PcdlError(f"cannot read {path}: unpack it first, with gunzip")
            return name
    advice = next(
        (advice for suffixes, advice in UNSUPPORTED.items() if suffix in suffixes.split()),
        f"rename it to have its format's suffix, one of {' '.join(SUFFIXES.values())}",
    )
    raise PcdlError(f"cannot read {path}: {advice}")
