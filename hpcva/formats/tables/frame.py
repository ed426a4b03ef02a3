"""A pandas data frame, or a Parquet file, into rows."""

import io
from collections.abc import Iterator

import pandas as pd

from hpcva.formats.tables.cells import MAX_BYTES, MAX_ROWS, Origin, Row, Sheet, quote, to_cell


def read_parquet(data: bytes, origin: Origin) -> Sheet:
    from pyarrow import ArrowException, parquet

    try:
        file = parquet.ParquetFile(io.BytesIO(data))
        facts = file.metadata
        size = sum(facts.row_group(i).total_byte_size for i in range(facts.num_row_groups))
        small = (
            facts.num_rows <= MAX_ROWS
            and max(size, facts.num_rows * facts.num_columns) <= MAX_BYTES
        )
        frame = file.read(use_threads=False).to_pandas(use_threads=False) if small else None
    except (ArrowException, OSError, ValueError, KeyError) as error:
        raise origin.error(
            f"this is not a readable Parquet file ({quote(str(error))}). Copy it again."
        ) from None
    if frame is None:
        raise origin.error(f"it holds over {MAX_ROWS:,} rows or {MAX_BYTES >> 20} MB. Cut it down.")
    return read_frame(frame, origin)


def read_frame(frame: pd.DataFrame, origin: Origin) -> Sheet:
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
    return Sheet(origin, header, rows)


def _cells(values: pd.Series | pd.Index) -> Iterator[str]:
    for value, absent in zip(values, values.isna(), strict=True):
        yield "" if absent else to_cell(value)
