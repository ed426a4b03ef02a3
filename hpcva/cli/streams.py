"""Standard output and error, in a locale that cannot write every character."""

import codecs
import io
import os
import sys
import unicodedata
from pathlib import Path

_PLAIN = {"±": "+/-", "×": "x", "−": "-", "–": "-", "—": "-", "≤": "<=", "≥": ">=", "µ": "mu"}


def spell_what_cannot_be_written() -> None:
    """β becomes beta, where the terminal has no β."""
    codecs.register_error("hpcva.spell", _spell)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="hpcva.spell")


def print_file(text: str) -> None:
    """Print what would otherwise go into a file. Except to a terminal it is UTF-8, as files are."""
    _print(text, text.encode(errors="replace"))


def print_path(path: Path) -> None:
    """Print a path, such that a script can open what it reads."""
    _print(f"{path}\n", os.fsencode(path) + b"\n")


def _print(text: str, for_programs: bytes) -> None:
    if sys.stdout.isatty() or not hasattr(sys.stdout, "buffer"):
        print(text, end="")
    else:
        sys.stdout.flush()
        sys.stdout.buffer.write(for_programs)
        sys.stdout.buffer.flush()


def _spell(error: UnicodeError) -> tuple[str | bytes, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    character, following = error.object[error.start], error.start + 1
    if "\udc80" <= character <= "\udcff":  # a byte of a file's name, which stays what it was
        return bytes([ord(character) - 0xDC00]), following
    plain = unicodedata.normalize("NFKD", character)
    match unicodedata.name(plain[0], "").replace("LAMDA", "LAMBDA").split():
        case ["GREEK", "SMALL", "LETTER", *_, name]:
            return name.lower(), following
        case ["GREEK", "CAPITAL", "LETTER", *_, name]:
            return name.title(), following
    spelt = _PLAIN.get(character) or plain.encode("ascii", "ignore").decode()
    return spelt or ascii(character)[1:-1], following
