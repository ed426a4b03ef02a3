"""Measure a plan's promise on the COVID twin, by really adding the data and fitting again.

Each plan is made from experiment ii. Its measurements are then drawn from the twin's truth, added
to the data, and fitted, for several seeds. The same is done for evenly spaced times of each option,
at the same cost.
"""

import argparse
import logging
import tempfile
import tomllib
from pathlib import Path
from typing import Any

import numpy as np

import hpcva

INPUTS = Path(__file__).parents[1] / "inputs"
TWIN = INPUTS / "exp_ii.toml"
_QUICK = {"anneal.solver": "banded", "anneal.paths": 2}
_OFFER_KEYS = ("times", "cost")
_TWIN_NOISE = ("sigma", "sigma_relative")

Times = dict[str, list[float]]  # of each option


def offered(plan: dict[str, Any]) -> Times:
    """Return the times of each option."""
    times = {}
    for name, option in plan["options"].items():
        given = option["times"]
        if "every" in given:
            given = np.arange(given.get("from", 0), plan["until"] + 1, given["every"])
        times[name] = list(given)
    return times


def evenly_spaced(plan: dict[str, Any], chosen: Times) -> Times:
    """Return as many times of each option as were chosen, spread evenly over those on offer."""
    spread = {}
    for name, times in offered(plan).items():
        count = len(chosen[name])
        spread[name] = [times[(2 * k + 1) * len(times) // (2 * count)] for k in range(count)]
    return spread


def refitted_sds(plan: dict[str, Any], times: Times, seed: int, folder: str) -> np.ndarray:
    """Return the SDs of f_sympt and of the ICU's peak, in a fit that has these further data."""
    series = {}
    noise = {}
    for name, option in plan["options"].items():
        if times[name]:
            keys = {key: value for key, value in option.items() if key not in _OFFER_KEYS}
            series[f"measurements.{name}"] = keys
            noise[f"twin.noise.{name}"] = {k: v for k, v in keys.items() if k in _TWIN_NOISE}
    data = hpcva.load(TWIN, series | noise | {"twin.seed": seed}).data
    for name in times.keys() & set(data):
        data.loc[~data["t"].isin(times[name]), name] = np.nan
    result = hpcva.run(hpcva.load(TWIN, _QUICK | series, data=data), folder, overwrite=True)
    icu = result.bands().sel(quantity="icu")
    at_peak = icu.sd[icu.estimate.argmax("time")].item()
    return np.array([result.summary()["static"]["f_sympt"]["sd"], at_peak])


def main() -> None:
    """Print the promised and the real SDs, for the shipped plan and for some budgets."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plan", type=Path, default=INPUTS / "questions" / "serology.toml")
    parser.add_argument("--budgets", type=float, nargs="*", default=[45, 85, 130])
    parser.add_argument("--seeds", type=int, default=5)
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    stated = tomllib.loads(options.plan.read_text())
    targets = {"f_sympt": {}, "icu_peak": {"of": "peak(icu)"}}
    plans = [stated, *(stated | {"budget": x, "targets": targets} for x in options.budgets)]
    print("cost  target    promised  refitted  ratio  evenly spaced")
    with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as again:
        result = hpcva.run(hpcva.load(TWIN, _QUICK), first)
        for plan in plans:
            summary = result.plan(plan).summary
            chosen: Times = {name: [] for name in plan["options"]}
            for each in summary["chosen"]:
                chosen[each["option"]].append(each["time"])
            seeds = range(options.seeds)
            real, even = (
                np.sqrt(np.mean([refitted_sds(plan, times, x, again) ** 2 for x in seeds], axis=0))
                for times in (chosen, evenly_spaced(plan, chosen))
            )
            for index, (name, target) in enumerate(summary["targets"].items()):
                promised = target["sd_after"]
                print(
                    f"{summary['cost']:<6g}{name:10}{promised:<10.3g}{real[index]:<10.3g}"
                    f"{promised / real[index]:<7.2f}{even[index]:.3g}"
                )


if __name__ == "__main__":
    main()
