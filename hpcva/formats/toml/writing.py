"""Write an input as a person would: a line for each entry of a table."""

import textwrap
from collections.abc import Iterable, Mapping

import tomli_w


def table(name: str | tuple[str, ...], entries: Mapping[str, object], remark: str = "") -> str:
    """Nothing if it has no entries. Its name is a heading as it stands, or the keys of one."""
    heading = f"[{name if isinstance(name, str) else '.'.join(map(_key, name))}]"
    heading += f"  # {remark}" if remark else ""
    return "\n".join([heading, *map(_pair, entries.items())]) if entries else ""


def comment(paragraphs: Iterable[str]) -> str:
    """Whatever they hold stays a comment."""
    plain = ("".join(c if c.isprintable() else " " for c in text) for text in paragraphs)
    lines = (line for text in plain for line in textwrap.wrap(text, 98, subsequent_indent="  "))
    return "\n".join(f"# {line}" for line in lines)


def _key(name: str) -> str:
    return tomli_w.dumps({name: 0}).removesuffix(" = 0\n")


def _pair(item: tuple[str, object]) -> str:
    return f"{_key(item[0])} = {_value(item[1])}"


def _value(value: object) -> str:
    if isinstance(value, Mapping):
        return f"{{ {', '.join(map(_pair, value.items()))} }}" if value else "{}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_value, value))}]"
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return tomli_w.dumps({"key": value}).removeprefix("key = ").rstrip()
