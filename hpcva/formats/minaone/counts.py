"""The counts at the head of equations.txt, on which the meaning of every other line depends."""

from dataclasses import dataclass

from hpcva.formats.minaone.lines import Line, Lines

SIX_COUNTS = "the six counts nY,nP,nU,nI,nF,nM"


@dataclass(frozen=True)
class Counts:
    line: Line
    states: int
    parameters: int
    controls: int
    stimuli: int
    functions: int
    data: int
    complete: bool  # older files stop before nM, or before nF


def read_counts(lines: Lines) -> Counts:
    """From the line after the problem's name. Without nM, the names left over are the data's."""
    given = lines.peek(SIX_COUNTS).text.count(",") + 1
    line, counts = lines.take_whole(SIX_COUNTS, given if given in (4, 5) else 6)
    if given < 6:
        counts += [0] * (5 - given)
        counts.append(max(1, len(lines) - (counts[0] + 1 + sum(counts))))
    states, parameters, controls, stimuli, functions, data = counts
    if min(counts) < 0 or not states or not data:
        raise line.error("nY and nM must be 1 or more, and no count negative. Correct them.")
    needed = states + 1 + sum(counts)
    if len(lines) < needed:
        raise line.error(
            f"these counts call for {needed} more lines, but {len(lines)} follow. "
            "Correct nY,nP,nU,nI,nF,nM, or add what is missing."
        )
    return Counts(line, states, parameters, controls, stimuli, functions, data, given == 6)
