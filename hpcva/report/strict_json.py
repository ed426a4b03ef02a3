"""JSON that any parser reads, as Python's own is not if it holds a NaN or an infinity."""

import json
import math
from typing import Any


def strict_json(content: Any, indent: int | None = None) -> str:
    """Write some dictionaries, lists and scalars as a line or more of JSON."""
    return json.dumps(_finite(content), indent=indent) + "\n"


def _finite(value: Any) -> Any:
    """Replace every NaN and infinity, which JSON lacks, with None."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value
