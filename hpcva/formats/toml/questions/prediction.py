"""The file of `hpcva predict`: some scenarios, and the outcomes by which they are compared."""

from hpcva.formats.toml.questions.outcomes import Outcomes, check_name
from hpcva.formats.toml.questions.scenarios import ScenarioReader, read_span
from hpcva.formats.toml.syntax.section import Section
from hpcva.problem.problem import Problem
from hpcva.problem.questions import BASELINE, Question

MAX_SCENARIOS = 50
_PRECISIONS = (0.002, 0.5)  # the finest would take over a hundred thousand draws


def read_prediction(
    section: Section, document: Section, fit: Problem
) -> tuple[Question, float | None]:
    """Return the question that a file asks of a fit and its input, and any stated precision."""
    section.allow("until", "precision", "scenarios", "outcomes")
    precision = section.positive("precision", None)
    if precision is not None and not _PRECISIONS[0] <= precision <= _PRECISIONS[1]:
        raise section.error(
            "precision",
            "is the chance error as a share of an interval's width. Give a number from "
            f"{_PRECISIONS[0]} to {_PRECISIONS[1]}.",
        )
    table = section.table("scenarios")
    scenarios = dict(table.tables("{ changes = [...] }"))
    if len(scenarios) > MAX_SCENARIOS:
        raise table.error(None, f"there are over {MAX_SCENARIOS}. Split them between files.")
    if BASELINE in scenarios and list(scenarios.pop(BASELINE)):
        raise table.error(BASELINE, "is always there, and changes nothing. Rename this one.")
    for name in scenarios:
        check_name(table, name)
    span = read_span(section, fit)
    outcomes = Outcomes(section.table("outcomes"), document, fit)
    return ScenarioReader(document, fit, span, outcomes).question(scenarios), precision
