"""Read equations.txt: the names, the right-hand sides and the measurement cost."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import sympy

from hpcva.errors import suggest
from hpcva.formats.expressions import ExpressionError, Parsed, number, parse
from hpcva.formats.minaone.cost import MeasurementCost, split_cost
from hpcva.formats.minaone.counts import read_counts
from hpcva.formats.minaone.dialect import Dialect, find_dialect
from hpcva.formats.minaone.lines import LineReader, NumberedLine
from hpcva.formats.tokens import NAME, names_used
from hpcva.problem.model import TIME
from hpcva.problem.names import unused_name

_KINDS = ("states", "controls", "parameters", "data", "stimuli")  # in the order of their names
_KINDS_WITH_PAIRED_CONTROLS = ("states", "parameters", "controls", "data", "stimuli")


@dataclass(frozen=True, kw_only=True)
class MinaoneEquations:
    """What equations.txt says, with the names that an input will have."""

    title: str
    dialect: Dialect
    states: tuple[str, ...]
    controls: tuple[str, ...]
    parameters: tuple[str, ...]
    data: tuple[str, ...]
    stimuli: tuple[str, ...]
    rates: tuple[str, ...]  # as the user wrote them
    cost: MeasurementCost
    remarks: tuple[str, ...]

    @property
    def used(self) -> set[str]:
        """The names in the right-hand sides and in what is measured."""
        texts = (*self.rates, *(misfit.expression for misfit in self.cost.misfits))
        return {name for text in texts for name in names_used(text)}


def read_equations(file: Path, specs: Path) -> MinaoneEquations:
    """Read the file. The order of its names depends on the layout, which shows only in `specs`."""
    lines = LineReader(file)
    title = lines.take("the problem's name").text
    counts = read_counts(lines)
    dialect = find_dialect(specs, counts)
    rates = lines.take_several("a right-hand side", counts.states)
    cost = lines.take("the measurement cost")
    order = _KINDS_WITH_PAIRED_CONTROLS if dialect.paired_controls else _KINDS
    declared = {kind: lines.take_several("a name", getattr(counts, kind)) for kind in order}
    renamed = _input_names(chain.from_iterable(declared[kind] for kind in _KINDS), lines.remarks)
    _refuse_functions(lines.take_several("a function", counts.functions))
    if lines:
        spare = lines.take("a spare line")
        lines.remarks.append(
            spare.remark("the counts end before this line, so the rest is not read.")
        )

    for line in rates:
        _parse(line, renamed)
    names = {kind: tuple(renamed[line.text] for line in declared[kind]) for kind in _KINDS}
    return MinaoneEquations(
        title=title,
        dialect=dialect,
        rates=tuple(_rename(line.text, renamed) for line in rates),
        cost=split_cost(
            cost, _parse(cost, renamed), names["data"] + names["stimuli"], names["controls"]
        ),
        remarks=tuple(lines.remarks),
        **names,
    )


def _input_names(lines: Iterable[NumberedLine], remarks: list[str]) -> dict[str, str]:
    """Return the name that each declared one has in the input, where t is time."""
    declared: dict[str, NumberedLine] = {}
    for line in lines:
        if not NAME.fullmatch(line.text):
            raise line.unexpected("a name")
        if line.text in declared:
            raise line.error(
                f"{line.text!r} is already named on line {declared[line.text].number}. Rename one."
            )
        declared[line.text] = line
    renamed = {name: name for name in declared}
    if TIME in declared:
        renamed[TIME] = unused_name(TIME, declared)
        remarks.append(
            declared[TIME].remark(f"{TIME} becomes {renamed[TIME]}, since {TIME} is time.")
        )
    return renamed


def _rename(text: str, renamed: Mapping[str, str]) -> str:
    return NAME.sub(lambda name: renamed.get(name[0], name[0]), text)


def _refuse_functions(lines: list[NumberedLine]) -> None:
    if lines:
        names = ", ".join(repr(f"{line.fields[0]:.60}") for line in lines)
        raise lines[0].error(
            f"C++ functions cannot carry over: {names}. Write each one's formula into the "
            "equations in place of its calls, delete its line and set nF to 0."
        )


def _parse(line: NumberedLine, renamed: Mapping[str, str]) -> sympy.Expr:
    def look_up(name: str) -> Parsed:
        if name in renamed:
            return Parsed(sympy.Symbol(renamed[name]))
        if name == "pi":
            return Parsed(number(float(sympy.pi)))
        raise ExpressionError(f"{name!r} is not among the names below. {suggest(name, renamed)}")

    try:
        return parse(line.text, look_up).value
    except ExpressionError as error:
        raise line.error(str(error)) from None
