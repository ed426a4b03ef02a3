"""Names for what a translation adds to a model."""

from collections.abc import Container


def unused_name(name: str, taken: Container[str]) -> str:
    """Return a name with as many underscores after it as keep it from those that are taken."""
    while name in taken:
        name += "_"
    return name
