"""One rank of `hpcva ARGUMENTS`, which leaves its peak memory and its team's timings in a file.

It imports no more than the command would, so that its memory is the command's.
"""

import json
import sys
import time
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hpcva.cli.main import dispatch
from hpcva.libraries.environment import among_ranks, launched_rank

notes: dict[str, list[float]] = defaultdict(list)


def _time(owner: type, method: str, part: str) -> None:
    """Note the seconds of each call of a method."""
    untimed = getattr(owner, method)

    def timed(*arguments: Any, **keywords: Any) -> Any:
        began = time.perf_counter()
        result = untimed(*arguments, **keywords)
        notes[part].append(time.perf_counter() - began)
        return result

    setattr(owner, method, timed)


def _watch_follower() -> None:
    from hpcva.solvers.distributed import DistributedGram, Strip

    _time(Strip, "product", "assembly")
    _time(DistributedGram, "_insert", "assembly")


def _watch_leader() -> None:
    from hpcva.launch.teams import RankTeam
    from hpcva.solvers.distributed import DistributedGram
    from hpcva.solvers.team_factor import TeamFactor

    untimed = TeamFactor._cut

    def cut(*arguments: Any) -> Iterator:
        began = time.perf_counter()
        for strip in untimed(*arguments):
            notes["cutting"].append(time.perf_counter() - began)
            notes["strip bytes"].append(strip.jacobian.data.nbytes + strip.jacobian.indices.nbytes)
            yield strip
            began = time.perf_counter()

    TeamFactor._cut = cut  # type: ignore[method-assign, assignment]
    _time(RankTeam, "lead", "team")
    _time(DistributedGram, "_factorised", "factorisation")
    _time(DistributedGram, "solve", "solve")


if __name__ == "__main__":
    if launched_rank():
        _watch_follower()
    elif among_ranks():
        _watch_leader()
    status = dispatch(sys.argv[1:])
    kilobytes = Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]
    notes["peak bytes"].append(1024 * int(kilobytes))
    Path(f"rank_{launched_rank()}.json").write_text(json.dumps(notes))
    sys.exit(status)
