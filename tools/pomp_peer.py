"""Time pypomp's particle filter on measles in one town, for `pomp_benchmark.py`.

This runs in an interpreter that has pypomp, and needs no hpcva. Its argument is a JSON object with
the `town`, its `parameters`, and the numbers of `particles` and of `passes`. Each pass prints a
line of JSON, with the `log_likelihood` and the processor's `seconds`. The first pass compiles.
"""

import json
import sys
import time

import jax
import pypomp

_DEATH_RATE = 0.02  # per year, as in inputs/measles.toml


def time_passes(town: str, parameters: dict[str, float], particles: int, passes: int) -> None:
    recovered = 1 - parameters["S_0"] - parameters["E_0"] - parameters["I_0"]
    theta = pypomp.PompParameters(parameters | {"mu": _DEATH_RATE, "R_0": recovered})
    model = pypomp.models.UKMeasles.pomp(town, theta, model="001", clean=True)
    for seed in range(passes):
        began = time.process_time()
        model.pfilter(J=particles, key=jax.random.key(seed))
        seconds = time.process_time() - began
        print(json.dumps({"log_likelihood": model.theta.logLik.item(), "seconds": seconds}))


if __name__ == "__main__":
    time_passes(**json.loads(sys.argv[1]))
