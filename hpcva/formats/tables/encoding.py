"""Bytes into text."""

import codecs
import re
from collections.abc import Iterator, Sequence

from hpcva.formats.tables.cells import Origin, fold, quote

_MARKS = {  # UTF-32 first, since its little-endian mark begins with that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_COMMON_CODE_PAGES = ("cp1250", "cp1251", "cp1253", "cp850", "mac-roman", "cp932", "gb18030")
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")
_SAMPLE = 2**16


def decode(data: bytes, encoding: str | None, expected: Sequence[str], origin: Origin) -> str:
    """The text of a file, with "\\n" for every line end and no byte-order mark.

    `expected` are texts that the file should hold; they tell one legacy code page from another.
    """
    encoding = encoding or _marked_encoding(data)
    text = _decode_as(data, encoding, origin) if encoding else _guess(data, expected)
    head = text[:_SAMPLE]
    if len(_CONTROL.findall(head)) > len(head) / 100:
        raise origin.error(
            "this is neither text nor an .xlsx workbook. Save the table as CSV or .xlsx, "
            "or, if it is text, set [data] encoding."
        )
    text = text.replace("\ufeff", "").removesuffix("\x1a")  # DOS ends files with Ctrl-Z
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _marked_encoding(data: bytes) -> str | None:
    """The encoding shown by a byte-order mark, or by the zero bytes that pad digits in UTF-16."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    head = data[:_SAMPLE]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > max(len(head) / 8, 4 * min(even, odd)):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decode_as(data: bytes, encoding: str, origin: Origin) -> str:
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        raise origin.error(
            f'this is not {encoding} text. Set [data] encoding to the right one, such as "cp1252".',
            line=data.count(b"\n", 0, error.start) + 1,
        ) from None
    except (LookupError, ValueError):
        raise origin.error(
            f'[data] encoding = {quote(encoding)} is not a text encoding. Try "utf-8" or "cp1252".'
        ) from None


def _guess(data: bytes, expected: Sequence[str]) -> str:
    """Decode as UTF-8, or else in a code page that spells the expected texts.

    Code pages agree on digits and separators, so a wrong one can hide a name but change no number.
    """
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        pass
    if telling := [fold(text) for text in expected if not text.isascii()]:
        sample = b"\n".join(_non_ascii_lines(data))
        for encoding in _code_pages(sample):
            spelled = fold(sample.decode(encoding, errors="replace"))
            if all(text in spelled for text in telling):
                return data.decode(encoding, errors="replace")
    return data.decode("cp1252", errors="replace")


def _non_ascii_lines(data: bytes) -> list[bytes]:
    return [line for line in data[: 16 * _SAMPLE].splitlines() if not line.isascii()]


def _code_pages(sample: bytes) -> Iterator[str]:
    yield "cp1252"
    yield "utf-8"  # with a few stray bytes
    yield from _COMMON_CODE_PAGES

    from charset_normalizer import from_bytes

    for match in from_bytes(sample):
        yield match.encoding
