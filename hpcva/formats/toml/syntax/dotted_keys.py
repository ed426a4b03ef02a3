"""Parse the dotted keys with which a user changes an input."""

import re
import shlex
import tomllib
from typing import Any

from hpcva.errors import InputError
from hpcva.formats.toml.syntax.section import Key

KEY_PART = r"""[ \t]*(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*"""


def parse_key(text: str) -> Key:
    """Return the parts of a dotted key, such as anneal.paths or states."*".bounds."""
    if not re.fullmatch(rf"{KEY_PART}(\.{KEY_PART})*", text):
        return tuple(text.strip().split("."))
    parts = [part.strip() for part in re.findall(KEY_PART, text)]
    return tuple(part[1:-1] if part[0] in "\"'" else part for part in parts)


def parse_setting(text: str) -> tuple[str, Any]:
    """Split KEY=VALUE. A value that is not valid TOML is a string."""
    quoted = re.match(rf"({KEY_PART}(?:\.{KEY_PART})*)(=)(.*)", text, re.DOTALL)  # as ">=65" is
    key, equals, value = quoted.groups() if quoted else text.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set {text}: write KEY=VALUE, as in --set anneal.paths=4.")
    try:
        return key, tomllib.loads(f"value = {value}")["value"]
    except (ValueError, RecursionError):
        return key, value


def as_option(key: Key, value: float) -> str:
    """Return the --set that gives a key a value, with the quotes that it and a shell need."""
    parts = [part if re.fullmatch(r"[\w-]+", part) else _quoted(part) for part in key]
    setting = f"{'.'.join(parts)}={value}"
    return f"--set {shlex.quote(setting)}"


def _quoted(part: str) -> str:
    return f"'{part}'" if '"' in part else f'"{part}"'
