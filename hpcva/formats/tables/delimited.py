"""Text into rows: the separator, the header line and quoting."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence

from hpcva.errors import InputError
from hpcva.formats.tables.cells import (
    HEADER_ROWS,
    MAX_COLUMNS,
    MAX_LINE_LENGTH,
    MAX_ROWS,
    Origin,
    Row,
    Sheet,
    quote,
)
from hpcva.formats.tables.header import count_names

_SEPARATORS = (",", ";", "\t", "|", " ")  # a space stands for any run of white space
_DECLARATION = re.compile(r'"?sep=([^\w"])', re.IGNORECASE)  # Excel's first line
_HEADER_HEIGHT = 10  # lines that a header can span, through line breaks in quoted names


def read_delimited(text: str, names: Sequence[str], separator: str | None, origin: Origin) -> Sheet:
    """Split text with the separator, and from the line, that best show the names as a header."""
    if separator is not None and (len(separator) != 1 or separator in '"\r\n'):
        raise origin.error(
            f"[data] separator = {quote(separator)} cannot separate cells. "
            'Give one character, such as ";", "\\t", or " " for any white space.'
        )
    lines = _lines(text, origin)
    start = 0
    if declared := _DECLARATION.match(lines[0]):
        separator, start = separator or declared[1], 1

    best, best_rank = None, (0, False)
    for candidate in [separator] if separator else _SEPARATORS:
        for header, end in _possible_headers(lines, start, candidate, origin):
            found = count_names(header.cells, names)
            rank = (found, len(header.cells) > 1)
            if best is None or rank > best_rank:
                rows = _rows(lines[end:], end + 1, candidate, origin)
                best, best_rank = Sheet(origin, header, rows, candidate), rank
                if found == len(names):
                    return best
    if best is None:
        raise origin.error(f"there is no header in the first {HEADER_ROWS} lines.")
    return best


def _lines(text: str, origin: Origin) -> list[str]:
    if not text or text.isspace():
        raise origin.error("the file is empty.")
    if text.count("\n") > MAX_ROWS:
        raise origin.error(f"there are more than {MAX_ROWS:,} lines. Cut the file down.")
    lines = text.split("\n")
    if len(longest := max(lines, key=len)) > MAX_LINE_LENGTH:
        raise origin.error(
            f"the line is longer than the limit of {MAX_LINE_LENGTH:,} characters.",
            lines.index(longest) + 1,
        )
    return lines


def _possible_headers(
    lines: list[str], start: int, separator: str, origin: Origin
) -> Iterator[tuple[Row, int]]:
    """Each of the first lines read as a header, with the index of the line that follows it.

    Each is read afresh, so that a stray quote in a title cannot swallow the header.
    """
    for i, line in enumerate(lines[start:HEADER_ROWS], start):
        uncommented = line.removeprefix("# ")  # as numpy.savetxt writes a header
        block = [uncommented, *lines[i + 1 : i + _HEADER_HEIGHT]]
        unread = iter(block)
        try:
            header = next(_rows(unread, i + 1, separator, origin))
        except InputError:
            continue
        if len(header.cells) > MAX_COLUMNS:
            raise origin.error(f"there are more than {MAX_COLUMNS:,} columns.", i + 1)
        if any(header.cells):
            yield header, i + len(block) - len(list(unread))


def _rows(lines: Iterable[str], first: int, separator: str, origin: Origin) -> Iterator[Row]:
    """Split lines, of which the first has the number `first`."""
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    else:  # the strict reader, which catches an unclosed quote, allows no padding after a quote
        padding = re.compile(f'" +(?={re.escape(separator)}|$)')
        lines = (padding.sub('"', line) if '" ' in line else line for line in lines)
    reader = csv.reader(
        (line + "\n" for line in lines), delimiter=separator, skipinitialspace=True, strict=True
    )
    line = first
    try:
        for cells in reader:
            yield Row(line, [cell.strip() for cell in cells])
            line = first + reader.line_num
    except csv.Error as error:
        raise origin.error(
            f"the row cannot be split into cells ({error}). Look for a stray quotation mark.", line
        ) from None
