"""What a caller asks of a table, and what it gets back."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class TableOptions:
    """The input file's [data] table. Whatever is None is worked out from the file.

    Attributes:
        time: The name of the time column.
        dated: Whether the times are dates rather than numbers.
        first, last: The inclusive window. Rows outside it are dropped before their numbers are
            checked. A `last` in whole days (datetime64[D]) includes all of that day.
        where: Keep the rows whose cell in each named column equals the text.
        decimal: "." or ",".
        date_order: "dmy", "mdy" or "ymd".
        missing: Cell texts that mean missing, beside the usual ones.
    """

    time: str
    dated: bool
    first: np.datetime64 | float | None = None
    last: np.datetime64 | float | None = None
    where: Mapping[str, str] = field(default_factory=dict)
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    missing: tuple[str, ...] = ()
    sheet: str | None = None


@dataclass(frozen=True)
class Table:
    """Rows in order of time. Rows with equal times are all kept, in the order of the file.

    Attributes:
        source: How messages name the file.
        times: (rows,) datetime64[s], the wall-clock time as written, or float64.
        columns: For each name asked for, (rows,) float64 with NaN for missing.
        lines: (rows,) the line, sheet row or frame row of each row, counted from 1.
    """

    source: str
    times: np.ndarray
    columns: dict[str, np.ndarray]
    lines: np.ndarray
