"""End this process if a call that cannot be interrupted takes too long."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager

# A process of its own: a call that hangs in a C library holds up threads and signal handlers alike.
_WATCH = """
import os, select, signal, sys
for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1):
    signal.signal(number, signal.SIG_IGN)
if not select.select([0], [], [], float(sys.argv[1]))[0]:
    print(sys.argv[2], file=sys.stderr, flush=True)
    os.kill(os.getppid(), signal.SIGKILL)
"""


@contextmanager
def watchdog(seconds: float, message: str) -> Iterator[None]:
    """After `seconds`, print `message` and kill this process, at which a launcher ends the job."""
    command = [sys.executable, "-I", "-S", "-c", _WATCH, str(seconds), message]
    with subprocess.Popen(command, stdin=subprocess.PIPE) as watcher:
        try:
            yield
        finally:
            watcher.kill()
