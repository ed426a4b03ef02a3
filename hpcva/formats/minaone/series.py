"""The files that specs.txt names: data sets and initial guesses.

minAone reads each as one stream of numbers, wherever its lines break, and so does this.
"""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpcva.arrays import Floats
from hpcva.formats.minaone.equations import Equations
from hpcva.formats.minaone.lines import Line, read_lines
from hpcva.formats.minaone.specs import Specs

Number = int | None  # of a data set or a start, where files are numbered


@dataclass(frozen=True)
class Column:
    values: Floats  # at each time
    file: Path
    lines: list[int]  # on which the values stand

    def place(self, row: int) -> str:
        return f"{self.file}: line {self.lines[row]}"


DataSet = Mapping[str, Column]  # the data, then the stimuli


@dataclass(frozen=True)
class Start:
    states: Floats  # (time, state)
    parameters: Mapping[str, float]


class Series:
    """Reads a folder's files. `remarks` gathers what the user should be told."""

    def __init__(self, folder: Path, equations: Equations, specs: Specs) -> None:
        self._folder, self._equations, self._specs = folder, equations, specs
        self._sources = specs.sources
        self.remarks: list[str] = []

    def data_sets(self) -> dict[Number, DataSet]:
        return {number: self._data_set(number) for number in self._numbers(self._sources.data[0])}

    def starts(self) -> dict[Number, Start]:
        """The initial guesses, if any. Every data set shares them."""
        if (line := self._sources.guess) is None:
            return {}
        numbers = self._numbers(line, below=self._sources.starts)
        return {number: self._start(line, number) for number in numbers}

    def _data_set(self, number: Number) -> DataSet:
        sources, equations = self._sources, self._equations
        if sources.extension is None:
            files = [self._columns(line, None, 1) for line in sources.data + sources.stimuli]
        else:
            files = [
                self._columns(sources.data[0], number, len(equations.states), len(equations.data)),
                *(self._columns(line, number, len(equations.stimuli)) for line in sources.stimuli),
            ]
        columns = [column for file in files for column in file]
        return dict(zip(equations.data + equations.stimuli, columns, strict=True))

    def _columns(self, line: Line, number: Number, width: int, kept: int = 0) -> list[Column]:
        """The first `kept` columns, or all, of a file that has `width` of them."""
        file, specs = self._file(line, number), self._specs
        lines = read_lines(file, line)
        widths = {len(row.text.split()) for row in lines}
        if len(lines) > 1 and len(widths) == 1 and (found := widths.pop()) not in (1, width):
            self.remarks.append(
                f"{file}: its lines hold {found} numbers, but like minAone this takes {width} for "
                "each time. Check that it has no time column, and a column for every state in "
                "formats 2 and 3."
            )
        words = _words(lines)
        first, last = specs.skip * width, (specs.skip + specs.count) * width
        if len(words) < last:
            raise line.error(
                f"{file} holds {len(words):,} numbers, but {specs.skip:,} skipped and "
                f"{specs.count:,} used rows of {width} need {last:,}. Lower T or the rows to skip."
            )
        columns = [words[first + k : last : width] for k in range(kept or width)]
        return [Column(_values(c), file, [row.number for row, _ in c]) for c in columns]

    def _start(self, line: Line, number: Number) -> Start:
        file, specs, width = self._file(line, number), self._specs, len(self._equations.states)
        words = _words(read_lines(file, line))
        path_size = specs.count * width
        minazero = self._equations.layout.minazero  # whose parameters' guesses are in specs.txt
        names = () if minazero else self._equations.parameters
        size = path_size + len(names)
        # minAone skips rows here as it does in the data. A file with none to spare is all guess.
        first = 0 if len(words) == size else specs.skip * width
        if len(words) < first + size:
            raise line.error(
                f"{file} holds {len(words):,} numbers, but a guess is {specs.count:,} rows of "
                f"{width} states{'' if minazero else ' and then the parameters'}, {size:,} in all"
                f"{f', after the {first:,} of the skipped rows' if first else ''}. Complete it."
            )
        if len(words) > first + size and not minazero:
            self.remarks.append(
                f"{file}: it is longer than the path. As in minAone, the parameters' guesses are "
                "the numbers right after the path's last row, not those at the end. Check them."
            )
        values = _values(words[first : first + size])
        guesses = dict(zip(names, values[path_size:].tolist(), strict=True))
        return Start(values[:path_size].reshape(-1, width), guesses)

    def _file(self, line: Line, number: Number) -> Path:
        if self._sources.extension is None:
            return self._folder / line.as_path
        label = "" if number is None else number
        return self._folder / f"{line.as_path}{label}.{self._sources.extension}"

    def _numbers(self, line: Line, below: float = math.inf) -> list[Number]:
        """The numbers for which there is a file with the line's prefix."""
        if not self._sources.starts:
            return [None]
        example, suffix = self._file(line, 0), f".{self._sources.extension}"
        prefix = example.name.removesuffix(f"0{suffix}")
        pattern = re.compile(f"{re.escape(prefix)}(0|[1-9][0-9]*){re.escape(suffix)}")
        try:
            names = [file.name for file in example.parent.iterdir()]
        except (OSError, ValueError):
            names = []
        found = sorted(int(match[1]) for name in names if (match := pattern.fullmatch(name)))
        if not found or found[0] >= below:
            raise line.error(
                f"there is no numbered file such as {example}. Correct the prefix or the "
                "extension, or for files without numbers give 0 starts for each data set."
            )
        return [number for number in found if number < below]


def _words(lines: list[Line]) -> list[tuple[Line, str]]:
    return [(line, word) for line in lines for word in line.text.split()]


def _values(words: list[tuple[Line, str]]) -> Floats:
    values = np.empty(len(words))
    for index, (line, word) in enumerate(words):
        try:
            values[index] = float(word)
        except ValueError:
            values[index] = np.nan
        if not math.isfinite(values[index]):
            raise line.error(
                f"{word[:30]!r} is not a finite number. The file should hold numbers separated "
                "by white space, and nothing else."
            )
    return values
