"""How subscripts are spelt: S[age], x[i + 1], C[age, '65+'], or as results have it, S[65+].

A label in quotes may hold anything, with its own kind of quote written twice.
"""

import re
from collections.abc import Container, Sequence

from hpcva.problem.indices import element_name, family_of

_QUOTED = r"'(?:[^']|'')*+'" + r'|"(?:[^"]|"")*+"'
_SUBSCRIPT = rf"\s*+(?:{_QUOTED})\s*+|[^\[\],]*+"
SUBSCRIPTS = rf"\[(?:{_SUBSCRIPT})(?:,(?:{_SUBSCRIPT}))*+\]"
_NEXT = re.compile(rf"(\s*+(?:{_QUOTED})\s*+|[^,]*+),")
_IS_QUOTED = re.compile(_QUOTED).fullmatch
_NEEDS_QUOTES = re.compile(r"""[\[\],'"]""").search


def split_subscripts(text: str) -> list[str]:
    """Return the parts of what a pair of square brackets holds, with their quotes and spaces."""
    return _NEXT.findall(f"{text},")


def subscripts_of(name: str) -> list[str]:
    """Return a name's subscripts as they are spelt, without spaces. A plain name has none."""
    inside, bracket, _ = name.partition("[")[2].rpartition("]")
    return [part.strip() for part in split_subscripts(inside)] if bracket else []


def unquoted(subscript: str) -> str:
    """Return the label that a subscript spells."""
    text = subscript.strip()
    return text[1:-1].replace(2 * text[0], text[0]) if _IS_QUOTED(text) else text


def quoted(label: str) -> str:
    """Return a label in the quotes within which it can hold anything."""
    return "'{}'".format(label.replace("'", "''"))


def spelling(family: str, labels: Sequence[str]) -> str:
    """Return an element's name as an expression or a key must have it, quoted where it needs."""
    if _NEEDS_QUOTES("".join(labels)):
        labels = list(map(quoted, labels))
    return element_name(family, labels)


def name_or_family(text: str, indices: Container[str]) -> str:
    """Return the name that a user means: the bare family's if each subscript is its own index."""
    if not (indices and text.endswith("]") and (parts := subscripts_of(text))):
        return text
    is_whole = len({part for part in parts if part in indices}) == len(parts)
    return family_of(text) if is_whole else name_spelt(text)


def name_spelt(token: str) -> str:
    """Return the name that a token stands for, which undoes `spelling`."""
    if "'" not in token:
        return token
    return element_name(family_of(token), [unquoted(part) for part in subscripts_of(token)])
