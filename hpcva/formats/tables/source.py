"""From a file or a data frame to a sheet of cells, through any compression."""

import bz2
import gzip
import io
import lzma
import stat
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, TYPE_CHECKING, Any

from hpcva.errors import InputError, suggest
from hpcva.formats.tables.cells import MAX_BYTES, Origin, Sheet, quote
from hpcva.formats.tables.delimited import read_delimited
from hpcva.formats.tables.encoding import decode
from hpcva.formats.tables.header import TIMES
from hpcva.formats.tables.table import TableOptions

if TYPE_CHECKING:
    import pandas as pd

_ZIP, _PARQUET = b"PK\x03\x04", b"PAR1"
_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh91AY": bz2, b"\xfd7zXZ\x00": lzma}
_OFFICE = {"[Content_Types].xml", "mimetype", "xl/workbook.xml"}


def open_sheet(
    source: "Path | pd.DataFrame", names: Sequence[str], texts: Sequence[str], options: TableOptions
) -> Sheet:
    """`names` are what its header should hold, and `texts` what some other cells should."""
    # pandas and openpyxl take longer to import than a CSV takes to read.
    if not isinstance(source, Path):
        from hpcva.formats.tables.frame import read_frame

        return read_frame(source, Origin("the data frame", "row"))
    origin = Origin(str(source))
    data, origin = _unpacked(_read_bytes(source, origin), options.member, origin)
    if data.startswith(_ZIP):
        from hpcva.formats.tables.workbook import read_workbook

        return read_workbook(data, names, options.sheet, origin)
    if data.startswith(_PARQUET) and data.endswith(_PARQUET):
        from hpcva.formats.tables.frame import read_parquet

        return read_parquet(data, Origin(origin.name, "row"))
    expected = [text for text in (*names, *texts) if text != TIMES]
    return read_delimited(
        decode(data, options.encoding, expected, origin), names, options.separator, origin
    )


def _read_bytes(path: Path, origin: Origin) -> bytes:
    try:
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            problem = "this is a folder. Set [data] file to a file in it."
        elif not stat.S_ISREG(status.st_mode):
            problem = "this is a device or a pipe. Set [data] file to an ordinary file."
        elif status.st_size > MAX_BYTES:
            problem = f"the file is larger than the limit of {MAX_BYTES >> 20} MB. Cut it down."
        else:
            return path.read_bytes()
    except FileNotFoundError:
        problem = "there is no such file. Check [data] file."
    except OSError as error:
        problem = f"the file cannot be read: {error.strerror}."
    except ValueError:
        problem = "this is not a possible name for a file. Check [data] file."
    raise origin.error(problem)


def _unpacked(data: bytes, member: str | None, origin: Origin) -> tuple[bytes, Origin]:
    """One layer of compression is taken off, in memory. A workbook is left as it is."""
    for signature, module in _COMPRESSED.items():
        if data.startswith(signature):
            with _archive_errors(origin), module.open(io.BytesIO(data)) as file:
                return _limited(file, origin), origin
    if not data.startswith(_ZIP):
        return data, origin
    with _archive_errors(origin), zipfile.ZipFile(io.BytesIO(data)) as archive:
        if _OFFICE & set(archive.namelist()):
            return data, origin
        name = _chosen_member(archive.namelist(), member, origin)
        with archive.open(name) as file:
            return _limited(file, origin), Origin(f"{origin.name}, member {quote(name)}")


def _chosen_member(names: list[str], member: str | None, origin: Origin) -> str:
    hidden = ("__MACOSX", ".")
    files = [
        name
        for name in names
        if not name.endswith("/")
        and not any(p.startswith(hidden) for p in PurePosixPath(name).parts)
    ]
    found = [name for name in files if member in (None, name, PurePosixPath(name).name)]
    if len(found) != 1:
        wanted = "one file" if member is None else f"one file called {quote(member)}"
        raise origin.error(
            f"the archive does not hold {wanted}. Name one in [data] member. "
            f"{suggest(member or '', files)}"
        )
    return found[0]


def _limited(file: IO[bytes], origin: Origin) -> bytes:
    if len(data := file.read(MAX_BYTES + 1)) > MAX_BYTES:
        raise origin.error(f"it unpacks to more than {MAX_BYTES >> 20} MB. Cut it down.")
    return data


@contextmanager
def _archive_errors(origin: Origin) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (
        OSError,
        EOFError,
        ValueError,
        RuntimeError,
        zlib.error,
        lzma.LZMAError,
        zipfile.BadZipFile,
    ) as error:
        raise origin.error(
            f"this is not a readable archive or .xlsx workbook ({quote(str(error))}). "
            "Copy it again, or save the table as CSV or .xlsx."
        ) from None
