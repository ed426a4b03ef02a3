"""From a minAone folder to the files that stand for it, checked by reading them back."""

import tempfile
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from hpcva.errors import InputError
from hpcva.formats.minaone.equations import read_equations
from hpcva.formats.minaone.series import Number, Series
from hpcva.formats.minaone.specs import read_specs
from hpcva.formats.minaone.weights import weigh
from hpcva.formats.minaone.writing import Job, csv_text, input_text
from hpcva.formats.toml.document import MAX_BYTES, as_section
from hpcva.formats.toml.inputs import read_inputs
from hpcva.formats.toml.section import Origin

MAX_REMARKS = 5


@dataclass(frozen=True)
class Translation:
    inputs: Mapping[Path, str]
    tables: Mapping[Path, str]  # the CSV files that the inputs name
    remarks: list[str]  # on whatever was read in a way that may surprise


def translate_folder(folder: Path, out: Path) -> Translation:
    """One input for each data set and each initial guess, named after `out`. Nothing is written."""
    equations = read_equations(folder / "equations.txt", folder / "specs.txt")
    specs = read_specs(folder / "specs.txt", equations)
    series = Series(folder, equations, specs)
    data_sets = {number: weigh(equations, data) for number, data in series.data_sets().items()}
    starts = series.starts()
    remarks = [*equations.remarks, *_first_few(specs.remarks), *_first_few(series.remarks)]
    remarks += _first_few([remark for data in data_sets.values() for remark in data.remarks])

    def named(ending: str, data_set: Number = None, start: Number = None) -> Path:
        """Numbered as minAone numbers its result files."""
        labels = [f"_{k}{n}" for k, n in (("PATH", data_set), ("IC", start)) if n is not None]
        return out.with_name("".join([out.stem, *labels, ending]))

    tables = {named(".csv", n): csv_text(specs, data.columns) for n, data in data_sets.items()}
    for number, start in starts.items():
        columns = dict(zip(equations.states, start.states.T, strict=True))
        tables[named("_start.csv", start=number)] = csv_text(specs, columns)
    jobs = [
        Job(
            named(out.suffix, data_set, number),
            named(".csv", data_set),
            weighted,
            named("_start.csv", start=number) if starts else None,
            starts[number].parameters if starts else {},
        )
        for data_set, weighted in data_sets.items()
        for number in list(starts) or [None]
    ]
    inputs = {job.input: input_text(specs, job, remarks) for job in jobs}
    _read_back(folder, inputs, tables)
    return Translation(inputs, tables, remarks)


def _first_few(remarks: Sequence[str]) -> list[str]:
    if len(remarks) <= MAX_REMARKS:
        return list(remarks)
    return [*remarks[: MAX_REMARKS - 1], f"There are {len(remarks) - MAX_REMARKS + 1} more such."]


def _read_back(folder: Path, inputs: Mapping[Path, str], tables: Mapping[Path, str]) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        for path, text in tables.items():
            Path(scratch, path.name).write_text(text, encoding="utf-8")
        origin = Origin(f"{folder}: in the translated input", Path(scratch))
        for path, text in inputs.items():
            if len(text.encode()) > MAX_BYTES:
                raise InputError(
                    f"{folder}: the input would pass {MAX_BYTES:,} bytes. Shorten the equations."
                )
            read_inputs(path.stem, as_section(tomllib.loads(text), origin))
