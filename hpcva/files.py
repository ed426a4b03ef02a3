"""Read a file of a limited size; write one whole, or not at all."""

import os
from collections.abc import Mapping
from pathlib import Path

from hpcva.errors import HpcvaError, InputError


def nameable(text: str) -> str:
    """Text as part of a path. What the locale cannot write is taken as a name in UTF-8."""
    try:
        os.fsencode(text)
    except UnicodeEncodeError:
        return os.fsdecode(text.encode(errors="replace"))
    return text


def read_bytes(path: Path, limit: int, remedy: str) -> bytes:
    """The `remedy` is for a file that is too large."""
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: this is not a file. Check the path.")
        with path.open("rb") as file:
            raw = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot read it ({error.strerror}). Check the path.") from None
    if len(raw) > limit:
        raise InputError(f"{path}: it may hold {limit:,} bytes. {remedy}")
    return raw


def input_to_write(out: Path) -> Path:
    if out.suffix != ".toml" or not out.name.isprintable() or len(out.name.encode()) > 200:
        raise InputError(f"--out {out}: name the input to write, such as problem.toml.")
    return out


def write_file(path: Path, content: str | bytes, flag: str = "--out") -> None:
    raw = content.encode(errors="replace") if isinstance(content, str) else content
    partial = path.with_name(f".{path.name}.{os.getpid()}") if path.name else path
    try:
        if path.exists() and not path.is_file():  # such as /dev/stdout, which must not be replaced
            path.write_bytes(raw)
            return
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            partial.write_bytes(raw)
            partial.replace(path.resolve())
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise HpcvaError(
            f"{path}: cannot write it: {error.strerror}. Choose another place with {flag}."
        ) from None


def write_new_files(files: Mapping[Path, str], overwrite: bool) -> None:
    """Write files that a user may go on to edit; none, if one would replace other text."""
    for path, text in files.items():
        if not overwrite and path.is_file() and path.read_bytes() != text.encode():
            raise InputError(f"{path}: this file exists. Choose another name, or use --overwrite.")
    for path, text in files.items():
        write_file(path, text)
