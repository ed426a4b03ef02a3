"""Tables of time series, read as people save them: text files, workbooks, archives and frames.

A source passes through these modules in turn. `source` opens it, with `delimited`, `workbook` or
`frame`. `header` and `body` find the wanted columns, and `choice` chooses rows. `times` and
`numeric` turn cells into values. Wherever a file can be read in two ways, it is refused with the
key that would settle it.
"""

from hpcva.formats.tables.periods import PERIODS
from hpcva.formats.tables.read import TableReader
from hpcva.formats.tables.table import Label, Table, TableOptions, Where

__all__ = ["PERIODS", "Label", "Table", "TableOptions", "TableReader", "Where"]
