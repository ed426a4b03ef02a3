"""equations.txt: the names, the right-hand sides and the measurement cost."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import sympy

from hpcva.errors import suggest
from hpcva.formats.minaone.cost import Cost, split_cost
from hpcva.formats.minaone.counts import read_counts
from hpcva.formats.minaone.layout import Layout, find_layout
from hpcva.formats.minaone.lines import Line, Lines
from hpcva.formats.toml.expressions import NAME, ExpressionError, Parsed, names_used, number, parse
from hpcva.problem.model import TIME


@dataclass(frozen=True)
class Equations:
    title: str
    layout: Layout
    states: tuple[str, ...]
    controls: tuple[str, ...]
    parameters: tuple[str, ...]
    data: tuple[str, ...]
    stimuli: tuple[str, ...]
    rates: tuple[str, ...]  # as the user wrote them
    cost: Cost
    remarks: tuple[str, ...]

    @property
    def used(self) -> set[str]:
        """The names in the right-hand sides and in what is measured."""
        texts = (*self.rates, *(square.of for square in self.cost.measured))
        return {name for text in texts for name in names_used(text)}


def read_equations(file: Path, specs: Path) -> Equations:
    """The order of the names depends on the layout, which shows only in `specs`."""
    lines = Lines(file)
    title = lines.take("the problem's name").text
    counts = read_counts(lines)
    layout = find_layout(specs, counts)
    rates = [lines.take("a right-hand side") for _ in range(counts.states)]
    cost = lines.take("the measurement cost")

    def names(count: int) -> list[Line]:
        return [lines.take("a name") for _ in range(count)]

    states = names(counts.states)
    if layout.paired_controls:
        parameters, controls = names(counts.parameters), names(counts.controls)
    else:
        controls, parameters = names(counts.controls), names(counts.parameters)
    groups = [states, controls, parameters, names(counts.data), names(counts.stimuli)]
    ours = _our_names([line for group in groups for line in group], lines.remarks)
    _refuse_functions([lines.take("a function") for _ in range(counts.functions)])
    if lines:
        lines.remarks.append(
            lines.take("").remark("the counts end before this line, so the rest is not read.")
        )

    for line in rates:
        _parse(line, ours)
    named = [tuple(ours[line.text] for line in group) for group in groups]
    return Equations(
        title,
        layout,
        named[0],
        controls=named[1],
        parameters=named[2],
        data=named[3],
        stimuli=named[4],
        rates=tuple(NAME.sub(lambda m: ours.get(m[0], m[0]), line.text) for line in rates),
        cost=split_cost(cost, _parse(cost, ours), (*named[3], *named[4]), named[1]),
        remarks=tuple(lines.remarks),
    )


def _our_names(lines: list[Line], remarks: list[str]) -> dict[str, str]:
    """For each declared name, the one that it has in the input."""
    declared: dict[str, Line] = {}
    for line in lines:
        if not NAME.fullmatch(line.text):
            raise line.unexpected("a name")
        if line.text in declared:
            raise line.error(
                f"{line.text!r} is already named on line {declared[line.text].number}. Rename one."
            )
        declared[line.text] = line
    ours = {name: name for name in declared}
    if TIME in declared:
        while ours[TIME] in declared:
            ours[TIME] += "_"
        remarks.append(declared[TIME].remark(f"{TIME} becomes {ours[TIME]}, since {TIME} is time."))
    return ours


def _refuse_functions(lines: list[Line]) -> None:
    if lines:
        names = ", ".join(repr(line.text.partition(",")[0].strip()[:60]) for line in lines)
        raise lines[0].error(
            f"C++ functions cannot carry over: {names}. Write each one's formula into the "
            "equations in place of its calls, delete its line and set nF to 0."
        )


def _parse(line: Line, ours: Mapping[str, str]) -> sympy.Expr:
    def lookup(name: str) -> Parsed:
        if name in ours:
            return Parsed(sympy.Symbol(ours[name]))
        if name == "pi":
            return Parsed(number(float(sympy.pi)))
        raise ExpressionError(f"{name!r} is not among the names below. {suggest(name, ours)}")

    try:
        return parse(line.text, lookup).value
    except ExpressionError as error:
        raise line.error(str(error)) from None
