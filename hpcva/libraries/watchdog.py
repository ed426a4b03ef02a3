"""Speak up, and then end this process, if a call that cannot be interrupted takes too long."""

import math
import os
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from hpcva.errors import Stopped
from hpcva.libraries.environment import launched_rank

PYTHON_LIBRARIES = "NumPy, SciPy or another Python library"
# Seconds for a library's start-up. A job's own deadline shortens both, but not below the least.
_NOTICE, _LEAST_NOTICE = 90.0, 5.0
_LIMIT, _LEAST_LIMIT = 300.0, 20.0
_deadline = ContextVar("deadline", default=math.inf)

# A process of its own: a call that hangs in a C library holds up threads and signal handlers alike.
_WATCH = """
import os, select, signal, sys
for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1):
    signal.signal(number, signal.SIG_IGN)
parent, waited = int(sys.argv[1]), 0.0
for seconds, message in zip(map(float, sys.argv[2::2]), sys.argv[3::2]):
    if select.select([0], [], [], seconds - waited)[0] or os.getppid() != parent:
        break
    print(message, file=sys.stderr, flush=True)
    waited = seconds
else:
    os.kill(parent, signal.SIGKILL)
"""


@contextmanager
def watchdog(*messages: tuple[float, str]) -> Iterator[None]:
    """Print each message after its seconds, and with the last one kill this process.

    A launcher then ends the whole job.
    """
    words = [str(word).encode(errors="replace") for message in messages for word in message]
    command = [sys.executable, "-I", "-S", "-c", _WATCH, str(os.getpid())]
    with subprocess.Popen([*map(os.fsencode, command), *words], stdin=subprocess.PIPE) as watcher:
        try:
            yield
        finally:
            watcher.kill()


@contextmanager
def job_deadline(moment: float) -> Iterator[None]:
    """Within this, no start-up may go on for long after `moment`, a `time.time()`."""
    token = _deadline.set(min(moment, _deadline.get()))
    try:
        yield
    finally:
        _deadline.reset(token)


@contextmanager
def starting(library: str, remedy: str = "") -> Iterator[None]:
    """Watch over the loading or the start-up of a library."""
    began = time.time()
    left = _deadline.get() - began
    notice = min(max(left, _LEAST_NOTICE), _NOTICE)
    limit = min(max(left + _LEAST_LIMIT / 2, _LEAST_LIMIT), _LIMIT)
    who = f"rank {launched_rank()} on {socket.gethostname()}: {library}"
    remedy = remedy or "Check the modules and the file system that the job uses."
    try:
        with watchdog(
            (notice, f"{who} has not started after {notice:.0f} s. Still waiting."),
            (
                limit,
                f"{who} did not start within {limit:.0f} s, so the job ends. {remedy} "
                "hpcva doctor, started with the same launcher, tests each library.",
            ),
        ):
            yield
    except Stopped as stop:
        waited = time.time() - began
        raise Stopped(f"{stop.args[0]}, {waited:.0f} s into the start-up of {library}") from None
