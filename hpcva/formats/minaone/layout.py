"""Tell minAone's layout of specs.txt from that of minAzero, its forerunner."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from hpcva.errors import InputError
from hpcva.formats.minaone.counts import SIX_COUNTS, Counts
from hpcva.formats.minaone.lines import Line, read_lines

_HEAD = 3  # T, the rows to skip and the step, which the layouts share


@dataclass(frozen=True)
class Layout:
    minazero: bool = False
    ladder: bool = True  # whether there is a line alpha,beta_step,beta_end
    # minAzero follows each control's bounds with its derivative's, and names parameters first.
    paired_controls: bool = False


def find_layout(file: Path, counts: Counts) -> Layout:
    """minAone has a number after the step, where minAzero has a file's name."""
    lines = read_lines(file)[_HEAD:]
    if not lines:
        return Layout()  # reading it says what is missing
    first, files = lines[0], counts.data + counts.stimuli
    flag = lines[files].whole if files < len(lines) else None
    rest = lines[files + 1 + flag :] if flag in (0, 1) else []
    if first.whole is not None:
        if rest and len(rest[0].numbers) >= 4 and (file.parent / first.as_path).is_file():
            raise first.error(
                f"{first.text[:60]!r} may be minAone's input format or minAzero's first data "
                "file. Give the data files names that are not numbers."
            )
        if not counts.complete:
            raise counts.line.error(
                f"expected {SIX_COUNTS}, since {file.name} has minAone's format line. Add what "
                "is missing, and check that the controls are named before the parameters."
            )
        return Layout()
    if flag not in (0, 1):
        raise first.error(
            f"expected the input format (0, 1, 2 or 3), but found {first.text[:60]!r}. Nor is "
            f"this minAzero's layout, which has nM + nI = {files} file names here and then 0 or "
            "1. Add the format, or correct the counts in equations.txt."
        )
    for line in rest[: counts.states]:
        if len(line.numbers) < 4:
            raise line.error(
                "without a format line this is minAzero's layout, in which a state is "
                f"low,high,guess,Rf0, but found {line.text[:60]!r}. Complete it. If the states "
                f"are minAone's low,high,Rf0, move the {flag} on line {lines[files].number}"
                f"{' and the guess file' * flag} above line {first.number}."
            )
    return _minazero(file, rest[counts.states :], counts)


def _minazero(file: Path, lines: Sequence[Line], counts: Counts) -> Layout:
    """From the lines after the states."""
    if lines and lines[-1].whole is not None:  # the output format
        lines = lines[:-1]
    ladder = bool(lines) and _is_ladder(lines[-1].numbers)
    spare = len(lines) - ladder - counts.parameters - counts.controls
    if spare not in (0, counts.controls):
        place = f"line {lines[0].number}" if lines else "at its end"
        raise InputError(
            f"{file}: {place}: minAzero's layout has bounds for nU = {counts.controls} controls, "
            f"on one line or two each, and for nP = {counts.parameters} parameters, but "
            f"{len(lines) - ladder} lines follow the states"
            f"{' before alpha,beta_step,beta_end' * ladder}. Correct them or the counts in "
            "equations.txt, and keep each guess within its bounds."
        )
    return Layout(True, ladder, paired_controls=spare > 0)


def _is_ladder(numbers: Sequence[float]) -> bool:
    """Whether they make sense as alpha,beta_step,beta_end and not as low,high,guess."""
    if len(numbers) < 3:
        return False
    alpha, step, end = numbers[:3]
    return alpha > 1 and step.is_integer() and end.is_integer() and max(alpha, end) > step
