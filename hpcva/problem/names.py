"""Names for what a translation adds to a model, or a result to the user's names."""

from collections.abc import Container


def unused_name(name: str, taken: Container[object]) -> str:
    """Return a name with as many underscores after it as keep it from those that are taken."""
    while name in taken:
        name += "_"
    return name
