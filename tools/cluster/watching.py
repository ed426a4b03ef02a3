"""What can be seen of a run from outside: its ranks, their traffic and its store."""

import re
import signal
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import xarray

from cluster.checks import PATIENCE, require, say, until
from cluster.hosts import Host, send

_RESULT = 10_000  # bytes: less than one result of exp_i, and more than MPI's greetings


class Unbroken:
    """The run on one rank with which all others are compared. It goes on beside the trials."""

    def __init__(self, source: Path) -> None:
        self.source, self.name = source, f"{source.stem}.zarr"
        say(f"The unbroken run, on one rank: python -m hpcva {source} --out unbroken")
        with Path("unbroken.out").open("w") as log:
            command = [sys.executable, "-m", "hpcva", str(source), "--out", "unbroken"]
            self._job = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)

    def store(self) -> Path:
        require(self._job.wait(PATIENCE) == 0, "the unbroken run failed")
        return Path("unbroken", self.name)


class Run:
    """The store that jobs on the hosts write, and the ranks that are at work on it."""

    def __init__(self, hosts: list[Host], store: Path) -> None:
        self.hosts, self.store = hosts, store
        self._seen = 0

    def ranks(self) -> list[int]:
        return [rank for host in self.hosts for rank in host.ranks()]

    def stored(self) -> int:
        """How many results the store holds. The number may never fall."""
        count = 0
        if self.store.exists():
            with xarray.open_zarr(self.store, chunks=None) as results:
                count = int(results.done.sum())
        require(count >= self._seen, f"the store went from {self._seen} results to {count}")
        self._seen = count
        return count

    def under_way(self, alive: Callable[[], bool]) -> Host:
        """Wait until rank 0 has stored results from the other hosts. Returns rank 0's host."""

        def pause(seconds: float) -> None:
            require(alive(), "the job ended before it was seen at work")
            time.sleep(seconds)

        before = self.stored()
        until("ranks on every host", lambda: all(host.ranks() for host in self.hosts), pause)
        until("a new result", lambda: self.stored() > before, pause)
        layout = {host: sorted(map(_rank_number, host.ranks())) for host in self.hosts}
        first = next(host for host, numbers in layout.items() if 0 in numbers)
        others = [host for host in self.hosts if host is not first]

        def traffic() -> Counter[str] | None:
            received = _received(first)
            return received if all(received[host.address] > _RESULT for host in others) else None

        received = until("results to cross the network", traffic)
        places = ", ".join(f"{numbers} on {host.name}" for host, numbers in layout.items())
        amounts = " and ".join(f"{received[h.address] // 1000} kB from {h.name}" for h in others)
        say(f"  ranks {places}; rank 0 has had {amounts} over TCP")
        return first

    def crawl(self, seconds: float) -> None:
        """Let time pass with the ranks mostly paused, so that a short run can meet a time limit."""
        send(ranks := self.ranks(), signal.SIGSTOP)
        time.sleep(seconds)
        send(ranks, signal.SIGCONT)

    def kill_host(self, host: Host) -> None:
        require(host.ranks(), f"the run was over before {host.name} died")
        killed = host.die()
        say(
            f"  {host.name} died at {self.stored()} results: link cut, and all {killed} of its "
            "processes killed"
        )

    def compare(self, unbroken: Unbroken) -> None:
        found, wanted = (
            xarray.open_zarr(store, chunks=None).drop_vars("seconds").load()
            for store in (self.store, unbroken.store())
        )
        require(found.done.all(), "a finished store lacks results")
        require(set(found.variables) == set(wanted.variables), "the stores hold different arrays")
        for name, values in wanted.variables.items():
            require(values.equals(found.variables[name]), f"{name} differs from the unbroken run's")
        say(
            f"  {self.stored()} results; all {len(wanted.variables)} arrays but `seconds` are "
            "identical to the unbroken run's"
        )


def _rank_number(process: int) -> int:
    with suppress(OSError):
        variables = Path(f"/proc/{process}/environ").read_text()
        if match := re.search(r"(?:^|\0)PMIX?_RANK=(\d+)", variables):
            return int(match[1])
    return -1


def _received(host: Host) -> Counter[str]:
    """The bytes that rank 0's own sockets have received, for each address."""
    owners = [f"pid={rank}," for rank in host.ranks() if _rank_number(rank) == 0]
    require(owners, "the run ended before results were seen to cross the network")
    received = Counter[str]()
    for line in host.connections():
        if owners[0] in line and (match := re.search(r"bytes_received:(\d+)", line)):
            received[line.split()[3].rpartition(":")[0]] += int(match[1])
    return received
