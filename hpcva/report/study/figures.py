"""A study's heat maps, with a row for each design and a column for each static unknown."""

import textwrap
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import product

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from hpcva.analysis.study import DesignSummary, StaticScores, StudySummary
from hpcva.arrays import Floats
from hpcva.problem.indices import family_of
from hpcva.problem.name_patterns import crowd_sizes, pattern_of
from hpcva.report import style

# The scores that have a panel, by the names of their fields, with the panels' titles.
_TITLES = {
    "bias": "bias",
    "error": "RMS error",
    "sd": "stated SD",
    "coverage": "95% coverage",
    "identifiable": "identifiable",
}
_ROWS = 32  # designs in one figure
_COLUMNS = 6  # unknowns in one panel
_LONGEST_LABEL = 70  # characters
_COVERAGE_SCALE = (0.5, 0.95)  # from poor to good
_LIGHT = 0.55  # the quality from which a cell is light enough for black text


def study_figures(name: str, summary: StudySummary) -> dict[str, Figure]:
    """Draw the heat maps, in as many figures as the designs and the unknowns need."""
    designs = summary.designs_in_order()
    labels = [textwrap.shorten(design.design, _LONGEST_LABEL) for design in designs]
    unknowns, tables = _score_tables(designs, summary.precision)
    if not unknowns:
        return {}
    if summary.quick or np.isnan(tables["error"]).all():
        tables = {key: tables[key] for key in ("sd", "identifiable")}
    qualities = {key: _quality(key, table) for key, table in tables.items()}
    figures: dict[str, Figure] = {}
    for top, left in product(range(0, len(designs), _ROWS), range(0, len(unknowns), _COLUMNS)):
        rows = slice(top, top + _ROWS)
        columns = slice(left, left + _COLUMNS)
        figure = _blank_figure(name, labels[rows], len(tables), len(unknowns[columns]))
        for panel, key in zip(figure.axes, tables, strict=True):
            _heat_map(panel, key, tables[key][rows, columns], qualities[key][rows, columns])
            panel.set_xticks(range(len(unknowns[columns])), unknowns[columns], **style.SLANTED)
        figure.axes[0].set_yticks(range(len(labels[rows])), labels[rows])
        figures[f"designs_{len(figures) + 1}"] = figure
    return figures


def _score_tables(
    designs: Sequence[DesignSummary], precision: Mapping[str, float]
) -> tuple[list[str], dict[str, Floats]]:
    """Return the columns' titles, and each score by design and column, with NaN for a blank.

    The unknowns that have a precision come first.
    """
    by_design = [_columns(design) for design in designs]
    present = dict.fromkeys(title for columns in by_design for title in columns)
    titles = sorted(present, key=lambda title: title not in precision)
    tables = {key: np.full((len(designs), len(titles)), np.nan) for key in _TITLES}
    for row, columns in enumerate(by_design):
        for title, members in columns.items():
            for key, table in tables.items():
                table[row, titles.index(title)] = _pooled_score(key, members)
    return titles, tables


def _columns(design: DesignSummary) -> dict[str, list[StaticScores]]:
    """Return the unknowns in each column. Many of one family, or of the groups, share one."""
    by_name: dict[str, dict[str, StaticScores]] = defaultdict(dict)
    crowded = crowd_sizes(design.static)
    for label, scores in design.static.items():
        by_name[family_of(pattern_of(label) if label in crowded else label)][label] = scores
    columns = {}
    for name, members in by_name.items():
        if len(members) > _COLUMNS:
            columns[f"{name}, all"] = list(members.values())
        else:
            columns |= {label: [scores] for label, scores in members.items()}
    return columns


def _pooled_score(key: str, members: Sequence[StaticScores]) -> float:
    """Return the mean score of a column's unknowns. It is identifiable only if they all are."""
    scores = np.array([getattr(member, key) for member in members], dtype=float)
    return scores.min() if key == "identifiable" else scores.mean()


def _quality(key: str, table: Floats) -> Floats:
    """Rate scores from 0 for poor to 1 for good. Sizes are rated by column, on a log scale."""
    if key == "identifiable":
        return table
    if key == "coverage":
        return np.ma.filled(Normalize(*_COVERAGE_SCALE, clip=True)(table), np.nan)
    sizes = np.ma.masked_invalid(np.maximum(np.abs(table), 1e-300))
    scaled = [LogNorm()(column) if column.count() else column for column in sizes.T]
    return 1 - np.ma.column_stack(scaled).filled(np.nan)


def _blank_figure(name: str, labels: Sequence[str], panels: int, columns: int) -> Figure:
    """Return a row of panels, sized in inches to hold its labels and its cells."""
    label_width = 0.075 * max(map(len, labels))
    panel_width = 0.72 * columns + 0.3
    figure = style.titled_figure(
        f"{name}: yellow is good, dark is poor (each unknown on its own scale)",
        width=max(label_width + panels * panel_width + 0.6, 6),
        height=0.27 * len(labels) + 1.9,
    )
    figure.subplots(1, panels, sharey=True)
    return figure


def _heat_map(panel: Axes, key: str, scores: Floats, quality: Floats) -> None:
    colours = colormaps["cividis"].with_extremes(bad="white")
    panel.imshow(quality, cmap=colours, vmin=0, vmax=1, aspect="auto")
    for row, column in np.argwhere(~np.isnan(scores)):
        colour = "black" if quality[row, column] > _LIGHT else "white"
        text = _cell_text(key, scores[row, column])
        panel.text(column, row, text, ha="center", va="center", color=colour, fontsize=8)
    panel.set_title(_TITLES[key])
    panel.tick_params(length=0)
    panel.spines[:].set_visible(False)


def _cell_text(key: str, score: float) -> str:
    if key == "identifiable":
        return "yes" if score else "no"
    return f"{score:.0%}" if key == "coverage" else f"{score:.2g}"
