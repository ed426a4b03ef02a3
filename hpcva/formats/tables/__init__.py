"""Tables of time series, read as people save them: text files, workbooks, archives and frames."""

from hpcva.formats.tables.periods import PERIODS
from hpcva.formats.tables.read import TableReader, read_table
from hpcva.formats.tables.table import Table, TableOptions, Where

__all__ = ["PERIODS", "Table", "TableOptions", "TableReader", "Where", "read_table"]
