"""Paths, open files, archives and frames as named grids of text."""

import gzip
import io
import os
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from jaxterm.data.frames import as_pandas
from jaxterm.data.reading import formats
from jaxterm.data.reading.account import Account, listed
from jaxterm.data.reading.delimited import split_text
from jaxterm.data.reading.formats import Sheets, count_unpacked, frame_grid
from jaxterm.data.reading.grid import Grid, require_size
from jaxterm.errors import InputError, printable

_START = rb"(?:\xef\xbb\xbf)?\s*"
# How each format begins, its name, and its reader if it has one.
_FORMATS = (
    (rb"\xd0\xcf\x11\xe0", "an Excel 97-2003 (.xls) or password-protected workbook", formats.xls),
    (rb"PAR1", "a Parquet file", formats.parquet),
    (rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00", "a Stata file", formats.stata),
    (rb"MATLAB 5", "a MATLAB file", formats.matlab),
    (_START + rb'(\[\s*)?\{\s*"', "JSON", formats.records),
    (rb"MATLAB 7", "a MATLAB 7.3 file, not one saved with -v7", None),
    (rb"%PDF", "a PDF document", None),
    (rb"\x89HDF|CDF[\x01\x02]", "a netCDF or HDF5 file", None),
    (rb"(?i)" + _START + rb"<(!doctype|html|\?xml|head|table)", "a web page or XML", None),
)
_TABLE_NAME = re.compile(r"(?i)(?!__MAC|.*~\$).*\.(csv|tsv|txt|dat|xls[xm]?|parquet|dta|mat|json)$")


@contextmanager
def naming_in_errors(source: object) -> Iterator[None]:
    """Put the source's name, if it has one, before any `InputError` from the block."""
    try:
        yield
    except InputError as error:
        name = name_of(source)
        raise InputError(printable(f"{name}: {error}" if name else str(error))) from None


def name_of(source: object) -> str:
    """The source's file name, or "" if it has none."""
    if isinstance(source, io.IOBase):
        source = getattr(source, "name", None)
    return os.fsdecode(source) if isinstance(source, str | os.PathLike) else ""


def load_grids(source: object, account: Account) -> dict[str, Grid]:
    """The grid of each sheet or archived file that could hold the yields, by name."""
    if (frame := as_pandas(source)) is not None:
        account.facts["Format"] = "a frame"
        attributes = getattr(source, "attrs", {})
        notes = [attributes.get(key) for key in ("long_name", "units")]
        return {"": frame_grid(frame, *notes)}
    content, wanted = _content(source), account.options.sheet
    with _naming_damage(account):
        sheets = _sheets(content, name_of(source), account)
        if wanted is not None and list(sheets) == [""]:
            raise InputError("This file has no sheets; leave out sheet= (--sheet).")
        # A workbook's sheet in an archive is "file/sheet", and either part selects it.
        names = [name for name in sheets if wanted is None or _is_called(name, wanted)]
        if wanted is not None and not names:
            raise InputError(f"There is no sheet {wanted!r}; choose among {listed(sheets, 20)}.")
        return {name: sheets[name]() for name in names}


def _is_called(name: str, wanted: str) -> bool:
    parts = (name, *name.rpartition("/")[::2])
    return wanted.strip().casefold() in (part.strip().casefold() for part in parts if part)


@contextmanager
def _naming_damage(account: Account) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # Each format's library has its own ways to fail.
        raise InputError(
            f"The file seems to be {account.facts.get('Format', 'an archive')}, but is damaged or "
            f"cut short ({str(error)[:200]}); download or save it again."
        ) from None


def _content(source: object) -> str | bytes:
    if hasattr(source, "read"):
        try:
            return _read_limited(source)
        except UnicodeError as error:
            raise InputError(f"The open file cannot be decoded ({error}); pass its path.") from None
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"Cannot read yields from a {type(source).__name__}; pass a path, an open file or a "
            "frame. For an array, use jt.Panel(yields, maturities, dt)."
        )
    if re.match(r"\w\w+://", name_of(source)):
        raise InputError("This is a web address; download the file and pass its path.")
    try:
        path = Path(os.path.expanduser(name_of(source)))
        size = path.stat().st_size
        file = path.open("rb")
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"Cannot open the file ({reason}); check the path.") from None
    with file:
        require_size(size, "bytes")
        return _read_limited(file)


def _read_limited(file: Any) -> str | bytes:
    """Read in pieces, since one `read` would reserve memory for the whole limit."""
    pieces, size = [], 0
    while piece := file.read(2**16):
        pieces.append(piece)
        require_size(size := size + len(piece), "bytes")
    return piece.join(pieces)


def _sheets(content: str | bytes, name: str, account: Account) -> Sheets:
    data = content.encode(errors="replace") if isinstance(content, str) else content
    if data.startswith(b"\x1f\x8b"):
        content = _read_limited(gzip.GzipFile(fileobj=io.BytesIO(data)))
        count_unpacked(len(content), account)
        return _sheets(content, name, account)
    if data.startswith(b"PK\x03\x04"):
        return _archive(data, account)
    for signature, kind, reader in _FORMATS:
        if re.match(signature, data[:1000]):
            if reader is None:
                raise InputError(f"This is {kind}; save the table as CSV or .xlsx.")
            account.facts["Format"] = kind
            return reader(data, name, account)
    return {"": lambda: split_text(content, account)}


def _archive(content: bytes, account: Account) -> Sheets:
    archive = zipfile.ZipFile(io.BytesIO(content))
    count_unpacked(sum(member.file_size for member in archive.infolist()), account)
    if "xl/workbook.xml" in archive.namelist():
        account.facts["Format"] = "an Excel workbook"
        return formats.xlsx(content, account)
    sheets: Sheets = {}
    for name in filter(_TABLE_NAME.match, archive.namelist()):
        inner = _sheets(_read_limited(archive.open(name)), name, account)
        sheets |= {f"{name}/{sheet}".rstrip("/"): load for sheet, load in inner.items()}
    if not sheets:
        raise InputError(
            "This is neither an .xlsx workbook nor a zip archive of tables; unpack it, or save the "
            "table as CSV or .xlsx."
        )
    return sheets
