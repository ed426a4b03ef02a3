"""The tokens of an expression, and the names that it uses, which are found without parsing it."""

import re
from itertools import pairwise

from hpcva.formats.subscripts import SUBSCRIPTS, name_spelt

NAME = re.compile(r"[^\W\d]\w*")
NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
_NAMED = rf"{NAME.pattern}(?:\s*{SUBSCRIPTS})?"
TOKEN = re.compile(rf"{NUMBER.pattern}|{_NAMED}|\*\*|[<>=!]=|=[<>]|<>|&&|\|\||\S")
is_name = NAME.match  # of a token


def names_used(text: str) -> list[str]:
    """Return the names in an expression, apart from the functions that it calls."""
    tokens = [*TOKEN.findall(text), ""]
    return [name_spelt(x) for x, after in pairwise(tokens) if after != "(" and is_name(x)]


def names_used_at_once(text: str) -> list[str]:
    """Return the names in an expression that stand outside every delay."""
    names = []
    brackets: list[str] = []  # the token before each that is open
    tokens = ["", *TOKEN.findall(text), ""]
    for before, token, after in zip(tokens, tokens[1:], tokens[2:], strict=False):
        if token == "(":
            brackets.append(before)
        elif token == ")":
            brackets = brackets[:-1]
        elif is_name(token) and after != "(" and "delay" not in brackets:
            names.append(name_spelt(token))
    return names


def operands_used(text: str) -> list[str]:
    """Return the names in an expression, and its numbers, each spelt in one way."""
    numbers = filter(NUMBER.fullmatch, TOKEN.findall(text))
    return [*names_used(text), *(repr(float(token)) for token in numbers)]
