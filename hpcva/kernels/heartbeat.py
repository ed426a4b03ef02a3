"""The heartbeat of a long routine, which calls back into Python now and then.

No signal's handler runs while machine code does, and no deadline is looked at. A beat lets both
happen, and any exception that it raises ends the routine and is raised by the routine's call.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from hpcva.kernels.ir import INT, Code, Value

_WORK_PER_BEAT = 1 << 18  # entries that the integrator steps in about a tenth of a second

_listener: ContextVar[Callable[[], None] | None] = ContextVar("listener", default=None)


@contextmanager
def listening(listener: Callable[[], None] | None) -> Iterator[None]:
    """Call a function at every beat of the enclosed work. With None, call nothing."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def _beat() -> None:
    if listener := _listener.get():
        listener()


BEAT = id(_beat)  # the address by which machine code calls that function


class Heartbeat:
    """Writes the code that beats in one call of a routine, which is given `BEAT` as a number."""

    def __init__(self, code: Code, beat: Value) -> None:
        self._code = code
        self._beat = beat
        self._work = code.variable(0, INT)
        self._result = code.variable(1, INT)  # of the last beat, which is null if it raised

    @property
    def alive(self) -> Value:
        """Whether no beat has raised. Once one has, the routine must return."""
        return self._result.value > 0

    def count(self, work: Value) -> None:
        """Count some work, and beat if that is due."""
        self._work.value += work
        with self._code.when(self._work.value > _WORK_PER_BEAT):
            self._work.value = 0
            self._result.value = self._code.call("PyObject_CallNoArgs", self._beat)
