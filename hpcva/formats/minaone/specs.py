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
    guesses: Mapping[str, float]  # of the controls; in minAzero, of states and parameters too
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
    layout = equations.layout
    sources = (_minazero_sources if layout.minazero else _sources)(lines, equations)

    bounds: dict[str, tuple[float, float]] = {}
    rf0: dict[str, float] = {}
    guesses: dict[str, float] = {}
    for name in equations.states + equations.controls + equations.parameters:
        fields = _fields(lines, equations, name)
        line, values = lines.take_numbers(f"{fields} of {name}", fields.count(",") + 1)
        if values[0] > values[1]:
            raise line.error(f"the bounds of {name} are reversed. Put the lower one first.")
        bounds[name] = values[0], values[1]
        if name in equations.states:
            if values[-1] <= 0:
                raise line.error(f"Rf0 of {name} must be positive. Try 0.01.")
            if name == equations.states[0] and not layout.minazero and len(line.numbers) > 3:
                lines.remarks.append(
                    line.remark(
                        "as in minAone, a state's Rf0 is its third number. If these lines are "
                        "minAzero's low,high,guess,Rf0, delete the guesses."
                    )
                )
            rf0[name] = values.pop()
        if len(values) > 2:
            guesses[name] = values[2]
        if name in equations.controls and layout.paired_controls:
            lines.take_numbers(f"low,high of the derivative of {name}", 2)

    if layout.minazero:
        lines.remarks.insert(0, f"{file}: {_as_read(lines, equations)}")
    alpha, betas = _ladder(lines) if layout.ladder else (2.0, range(1))
    output_format = lines.take_whole("the output format")[1][0] if lines else 0
    if lines:
        raise lines.take("").unexpected("the end of the file")
    return Specs(
        count,
        skip,
        double_step / 2,
        sources,
        bounds,
        rf0,
        guesses,
        alpha,
        betas,
        output_format,
        tuple(lines.remarks),
    )


def _fields(lines: Lines, equations: Equations, name: str) -> str:
    minazero = equations.layout.minazero
    if name in equations.states:
        return "low,high,guess,Rf0" if minazero else "low,high,Rf0"
    if name in equations.controls:
        return "low,high,initial"
    guessed = minazero and len(lines.peek(f"low,high,guess of {name}").numbers) > 2
    return "low,high,guess" if guessed else "low,high"


def _as_read(lines: Lines, equations: Equations) -> str:
    """What was made of minAzero's layout. `lines` has come to the ladder, if there is one."""
    said = ["it has no format line, so it is read in minAzero's layout."]
    if equations.controls:
        said.append(f"The controls are {', '.join(equations.controls)[:200]}.")
    if equations.layout.ladder:
        said.append(f"Line {lines.peek('the ladder').number} is alpha,beta_step,beta_end.")
    else:
        said.append("It has no ladder, so R_f stays as given. To anneal, raise beta_max.")
    return " ".join(said)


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


def _minazero_sources(lines: Lines, equations: Equations) -> Sources:
    data = tuple(lines.take(f"the file of {name}") for name in equations.data)
    stimuli = tuple(lines.take(f"the file of {name}") for name in equations.stimuli)
    _, (guessed,) = lines.take_whole("0, or 1 for an initial guess")
    return Sources(lines.take("the initial guess's file") if guessed else None, data, stimuli)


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
