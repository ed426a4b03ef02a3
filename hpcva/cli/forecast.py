"""Run forward from a store's estimate. Writes hubverse quantiles, and a fan chart beside them."""

import argparse
import logging
from pathlib import Path

from hpcva.api.result import open_result
from hpcva.errors import InputError
from hpcva.files import write_file
from hpcva.report.report import as_png

log = logging.getLogger(__name__)


def arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("store", type=Path, metavar="STORE")
    parser.add_argument("--horizon", type=float, default=14, help="in the model's time units (14)")
    parser.add_argument(
        "--out", type=Path, metavar="FILE.csv", help="by default, <store>_forecast.csv"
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


def main(options: argparse.Namespace) -> None:
    result = open_result(options.store)
    forecast = result.forecast(
        options.horizon,
        scale=dict(map(_scaling, options.scale)),
        capacity=dict(_named_number("--capacity", text) for text in options.capacity),
    )
    store = options.store.resolve()
    out = options.out or store.with_name(f"{store.stem}_forecast.csv")
    if out.suffix == ".png" or (out.is_file() and not _is_forecast(out)):
        raise InputError(
            f"{out}: this is no forecast's table to replace. Give --out a new .csv name."
        )
    forecast.to_csv(out)
    if out.is_file() and out.parent != Path("/dev"):
        write_file(out.with_suffix(".png"), as_png(forecast.figure()))
        log.info("Wrote %s and %s.", out, out.with_suffix(".png"))
    for target, passing in forecast.capacities.items():
        chance = (
            f"{target} passes {passing['capacity']:g} with probability {passing['probability']:.0%}"
        )
        if passing["date"] is not None:
            chance += ", and if so around {} (90%: {} to {})".format(
                passing["date"], *passing["interval"]
            )
        print(f"{chance}.")


def _is_forecast(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(21) in (b"", b"reference_date,target")


def _named_number(flag: str, text: str) -> tuple[str, float]:
    name, _, number = text.rpartition("=")
    try:
        return name, float(number)
    except ValueError:
        raise InputError(f"{flag} {text}: write a name, '=' and a number.") from None


def _scaling(text: str) -> tuple[str, float | tuple[float, float | str]]:
    setting, _, first = text.partition("@")
    name, factor = _named_number("--scale", setting)
    try:
        return name, (factor, float(first)) if first else factor
    except ValueError:
        return name, (factor, first)
