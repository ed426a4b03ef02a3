"""Run forward from a store's posterior. Writes hubverse quantiles, and a fan chart beside them.

Given an input in place of a store, it fits that first, with or without mpirun.
"""

import argparse
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hpcva.cli.limits import add_limits
from hpcva.cli.options import add_overwrite, add_settings, run_inputs
from hpcva.cli.streams import print_path
from hpcva.errors import InputError
from hpcva.launch.dispatcher import Dispatcher

_DEFAULT_HORIZON = 14  # in the model's time units, so two weeks where those are days


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("store", type=Path, metavar="STORE", help="or INPUT.toml")
    parser.add_argument(
        "--horizon",
        type=float,
        help=f"in the model's time units ({_DEFAULT_HORIZON}, or the hub's)",
    )
    parser.add_argument(
        "--out",
        type=Path,
        metavar="FILE.csv",
        help="by default, <store>_forecast.csv, with any scenario in its name",
    )
    parser.add_argument(
        "--hub",
        action="store_true",
        help="write the submission that [forecast.hub] describes; --out may then be a folder",
    )
    parser.add_argument(
        "--scale",
        action="append",
        default=[],
        metavar="NAME=FACTOR[@TIME]",
        help="a scenario: K_i=0.7@2020-11-01 is transmission down 30%% from that date",
    )
    parser.add_argument(
        "--capacity",
        action="append",
        default=[],
        metavar="NAME=LEVEL",
        help="print the chance and the likely date of passing it, as in icu=5000",
    )
    parser.add_argument(
        "--results",
        type=Path,
        default=Path("results"),
        metavar="DIR",
        help="for an input's store (results)",
    )
    add_settings(parser)
    add_overwrite(parser)
    add_limits(parser)


def main(options: argparse.Namespace, dispatcher: Dispatcher | None = None) -> None:
    """Forecast from the store. There is a dispatcher only if an input must be fitted first."""
    from hpcva.api.result import open_result

    scale = _parse_scalings(options.scale)
    capacity = _parse_capacities(options.capacity)
    horizon = options.horizon
    if horizon is None and not options.hub:
        horizon = _DEFAULT_HORIZON
    store = _fitted_store(options, dispatcher)
    forecast = open_result(store).forecast(horizon, scale=scale, capacity=capacity)
    if options.hub:
        print_path(forecast.to_hub(options.out or store.resolve().parent, chart=True))
    else:
        forecast.save(options.out)
    for chance in forecast.chances:
        print(_describe_chance(chance))


def _fitted_store(options: argparse.Namespace, dispatcher: Dispatcher | None) -> Path:
    """Return the store that was named, or fit the input that was named and return its store."""
    if dispatcher is not None and options.store.suffix == ".toml":
        (store,) = run_inputs(dispatcher, [options.store], options.results, options)
        return store
    if options.set:
        raise InputError(
            f"--set changes an input, and {options.store} is a store. Name its input instead."
        )
    return options.store


def _describe_chance(chance: Mapping[str, Any]) -> str:
    text = "{target} passes {capacity:g} with probability {probability:.0%}".format(**chance)
    if chance["date"] is not None:
        earliest, latest = chance["interval"]
        text += f", and if so around {chance['date']} (90%: {earliest} to {latest})"
    return f"{text}."


def _parse_scalings(texts: list[str]) -> dict[str, list[Any]]:
    """Return each name's scalings, as (factor,) or as (factor, the time or date of its start)."""
    scalings: dict[str, list[Any]] = defaultdict(list)
    for text in texts:
        name, equals, rest = text.rpartition("=")  # A label may hold either sign.
        number, _, start = rest.partition("@")
        name, factor = _parse_named_number("--scale", f"{name}{equals}{number}")
        scalings[name].append((factor, _parse_time(start)) if start else (factor,))
    return scalings


def _parse_capacities(texts: list[str]) -> dict[str, list[Any]]:
    capacities = defaultdict(list)
    for text in texts:
        name, level = _parse_named_number("--capacity", text)
        capacities[name].append(level)
    return capacities


def _parse_named_number(flag: str, text: str) -> tuple[str, float]:
    name, _, number = text.rpartition("=")
    try:
        return name, float(number)
    except ValueError:
        raise InputError(f"{flag} {text}: write a name, '=' and a number.") from None


def _parse_time(text: str) -> float | str:
    """Return a time as a number. Any other text is left for the API to read as a date."""
    try:
        return float(text)
    except ValueError:
        return text
