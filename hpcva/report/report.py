"""Several chapters as one report: as text for a terminal, as JSON, or as a folder with a page."""

import base64
import io
import re
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from importlib import resources
from pathlib import Path

import jinja2
from matplotlib.figure import Figure

from hpcva.analysis.backtest import BacktestSummary
from hpcva.analysis.fit_summary import FitSummary
from hpcva.analysis.summary import ProgressSummary
from hpcva.files import Output, nameable, write_outputs
from hpcva.problem.family_grids import joined
from hpcva.report import style
from hpcva.report.anneal.tables import bands_table, estimates_table
from hpcva.report.backtest.tables import pooled_tables
from hpcva.report.chapter import Chapter
from hpcva.report.digest import abridged, with_label_columns
from hpcva.report.quantiles import past_quantiles
from hpcva.report.recognition import PAGE, EarlierReport
from hpcva.report.remarks import Remark
from hpcva.report.strict_json import strict_json
from hpcva.report.table import FORMATS, TextTable, as_csv, as_text
from hpcva.store.problems import stored_indexing

_DPI = 110  # not Matplotlib's default, so that it also marks a picture as hpcva's
_METRES_PER_INCH = 0.0254
_TEXT_WIDTH = 100  # characters
_LONGEST_STEM = 80  # characters, which leaves room in a file's name for a figure's key


def as_json(chapters: Sequence[Chapter]) -> str:
    summaries = {chapter.name: chapter.summary for chapter in chapters}
    return strict_json(summaries, indent=2)


def main_tables(chapters: Sequence[Chapter], form: str) -> list[str]:
    """Write one table for all the fits, one for each other store, and one for all backtests.

    They are whole, and in one of the `FORMATS`.
    """
    fits = _fits(chapters)
    tables = [estimates_table(fits)] if fits else []
    tables += [chapter.tables[0] for chapter in chapters if chapter.name not in fits]
    tables += _pooled_backtests(chapters)
    if form == "csv":
        return [_labelled_csv(table, chapters) for table in tables]
    _, render = FORMATS[form]
    return list(map(render, tables))


def _labelled_csv(table: TextTable, chapters: Sequence[Chapter]) -> str:
    """Write a table of some chapters as CSV, with a column for each index of its names."""
    if table.digest:
        indexing = joined([stored_indexing(chapter.store) for chapter in chapters])
        table = with_label_columns(table, table.digest.column, indexing)
    return as_csv(table)


def _shown_tables(chapters: Sequence[Chapter]) -> list[list[TextTable]]:
    """Return each chapter's tables, of which the long ones are abridged."""
    return [
        [part for table in chapter.tables for part in abridged(table, _whole_file(stem, table))]
        for chapter, stem in zip(chapters, file_stems(chapters), strict=True)
    ]


def _whole_file(stem: str, table: TextTable) -> str:
    """Return the name of the file that has all of a table, if that is abridged."""
    return f"{stem}_{table.digest.key}.csv" if table.digest else ""


def _fits(chapters: Sequence[Chapter]) -> dict[str, ProgressSummary | FitSummary]:
    return {c.name: c.facts for c in chapters if isinstance(c.facts, ProgressSummary | FitSummary)}


def _overview(chapters: Sequence[Chapter]) -> list[TextTable]:
    """Return the table that compares the fits, if there are several."""
    fits = _fits(chapters)
    return abridged(estimates_table(fits), "table.csv") if len(fits) > 1 else []


def _pooled_backtests(chapters: Sequence[Chapter]) -> list[TextTable]:
    return pooled_tables([c.facts for c in chapters if isinstance(c.facts, BacktestSummary)])


def as_plain_text(chapters: Sequence[Chapter]) -> str:
    """Return each chapter's verdict and tables, and then the tables that span several."""
    blocks = []
    for chapter, tables in zip(chapters, _shown_tables(chapters), strict=True):
        lines = [chapter.name, "=" * len(chapter.name), *map(_bullet, chapter.remarks)]
        blocks.append("\n".join(lines) + "\n")
        blocks += map(as_text, tables)
    blocks += map(as_text, _overview(chapters))
    blocks += map(as_text, _pooled_backtests(chapters))
    return "\n".join(blocks)


def as_abridged_text(table: TextTable, store: Path) -> str:
    """Write one table of a store for a terminal."""
    return "\n".join(map(as_text, abridged(table, _whole_file(_safe_stem(store.stem), table))))


def _bullet(remark: Remark) -> str:
    mark = f"! [{remark.code}]" if remark.warning else "-"
    text = f"{mark} {remark.text}"
    return textwrap.fill(text, _TEXT_WIDTH, subsequent_indent="  ", break_on_hyphens=False)


def write_report(chapters: Sequence[Chapter], folder: Path) -> Path:
    """Write the tables, the figures and the page that holds them all, and return the page."""
    write_outputs(report_outputs(chapters, folder))
    return folder / PAGE


def report_outputs(chapters: Sequence[Chapter], folder: Path) -> list[Output]:
    """Return the files of a report. They may replace those of any earlier one, and no others."""
    earlier = EarlierReport(folder)
    return [
        Output(folder / name, content, "part of a report", partial(earlier.wrote, name))
        for name, content in _files(chapters)
    ]


def _files(chapters: Sequence[Chapter]) -> Iterator[tuple[str, str | bytes]]:
    """Yield the name and the content of each file of a report."""
    yield "summary.json", as_json(chapters)
    for form, (suffix, _) in FORMATS.items():
        for number, text in enumerate(main_tables(chapters, form), start=1):
            yield f"table{number if number > 1 else ''}.{suffix}", text
    pictures_by_chapter = []
    for chapter, stem in zip(chapters, file_stems(chapters), strict=True):
        for table in chapter.tables:
            file = _whole_file(stem, table)
            if abridged(table, file) != [table]:
                yield file, _labelled_csv(table, [chapter])
        if chapter.estimate is not None:
            yield f"{stem}_bands.csv", as_csv(bands_table(chapter.estimate))
        if chapter.store.kind == "backtest":
            yield f"{stem}_quantiles.csv", as_csv(past_quantiles(chapter.store))
        pictures = {}
        for key, figure in chapter.figures().items():
            png = as_png(figure)
            pictures[f"{figure.get_suptitle()} ({key})"] = base64.b64encode(png).decode()
            yield f"{stem}_{key}.png", png
        pictures_by_chapter.append(pictures)
    yield PAGE, _page(chapters, pictures_by_chapter)


def _page(chapters: Sequence[Chapter], pictures: list[dict[str, str]]) -> str:
    """Render the page, given each chapter's pictures in base 64, by their captions."""
    source = (resources.files("hpcva.report") / "page.html").read_text(encoding="utf-8")
    template = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(source)
    return template.render(
        chapters=chapters,
        tables=_shown_tables(chapters),
        pictures=pictures,
        overview=_overview(chapters),
    )


def file_stems(chapters: Sequence[Chapter]) -> list[str]:
    """Return distinct beginnings for the chapters' file names, which cannot leave the folder."""
    stems = [_safe_stem(chapter.name) for chapter in chapters]
    return [stem if stems.count(stem) == 1 else f"{stem}_{i + 1}" for i, stem in enumerate(stems)]


def _safe_stem(name: str) -> str:
    stem = re.sub(r"[^\w-]+", "_", name).strip("_-")
    return nameable(stem[-_LONGEST_STEM:] or "result")


def as_png(figure: Figure) -> bytes:
    png = io.BytesIO()
    with style.styled(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # it is drawn as a box
        figure.savefig(png, format="png", dpi=_DPI)
    return png.getvalue()


def has_our_resolution(png: bytes) -> bool:
    """Tell from the resolution in its header whether `as_png` wrote a picture."""
    dots_per_metre = round(_DPI / _METRES_PER_INCH)
    return b"Matplotlib" in png and b"pHYs" + dots_per_metre.to_bytes(4) in png
