"""A pandas data frame into rows."""

from collections.abc import Iterator

import pandas as pd

from hpcva.formats.tables.cells import Origin, Row, Sheet, to_cell


def read_frame(frame: pd.DataFrame) -> Sheet:
    """The columns of a frame, after the named levels of its index."""
    levels = [
        (name, frame.index.get_level_values(i))
        for i, name in enumerate(frame.index.names)
        if name is not None and name not in frame.columns
    ]
    named = [*levels, *frame.items()]
    header = Row(0, [str(name).strip() for name, _ in named])
    records = zip(*(_cells(values) for _, values in named), strict=True)
    rows = (Row(line, list(record)) for line, record in enumerate(records, 1))
    return Sheet(Origin("the data frame", "row"), header, rows)


def _cells(values: pd.Series | pd.Index) -> Iterator[str]:
    for value, absent in zip(values, values.isna(), strict=True):
        yield "" if absent else to_cell(value)
