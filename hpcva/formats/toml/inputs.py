"""An input, read whole and validated."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from hpcva.arrays import Floats
from hpcva.formats.toml.data import Data, read_data, read_guess
from hpcva.formats.toml.document import locate
from hpcva.formats.toml.section import Section
from hpcva.formats.toml.setup import Setup, check_all_used, read_setup
from hpcva.formats.toml.twin import Truth, Twin

if TYPE_CHECKING:
    import pandas

Guess = Mapping[str, Floats | float]


@dataclass(frozen=True)
class Inputs:
    """What an input comes to. The estimator gets `setup` and `data`, and never `twin`."""

    name: str
    document: Section
    setup: Setup
    data: Data
    twin: Twin | None

    def replicate(self, number: int) -> tuple[Data, Truth | None]:
        """The data with another draw of a twin's noise. Number 0 is `data` itself."""
        if self.twin is None:
            return self.data, None
        data, truth = self.twin.draw(self.twin.seed + number)
        return replace(data, guess=self.data.guess), truth

    @property
    def truth(self) -> Truth | None:
        return self.replicate(0)[1]


def read_inputs(
    name: str,
    document: Section,
    frame: "pandas.DataFrame | None" = None,
    earlier: Callable[[Path, Setup], Guess] | None = None,
) -> Inputs:
    """`frame` stands in for the data file. `earlier` fetches a start from a store."""
    setup = read_setup(document)
    check_all_used(document, setup)
    if frame is not None:
        if not hasattr(frame, "iloc") or frame.ndim != 2:
            raise document.error(
                None, "data must be a pandas DataFrame. For a file, set data.file."
            )
        kept = {key: document.values[key] for key in document if key != "twin"}
        document = replace(document, values={"data": {}} | kept)
    if ("data" in document) == ("twin" in document):
        raise document.error(None, "give either [data] with a file, or [twin] to simulate data.")
    if "data" in document:
        data, twin = read_data(document.table("data"), setup, frame), None
    else:
        twin = Twin(document, setup)
        data = twin.draw(twin.seed)[0]

    start, guess = document.table("start"), dict[str, Floats | float]()
    if "store" in start and earlier is not None:
        guess |= earlier(locate(start, "store"), setup)
    if "file" in start:
        guess |= read_guess(start, setup)
    path = [
        np.broadcast_to(guess.get(name, np.nan), setup.grid.count) for name in setup.model.dynamic
    ]
    static = [guess.get(name, np.nan) for name in setup.model.static]
    vector = np.concatenate([np.column_stack(path).ravel(), np.array(static)])
    return Inputs(name, document, setup, replace(data, guess=vector), twin)
