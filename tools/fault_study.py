#!/usr/bin/env python3
"""Harm jobs and their stores at random: every fault must be noticed, and mended by a rerun.

In turn it kills a job, deletes, truncates and alters a chunk, replaces the store under a running
job, and copies a running job's store. Each time the same command must then end with the results of
an unbroken run. Needs Linux, for /proc.
"""

import argparse
import itertools
import random
import shutil
import tempfile
import time
from collections import Counter
from pathlib import Path

from faults.job import Job, require
from faults.kinds import KINDS, Trial, kill, require_identical

ROOT = Path(__file__).resolve().parents[1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=100)
    parser.add_argument("--kills", type=int, help="make so many kills, and no other fault")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--input", default=str(ROOT / "inputs/exp_i.toml"))
    parser.add_argument("--set", action="append", metavar="KEY=VALUE", help="(anneal.paths=4)")
    options = parser.parse_args()
    settings = [f"--set={setting}" for setting in options.set or ["anneal.paths=4"]]
    kinds, count = ([kill], options.kills) if options.kills else (list(KINDS), options.faults)
    made = Counter[str]()
    with tempfile.TemporaryDirectory() as folder:
        job, unbroken = (Job([options.input, *settings], Path(folder, n)) for n in ("job", "whole"))
        began = time.monotonic()
        require(unbroken.start(ranks=1).wait() == 0, f"the unbroken run failed: {unbroken.said}")
        expected = unbroken.results()
        trial = Trial(job, random.Random(options.seed), unbroken, time.monotonic() - began)
        for kind in itertools.islice(itertools.cycle(kinds), count):
            for attempt in itertools.count():
                require(attempt < 10, "the job is too short to be harmed. Raise anneal.paths.")
                shutil.rmtree(job.out, ignore_errors=True)
                if fault := kind(trial):
                    made[fault] += 1
                    break
            require_identical(job.results(), expected)
    print(f"{count} faults. None went unnoticed, and every rerun ended as an unbroken run does.")
    for fault, times in sorted(made.items()):
        print(f"{times:5} {fault}")


if __name__ == "__main__":
    main()
