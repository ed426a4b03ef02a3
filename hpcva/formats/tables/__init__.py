"""Tables of time series, read as people save them: text files, workbooks and data frames."""

from hpcva.formats.tables.read import read_table
from hpcva.formats.tables.table import Table, TableOptions

__all__ = ["Table", "TableOptions", "read_table"]
