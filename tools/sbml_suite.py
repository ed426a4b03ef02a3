"""Run time courses of the SBML Test Suite through hpcva, and count the right, refused and wrong.

The cases are those of $HPCVA_DATA/sbml_cases.tar.xz. Each becomes a twin with no noise, whose model
is the case's file. It is right if every value is within the case's own tolerances, and refused if
hpcva gives an error about the input. Anything else is a fault, and makes the exit status 1.
"""

import argparse
import logging
import os
import re
import signal
import sys
import tarfile
import tempfile
from collections import defaultdict
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import libsbml
import numpy as np
import pandas as pd

import hpcva

ARCHIVE = "sbml_cases.tar.xz"
_SHOWN_REASON = 110  # characters
_SHOWN_CASES = 12  # of one reason


class Outcome(NamedTuple):
    """How a case ended: right, refused, wrong, too slow or failed; and why, unless it is right."""

    verdict: str
    reason: str = ""


class _OutOfTime(BaseException):
    """A case has used up its time. No handler of ordinary errors may catch this."""


def unpack(archive: Path, folder: Path, numbers: Collection[int] = ()) -> list[Path]:
    """Unpack the cases with these numbers, or else all, and return their folders."""
    with tarfile.open(archive) as members:
        for member in members:
            if not numbers or int(Path(member.name).parts[0]) in numbers:
                members.extract(member, folder, filter="data")
    return sorted(folder.iterdir())


def judge(case: Path) -> Outcome:
    """Run the case in a folder, and compare it with its results."""
    settings = _settings(case)
    expected = pd.read_csv(case / f"{case.name}-results.csv", skipinitialspace=True)
    try:
        data = hpcva.build(_input(case, settings)).data
    except hpcva.InputError as error:
        return Outcome("refused", str(error))
    for index, name in enumerate(_names(settings["variables"])):
        computed = data[f"column {index}"].to_numpy()
        known = expected.iloc[:, index + 1].to_numpy(float)
        close = np.isclose(
            computed, known, float(settings["relative"]), float(settings["absolute"])
        )
        if not close.all():
            row = close.argmin()
            time = expected.iloc[row, 0]
            return Outcome("wrong", f"{name} at {time:g} is {computed[row]:g}, not {known[row]:g}")
    return Outcome("right")


def _settings(case: Path) -> dict[str, str]:
    lines = (case / f"{case.name}-settings.txt").read_text().splitlines()
    return {key: value.strip() for key, _, value in (line.partition(":") for line in lines)}


def _names(listed: str) -> list[str]:
    return listed.replace(",", " ").split()


def _input(case: Path, settings: dict[str, str]) -> dict[str, Any]:
    """Return the keys of a twin that reports the case's variables at its times."""
    path = max(case.glob(f"{case.name}-sbml-*.xml"))
    start = float(settings["start"])
    stop = start + float(settings["duration"])
    steps = int(settings["steps"])
    return {
        "model": str(path),
        "time": {"start": 0, "stop": stop},
        "measurements": {
            f"column {index}": {"of": expression, "sigma": 1}
            for index, expression in enumerate(_reported(path, settings))
        },
        "twin": {"times": [start + (stop - start) * step / steps for step in range(steps + 1)]},
    }


def _reported(path: Path, settings: dict[str, str]) -> Iterator[str]:
    """Yield the expression of each variable. A species may be wanted in either of its measures."""
    document = libsbml.readSBMLFromFile(str(path))
    if document.isPackageEnabled("comp"):
        options = libsbml.ConversionProperties()
        options.addOption("flatten comp", True)
        options.addOption("performValidation", False)
        document.convert(options)
    model = document.getModel()
    for name in _names(settings["variables"]):
        expression = _in_input(name)
        species = model.getSpecies(name)
        compartment = species and model.getCompartment(species.getCompartment())
        if compartment and compartment.getSpatialDimensionsAsDouble() != 0:
            is_amount = species.getHasOnlySubstanceUnits()
            if is_amount and name in _names(settings["concentration"]):
                expression += f" / {_in_input(compartment.getId())}"
            elif not is_amount and name in _names(settings["amount"]):
                expression += f" * {_in_input(compartment.getId())}"
        yield expression


def _in_input(name: str) -> str:
    return f"{name}_" if name.rstrip("_") == "t" else name


def _judge_within(case: Path, seconds: float) -> Outcome:
    def interrupt(*_: object) -> NoReturn:
        raise _OutOfTime

    signal.signal(signal.SIGPROF, interrupt)
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        return judge(case)
    except _OutOfTime:
        return Outcome("too slow", f"it took over {seconds:g} s")
    except Exception as error:
        return Outcome("failed", repr(error))
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def _kind_of(reason: str) -> str:
    """Return a refusal without its place, so that like ones can be counted together."""
    message = re.sub(r"^.*?\.xml[^:]*: ", "", reason)
    return re.split(r"\. |(?<= is not supported)", message)[0][:_SHOWN_REASON]


def _print_counts(outcomes: dict[str, Outcome]) -> None:
    cases: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for name, (verdict, reason) in outcomes.items():
        cases[verdict][_kind_of(reason) if verdict == "refused" else reason].append(name)
    for verdict in dict.fromkeys(["right", "refused", "wrong", *cases]):
        count = sum(map(len, cases[verdict].values()))
        print(f"{verdict}: {count} of {len(outcomes)} ({count / len(outcomes):.1%})")
        for reason, names in sorted(cases[verdict].items(), key=lambda item: -len(item[1])):
            if reason:
                print(f"  {len(names):3}  {reason}: {' '.join(names[:_SHOWN_CASES])}")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", type=int, help="their numbers; by default, all")
    parser.add_argument("--having", default="", help="only models that match this, as '<priority'")
    parser.add_argument("--seconds", type=float, default=30, help="of the processor, for each case")
    parser.add_argument("--verbose", action="store_true", help="print each case as it ends")
    options = parser.parse_args()
    archive = Path(os.environ.get("HPCVA_DATA", ""), ARCHIVE)
    if not archive.is_file():
        parser.error(f"set HPCVA_DATA to the folder that holds {ARCHIVE}")
    logging.disable(logging.WARNING)
    outcomes = {}
    with tempfile.TemporaryDirectory() as folder:
        for case in unpack(archive, Path(folder), options.cases):
            if any(re.search(options.having, path.read_text()) for path in case.glob("*.xml")):
                outcomes[case.name] = _judge_within(case, options.seconds)
                if options.verbose:
                    print(case.name, *outcomes[case.name], flush=True)
    if not outcomes:
        parser.error("no case is chosen")
    _print_counts(outcomes)
    return int(any(outcome.verdict not in ("right", "refused") for outcome in outcomes.values()))


if __name__ == "__main__":
    sys.exit(main())
