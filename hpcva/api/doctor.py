"""Test an installation: describe each rank's libraries, and solve a known problem on each."""

import logging
import platform
import socket
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from importlib import import_module, metadata
from importlib.util import find_spec
from pathlib import Path

from threadpoolctl import threadpool_info

from hpcva.api.experiment import build, run_on
from hpcva.api.self_test import DECAY, wrong_answer
from hpcva.errors import HpcvaError, Stopped
from hpcva.launch.dispatcher import Dispatcher
from hpcva.launch.tasks import Task
from hpcva.libraries.environment import launched_rank
from hpcva.libraries.ipopt import IPOPT_REMEDY, ipopt_file, ipopt_hazard, ipopt_missing, load_ipopt
from hpcva.libraries.mpi import linked_mpi, mpi_library
from hpcva.libraries.petsc import TEAM_REMEDY, petsc_file, unfit_for_teams
from hpcva.libraries.watchdog import watchdog
from hpcva.version import __version__

_REBUILD = "Load the modules that were loaded at set-up, or remove .venv and run tools/setup.sh."


@dataclass
class RankFindings:
    """What one rank found.

    Attributes:
        libraries: A description of each library, by its name.
        seconds: The time that each solver took, if its answer was right.
        faults: What is wrong, each with its remedy.
    """

    rank: int
    host: str
    libraries: dict[str, str]
    seconds: dict[str, float] = field(default_factory=dict)
    faults: list[str] = field(default_factory=list)


def diagnose(dispatcher: Dispatcher, timeout: float) -> tuple[list[RankFindings], list[str]]:
    """Return the findings of every rank in order, and the faults of the whole job.

    The process is killed with a message if the ranks have not all answered within `timeout`.
    """
    silence = (
        f"Not every rank answered within {timeout:g} s. If the machine is busy, raise "
        "--timeout. Otherwise a library hangs: run hpcva doctor in one process, then on one node, "
        "to tell the solvers from MPI and the network."
    )
    ranks: list[RankFindings] = []
    examine = partial(_examine_rank, dispatcher.size)
    tasks = [Task(number, examine) for number in range(dispatcher.size)]
    with watchdog((timeout, silence)):
        run_faults = _try_small_run(dispatcher)
        dispatcher.run(tasks, lambda batch: ranks.extend(batch.results))
    ranks.sort(key=lambda findings: findings.rank)
    return ranks, distinct_faults(ranks) or run_faults


def distinct_faults(ranks: list[RankFindings]) -> list[str]:
    """Return each fault once, with its first rank. A library unlike rank 0's is a fault too."""
    ranks_by_fault: dict[str, list[RankFindings]] = defaultdict(list)
    for findings in ranks:
        mismatches = [
            f"{name} is not rank 0's but {text}. Give every node the same modules and environment."
            for name, text in findings.libraries.items()
            if text != ranks[0].libraries[name]
        ]
        for fault in findings.faults + mismatches:
            ranks_by_fault[fault].append(findings)
    faults = []
    for fault, (first, *others) in ranks_by_fault.items():
        more = f" and {len(others)} more" if others else ""
        faults.append(f"rank {first.rank} on {first.host}{more}: {fault}")
    return faults


def _ipopt_is_usable(ranks: int) -> bool:
    return not ipopt_missing() and (ranks == 1 or not ipopt_hazard())


def _try_small_run(dispatcher: Dispatcher) -> list[str]:
    """Make a real run into a store that is thrown away, and return what went wrong.

    With one task, one rank starts its libraries while the others sleep. A library that waits for
    all ranks hangs here, as it would in a job. Then two ranks share a path, if PETSc lets them.
    """
    solver = "ipopt" if _ipopt_is_usable(dispatcher.size) else "banded"
    settings: dict[str, dict] = {"alone": {"solver": solver}}
    if dispatcher.size > 1 and not unfit_for_teams():
        settings["team"] = {"ranks_per_path": 2}
    experiments = [
        build(DECAY | {"anneal": {"beta_max": 0, "paths": 1} | keys}, name=name)
        for name, keys in settings.items()
    ]
    logging.disable(logging.INFO)
    try:
        with tempfile.TemporaryDirectory() as folder:
            run_on(dispatcher, experiments, Path(folder), overwrite=False)
    except HpcvaError as error:
        if isinstance(error, Stopped) or dispatcher.busy:
            raise
        return [f"a small run failed: {error.message}"]
    finally:
        logging.disable(logging.NOTSET)
    return []


def _examine_rank(ranks: int, tick: Callable[[], None]) -> Iterator[RankFindings]:
    """Yield the findings of this rank, which is one of so many."""
    findings = RankFindings(launched_rank(), socket.gethostname(), _describe_libraries())
    solvers = ["banded"]
    if _ipopt_is_usable(ranks):
        solvers.append("ipopt")
    elif fault := _ipopt_fault():
        findings.faults.append(fault)
    for solver in solvers:
        began = time.perf_counter()
        if fault := wrong_answer(solver, tick):
            findings.faults.append(
                f"the {solver} solver {fault}. Suspect the BLAS library, or one built for another "
                f"processor. {_REBUILD}"
            )
        else:
            findings.seconds[solver] = time.perf_counter() - began
    yield findings


def _ipopt_fault() -> str | None:
    """Return what is wrong with an unusable Ipopt. It is no fault if it was never installed."""
    reason = ipopt_missing()
    if not reason:
        return ipopt_hazard()
    if find_spec("cyipopt") and find_spec("petsc4py"):
        return f"Ipopt is installed but does not load ({reason}). {_REBUILD}"
    return None


def _describe_libraries() -> dict[str, str]:
    return {
        "hpcva": f"{__version__}, on Python {platform.python_version()} in {sys.prefix}",
        "MPI": _describe_mpi(),
        "Ipopt": _describe_ipopt(),
        "PETSc": _describe_petsc(),
        "teams": _describe_teams(),
        "LLVM": f"through llvmlite {metadata.version('llvmlite')}",
        "BLAS": _describe_blas(),
    }


def _describe_mpi() -> str:
    if library := mpi_library():
        return f"{library}, through mpi4py {metadata.version('mpi4py')}"
    return "none found, so runs use one process. Load your site's MPI, or pip install mpich"


def _describe_ipopt() -> str:
    if reason := ipopt_missing():
        return f"not available ({reason}). {IPOPT_REMEDY}"
    cyipopt = load_ipopt()
    version = ".".join(map(str, cyipopt.IPOPT_VERSION))
    text = f"{version}, through cyipopt {cyipopt.__version__}"
    if hazard := ipopt_hazard():
        text += f"\nfor one process only: {hazard}"
    elif its_mpi := linked_mpi(ipopt_file()):
        text += f"\nlinked to {its_mpi}; each solve is kept to its own rank"
    return text


def _describe_petsc() -> str:
    if ipopt_missing():
        return "not in use: only Ipopt and teams need it"
    version = import_module("petsc4py").__version__
    major, minor, *_ = version.split(".")
    text = f"{major}.{minor}, through petsc4py {version}"
    if its_mpi := linked_mpi(petsc_file()):
        text += f"\nlinked to {its_mpi}; each rank starts it alone"
    return text


def _describe_teams() -> str:
    if reason := unfit_for_teams():
        return f"anneal.ranks_per_path must be 1, since {reason}. {TEAM_REMEDY}"
    return "ranks can share a path, through PETSc's MUMPS"


def _describe_blas() -> str:
    lines = [
        f"{pool['internal_api']} {pool['version']}, threads: {pool['num_threads']} "
        f"({Path(pool['filepath']).name})"
        for pool in threadpool_info()
        if pool["user_api"] == "blas"
    ]
    return "\n".join(sorted(lines)) or "not one that can be identified"
