"""What every rank but the first does: carry out tasks until it is dismissed."""

from contextlib import nullcontext
from typing import TYPE_CHECKING, Any

from hpcva.errors import Stopped, explained
from hpcva.launch.messages import Dismiss, Halt, Idle, collect, post, wait_until
from hpcva.launch.stop_request import StopRequest
from hpcva.launch.tasks import Cancelled, Task, perform
from hpcva.libraries.watchdog import PYTHON_LIBRARIES, starting

if TYPE_CHECKING:
    from mpi4py import MPI


def serve(comm: "MPI.Comm", stop_request: StopRequest) -> Dismiss:
    halted = loaded = False

    def tell(message: Any) -> None:
        post(comm, [(0, message)])

    def called() -> bool:
        nonlocal halted
        if stop_request.reason and not halted:  # a signal may reach this rank alone
            halted = True
            tell(Halt(Stopped(stop_request.reason)))
        return comm.iprobe(0)

    def poll() -> None:
        if called():  # only Cancel comes to a rank at work
            raise Cancelled

    while True:
        wait_until(called)
        try:
            # To unpickle the first task is to import the numerics.
            with nullcontext() if loaded else starting(PYTHON_LIBRARIES):
                _, message = collect(comm) or (0, None)
            loaded = True
            if isinstance(message, Dismiss):
                return message
            if not isinstance(message, Task):
                continue
            perform(message, tell, poll, comm.size)
        except BaseException as error:
            tell(Halt(explained(error, comm.rank)))
        tell(Idle())
