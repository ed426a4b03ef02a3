"""Three test hosts on a bridge, in a sandbox that has no route to anywhere else."""

import os
import shlex
import signal
import subprocess
from contextlib import suppress
from pathlib import Path

from cluster.checks import require, until

HEAD = "head"  # the sandbox itself, which holds the bridge and serves as the login node
NETWORK = "10.77.0.0/24"
ADDRESSES = {HEAD: "10.77.0.254", "node1": "10.77.0.1", "node2": "10.77.0.2", "node3": "10.77.0.3"}
_OWN_FOLDERS = "mount -t tmpfs -o mode=755 tmpfs /run; mount -t tmpfs tmpfs /dev/shm"


def sandboxed(command: list[str]) -> list[str]:
    """The command as process 2 of new namespaces, under a shell that reaps their orphans.

    However it or its caller ends, the kernel then removes every process, link and mount it made.
    """
    spaces = ["--pid", "--net", "--uts", "--ipc", "--mount", "--mount-proc"]
    init = ["sh", "-c", '"$@"; exit $?', "init"]
    return ["setpriv", "--pdeathsig=KILL", "unshare", *spaces, "--kill-child", *init, *command]


def output(*command: str | Path) -> str:
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    require(done.returncode == 0, f"{shlex.join(map(str, command))}: {done.stderr.strip()}")
    return done.stdout.strip()


def send(processes: list[int], number: signal.Signals) -> None:
    for process in processes:
        with suppress(ProcessLookupError):
            os.kill(process, number)


class Host:
    """Its own name, network, processes, shared memory and /run. All other files are shared."""

    def __init__(self, name: str, folder: Path) -> None:
        self.name, self.address = name, ADDRESSES[name]
        self._entry = folder / f"{name}.entry"
        self._boots = 0
        self.boot()

    def boot(self) -> None:
        script = f"hostname {self.name}; {_OWN_FOLDERS}; echo up; sleep infinity; exit"
        spaces = ["--net", "--uts", "--ipc", "--mount", "--pid", "--fork", "--mount-proc"]
        self._holder = subprocess.Popen(
            ["unshare", *spaces, "sh", "-ec", script],
            stdout=subprocess.PIPE,
        )
        require(self._holder.stdout and self._holder.stdout.readline(), f"{self.name} is not up")
        pid = str(self._holder.pid)
        self._entry.write_text(" ".join(self._doors()))
        self._network = Path("/proc", pid, "ns/net").readlink()
        self._boots += 1
        self._link = f"{self.name}-{self._boots}"
        hardware = f"02:00:00:00:00:{self.address.rpartition('.')[2]:0>2}"  # the same at each boot
        _shell(
            f"ip link add {self._link} type veth peer name eth0 address {hardware} netns {pid}",
            f"ip link set {self._link} master switch up",
        )
        steps = f"ip link set lo up; ip address add {self.address}/24 dev eth0; ip link set eth0 up"
        output(*self.inside("sh", "-ec", steps))

    def inside(self, *command: str | Path) -> list[str]:
        return ["nsenter", *self._doors(), f"--wd={Path.cwd()}", *map(str, command)]

    def connections(self) -> list[str]:
        """A line from ss for each TCP connection, with processes numbered as the study has them."""
        network = ["nsenter", f"--target={self._holder.pid}", "--net"]
        return output(*network, "ss", "-HOtnpi", "state", "established").splitlines()

    def processes(self) -> list[int]:
        found = []
        for process in Path("/proc").glob("[0-9]*"):
            with suppress(OSError):
                if (process / "ns/net").readlink() == self._network:
                    found.append(int(process.name))
        return found

    def ranks(self) -> list[int]:
        found = []
        for process in self.processes():
            with suppress(OSError):
                if Path(f"/proc/{process}/cmdline").read_text().split("\0")[1:3] == ["-m", "hpcva"]:
                    found.append(process)
        return found

    def die(self) -> int:
        """Cut the link first, so that no peer is told. Returns how many processes were killed."""
        _shell(f"ip link set {self._link} down")
        count = len(self.processes())

        def all_gone() -> bool:
            send(left := self.processes(), signal.SIGKILL)
            return not left

        until(f"the death of {self.name}", all_gone)
        self._holder.communicate()
        return count

    def _doors(self) -> list[str]:
        processes = f"--pid=/proc/{self._holder.pid}/ns/pid_for_children"
        return [f"--target={self._holder.pid}", "--net", "--uts", "--ipc", "--mount", processes]


def make_hosts(folder: Path) -> list[Host]:
    require(os.getpid() == 2, "hosts are made only inside the sandbox")
    names = folder / "hosts"
    lines = (f"{address} {name}\n" for name, address in ADDRESSES.items())
    names.write_text("127.0.0.1 localhost\n" + "".join(lines))
    _shell(
        f"hostname {HEAD}",
        _OWN_FOLDERS,
        f"mount --bind {shlex.quote(str(names))} /etc/hosts",
        "ip link set lo up",
        "ip link add switch address 02:00:00:00:00:fe type bridge",
        f"ip address add {ADDRESSES[HEAD]}/24 dev switch",
        "ip link set switch up",
    )
    return [Host(name, folder) for name in ADDRESSES if name != HEAD]


def remote_shell(folder: Path) -> Path:
    """A stand-in for ssh. It detaches, so that only the network can tell of a host's death."""
    script = folder / "remote-shell"
    script.write_text(
        f"#!/bin/sh\ndoors=$(cat {shlex.quote(str(folder))}/$1.entry); shift\n"
        'exec nsenter $doors setsid --fork sh -c "$*"\n'
    )
    script.chmod(0o755)
    return script


def _shell(*lines: str) -> None:
    output("sh", "-ec", "\n".join(lines))
