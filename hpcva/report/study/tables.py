"""The tables of a study."""

from statistics import fmean

from hpcva.analysis.ranking import RivalSummary
from hpcva.analysis.study import DesignSummary, StudySummary
from hpcva.report.remarks import named
from hpcva.report.table import Cell, Digest, Gist, TextTable, percent, rounded, yes_or_no


def study_tables(summary: StudySummary) -> list[TextTable]:
    """Return those of a study's tables that have any rows, or else the first alone."""
    designs = summary.designs_in_order()
    tables = [_static(designs), *map(_rivals, summary.rivals), _faults(designs), _bands(designs)]
    return [table for table in tables if table.rows] or tables[:1]


def _static(designs: list[DesignSummary]) -> TextTable:
    """Tabulate the static unknowns, without the columns that a study has no values for."""
    rows: list[dict[str, Cell]] = [
        {
            "design": design.design,
            "unknown": name,
            "estimate": rounded(scores.estimate),
            "lower": rounded(scores.interval[0]),
            "upper": rounded(scores.interval[1]),
            "identifiable": yes_or_no(scores.identifiable),
            "bias": rounded(scores.bias),
            "error": rounded(scores.error),
            "sd": rounded(scores.sd),
            "coverage": rounded(scores.coverage),
        }
        for design in designs
        for name, scores in design.static.items()
    ]
    header = ["design", "unknown"]
    if rows:
        header = [key for key in rows[0] if any(row[key] is not None for row in rows)]
    cells = [[row[key] for key in header] for row in rows]
    gists = [_gist(design, name) for design in designs for name in design.static]
    return TextTable("Static unknowns", header, cells, Digest("static", "unknown", "sd", gists))


def _gist(design: DesignSummary, name: str) -> Gist:
    scores = design.static[name]
    shares = {"identifiable": scores.identifiable, "coverage": scores.coverage}
    return Gist(name, scores.sd, not scores.identifiable, shares, design.design)


def _rivals(rivals: list[RivalSummary]) -> TextTable:
    header = ["design", "probability", "AIC", "negative log-likelihood"]
    if rivals[0].bic is not None:
        header.insert(2, "BIC")
    rows: list[list[Cell]] = []
    for rival in rivals:
        scores = [
            round(score, 2) for score in (rival.bic, rival.aic, rival.nll) if score is not None
        ]
        rows.append([rival.design, percent(rival.probability), *scores])
    return TextTable("Rival models of the same data", header, rows)


def _faults(designs: list[DesignSummary]) -> TextTable:
    rows: list[list[Cell]] = [
        [design.design, code, f"{fault.fits} of {design.replicates}", named(fault.names, 4)]
        for design in designs
        for code, fault in design.faults.items()
    ]
    return TextTable("Warnings on the fits", ["design", "warning", "fits", "concerning"], rows)


def _bands(designs: list[DesignSummary]) -> TextTable:
    header = ["design", "largest RMS / peak", "of", "mean coverage", "lowest coverage", "of"]
    rows = [_worst_bands(design) for design in designs if design.bands]
    return TextTable("States, time-varying unknowns and definitions", header, rows)


def _worst_bands(design: DesignSummary) -> list[Cell]:
    bands = design.bands
    least_accurate = max(bands, key=lambda name: bands[name].error)
    least_covered = min(bands, key=lambda name: bands[name].coverage)
    return [
        design.design,
        percent(bands[least_accurate].error),
        least_accurate,
        percent(fmean(band.coverage for band in bands.values())),
        percent(bands[least_covered].coverage),
        least_covered,
    ]
