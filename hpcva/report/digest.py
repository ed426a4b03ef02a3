"""Long tables as a reader is shown them, and with columns for labels as a program is given them."""

from collections.abc import Sequence
from statistics import fmean, median

from hpcva.problem.family_grids import parts_of
from hpcva.problem.indices import Indexing
from hpcva.problem.name_patterns import MANY, pattern_of
from hpcva.problem.names import unused_name
from hpcva.report.table import Cell, Digest, Gist, TextTable, percent, rounded

_SHORT = 60  # rows of a table that is always shown whole, such as one for each state of the US
_MOST_ROWS = 120  # that are shown, even where no names are alike
_NOTABLE = 5  # rows of a crowd that are shown for their concern, beside its lowest and highest


def abridged(table: TextTable, file: str) -> list[TextTable]:
    """Return a table as it is shown, given the name of the CSV file that has all of it.

    A long one keeps only the most notable rows of each crowd of names, and a second sums those up.
    """
    if table.digest is None or len(table.rows) <= _SHORT:
        return [table]
    gists = table.digest.gists
    alike: dict[str, list[int]] = {}
    for row, gist in enumerate(gists):
        owner = f" ({gist.owner})" if gist.owner else ""
        alike.setdefault(pattern_of(gist.name) + owner, []).append(row)
    kept = [row for rows in alike.values() for row in _notable(rows, gists)]
    kept = sorted(_by_concern(kept, gists)[:_MOST_ROWS])
    if len(kept) == len(gists):
        return [table]
    title = f"{table.title}: {len(kept)} of the {len(gists):,} rows of {file}"
    tables = [TextTable(title, table.header, [table.rows[row] for row in kept])]
    if crowds := {pattern: rows for pattern, rows in alike.items() if len(rows) > MANY}:
        tables.insert(0, _summed_up(table.title, table.digest, crowds))
    return tables


def _notable(rows: list[int], gists: Sequence[Gist]) -> set[int]:
    if len(rows) <= MANY:
        return set(rows)
    valued = [row for row in rows if gists[row].has_value]
    ascending = sorted(valued, key=lambda row: gists[row].value or 0)
    worrying = [row for row in _by_concern(rows, gists)[:_NOTABLE] if gists[row].concern]
    return {*ascending[:1], *ascending[-1:], *worrying}


def _by_concern(rows: list[int], gists: Sequence[Gist]) -> list[int]:
    return sorted(rows, key=lambda row: -gists[row].concern)


def _summed_up(title: str, digest: Digest, crowds: dict[str, list[int]]) -> TextTable:
    """Return a row for each crowd, with its size, the range of its values and its mean shares."""
    shares = list(
        dict.fromkeys(key for x in digest.gists for key in x.shares if x.shares[key] is not None)
    )
    rows = []
    for pattern, members in crowds.items():
        gists = [digest.gists[row] for row in members]
        values = [gist.value or 0.0 for gist in gists if gist.has_value]
        write = percent if digest.in_percent else rounded
        row: list[Cell] = [pattern, len(gists)]
        row += [write(statistic(values)) if values else None for statistic in (min, median, max)]
        for key in shares:
            known = [share for gist in gists if (share := gist.shares.get(key)) is not None]
            row.append(_share(fmean(known)) if known else None)
        rows.append(row)
    header = ["family", "count", f"lowest {digest.value}", "median", "highest", *shares]
    return TextTable(f"{title}, by family", header, rows)


def _share(share: float) -> str:
    """Write a share so that one exception among thousands does not round to "100%"."""
    return "100%" if share == 1 else f"{min(share, 0.999):.1%}"


def with_label_columns(table: TextTable, column: str, indexing: Indexing) -> TextTable:
    """Return a table with columns for the family of each name in a column, and for its labels."""
    if not indexing.families or column not in table.header:
        return table
    at = table.header.index(column)
    cells: dict[Cell, dict[str, Cell]] = {}
    families: dict[Cell, Cell] = {}
    for name in {row[at] for row in table.rows}:
        families[name] = name
        cells[name] = {}
        if parts := parts_of(str(name), indexing):
            families[name] = parts.family
            labels = zip(indexing.families[parts.element.family], parts.element.labels, strict=True)
            cells[name] = {x: int(label) if x in indexing.counted else label for x, label in labels}
    indices = [index for index in indexing.labels if any(index in each for each in cells.values())]
    if not indices:
        return table
    header = list(table.header)
    for title in ("family", *indices):
        header.append(unused_name(title, header))
    added = {name: [families[name], *map(cells[name].get, indices)] for name in cells}
    return TextTable(table.title, header, [[*row, *added[row[at]]] for row in table.rows])
