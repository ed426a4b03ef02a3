"""specs.txt: the grid, where the data lie, the bounds and the ladder."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from hpcva.formats.minaone.equations import Equations
from hpcva.formats.minaone.lines import Line, Lines


@dataclass(frozen=True)
class Sources:
    """The lines that name files: in formats 0 and 1 whole names, in 2 and 3 their prefixes."""

    guess: Line | None
    data: tuple[Line, ...]
    stimuli: tuple[Line, ...]
    extension: str | None = None  # in formats 2 and 3 alone
    starts: int = 0  # for each data set; with 0 there is one set, and no file is numbered


@dataclass(frozen=True)
class Specs:
    count: int  # of times
    skip: int
    step: float
    sources: Sources
    bounds: Mapping[str, tuple[float, float]]
    rf0: Mapping[str, float]  # of the states
    initial: Mapping[str, float]  # of the controls
    alpha: float
    betas: range
    output_format: int
    remarks: tuple[str, ...]


def read_specs(file: Path, equations: Equations) -> Specs:
    lines = Lines(file)
    count = 2 * _at_least(lines, "T, half the number of steps", 1) + 1
    skip = _at_least(lines, "the number of rows to skip", 0)
    line, (double_step,) = lines.take_numbers("twice the data's time step", 1)
    if double_step <= 0:
        raise line.error("the time step must be positive. Give twice the data's step.")
    sources = _sources(lines, equations)

    bounds: dict[str, tuple[float, float]] = {}
    third: dict[str, float] = {}
    for names, fields in (
        (equations.states, "low,high,Rf0"),
        (equations.controls, "low,high,initial"),
        (equations.parameters, "low,high"),
    ):
        for name in names:
            line, values = lines.take_numbers(f"{fields} of {name}", fields.count(",") + 1)
            if values[0] > values[1]:
                raise line.error(f"the bounds of {name} are reversed. Put the lower one first.")
            if name in equations.states and values[2] <= 0:
                raise line.error(f"Rf0 of {name} must be positive. Try 0.01.")
            bounds[name], third[name] = (values[0], values[1]), values[-1]

    alpha, betas = _ladder(lines)
    output_format = lines.take_whole("the output format")[1][0] if lines else 0
    if lines:
        raise lines.take("").unexpected("the end of the file")
    return Specs(
        count,
        skip,
        double_step / 2,
        sources,
        bounds,
        {name: third[name] for name in equations.states},
        {name: third[name] for name in equations.controls},
        alpha,
        betas,
        output_format,
        tuple(lines.remarks),
    )


def _at_least(lines: Lines, wanted: str, least: int) -> int:
    line, (value,) = lines.take_whole(wanted)
    if value < least:
        raise line.error(f"{wanted}: {value} is too few. Give {least} or more.")
    return value


def _sources(lines: Lines, equations: Equations) -> Sources:
    wanted = "the input format (0, 1, 2 or 3)"
    line, (form,) = lines.take_whole(wanted)
    if form not in range(4):
        raise line.unexpected(wanted)
    if form < 2:
        return Sources(
            lines.take("the initial guess's file") if form == 1 else None,
            tuple(lines.take(f"the file of {name}") for name in equations.data),
            tuple(lines.take(f"the file of {name}") for name in equations.stimuli),
        )
    if len(equations.data) > len(equations.states):
        raise line.error("this format holds at most nY data series. Use format 0 or 1.")
    starts = _at_least(lines, "the number of starts for each data set", 0)
    extension = lines.take("the files' extension").as_path
    return Sources(
        lines.take("the initial guesses' prefix") if form == 3 else None,
        (lines.take("the observations' prefix"),),
        (lines.take("the stimuli's prefix"),) if equations.stimuli else (),
        extension,
        starts,
    )


def _ladder(lines: Lines) -> tuple[float, range]:
    line, (alpha, step, end) = lines.take_numbers("alpha,beta_step,beta_end", 3)
    if step < 1 or not step.is_integer() or not end.is_integer():
        raise line.error(
            "in alpha,beta_step,beta_end the last two are whole numbers, and the step is 1 or "
            "more. Try 2,1,30."
        )
    if end <= step:  # a single rung, which alpha does not affect
        return (alpha if alpha > 1 else 2.0), range(1)
    if alpha <= 1:
        raise line.error("alpha must be greater than 1, so that R_f grows. Try 2.")
    return alpha, range(0, int(end), int(step))
