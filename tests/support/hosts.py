"""Test hosts on one machine: each with its own network, name and disk, or else plain processes on loopback.

tests/deploy/cluster.sh puts pytest in a network namespace with no route out. That one holds the bridge.
"""

import os
import shlex
import shutil
import signal
import socket
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

import heliobeam

REPOSITORY = Path(__file__).parents[2]
_NETWORK = "192.0.2"  # reserved for examples


class LoopbackHost:
    """A folder, and the process groups that were started in it."""

    address = bind_address = "127.0.0.1"

    def __init__(self, name, folder):
        self.name, self.folder = name, folder / name
        self.folder.mkdir()
        self.scratch = self.folder  # as the host's own processes see it
        self._enter, self._settings, self._processes = [], {}, []

    def start(self, name, command, **settings):
        """A process whose output is added to `log(name)`."""
        path = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])  # Beam starts `python`
        own = {"PATH": path, "HOME": str(self.scratch), "TMPDIR": str(self.scratch)}
        with self.log(name).open("a") as log:
            process = subprocess.Popen(
                [*self._enter, *map(str, command)],
                env=os.environ | own | self._settings | settings,
                cwd=self.folder,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        self._processes.append(process)
        return process

    def log(self, name):
        return self.folder.parent / f"{self.name}-{name}.log"

    def disconnect(self):
        self._signal(signal.SIGSTOP)

    def reconnect(self):
        self._signal(signal.SIGCONT)

    def close(self):
        self._signal(signal.SIGKILL)
        for process in self._processes:
            process.wait()

    def _signal(self, number):
        for process in self._processes:
            if process.poll() is None:
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, number)


class NamespaceHost(LoopbackHost):
    """It sees the machine's files read-only, and its own folder as /tmp. Number 1 is on the bridge itself."""

    bind_address = "0.0.0.0"

    def __init__(self, name, folder, number):
        super().__init__(name, folder)
        self.address, self.scratch = f"{_NETWORK}.{number}", Path("/tmp")
        # numba uses its cache of compiled kernels only where it could also write one.
        shutil.copytree(Path(heliobeam.__file__).parent, self.folder / "site" / "heliobeam")
        self._settings = {"PYTHONPATH": "/tmp/site"}
        (self.folder / "hosts").write_text(f"127.0.0.1 localhost\n{self.address} {name}\n")
        spaces = ["--mount", "--uts", *["--net"] * (number > 1)]
        script = "\n".join([f"hostname {name}", *self._mounts(), "echo ready", "exec sleep infinity"])
        self._holder = subprocess.Popen(["unshare", *spaces, "sh", "-ec", script], stdout=subprocess.PIPE)
        assert self._holder.stdout.readline(), f"the namespaces of {name} could not be made"
        self._enter = ["nsenter", f"--target={self._holder.pid}", *spaces, f"--wd={self.folder}"]
        if number > 1:
            _ip(f"link add {name} type veth peer name eth0 netns {self._holder.pid}")
            self.reconnect()
            for words in (f"address add {self.address}/24 dev eth0", "link set eth0 up", "link set lo up"):
                _ip(words, self._enter)

    def disconnect(self):
        """Its packets vanish, and neither side is told."""
        _ip(f"link set {self.name} nomaster")

    def reconnect(self):
        _ip(f"link set {self.name} master br0 up")

    def close(self):
        super().close()
        self._holder.kill()
        self._holder.communicate()

    def _mounts(self):
        commands = [["mount", "--bind", self.folder / "hosts", "/etc/hosts"]]
        software = sorted({Path(path).resolve() for path in (REPOSITORY, sys.prefix, sys.base_prefix)})
        for path in software:
            place = self.folder / path.relative_to("/tmp") if path.is_relative_to("/tmp") else path
            commands += [["mkdir", "-p", place], ["mount", "--bind", "-o", "ro", path, place]]
        commands += [
            ["mount", "--rbind", self.folder, "/tmp"],
            ["mount", "-t", "tmpfs", "tmpfs", "/dev/shm"],
            ["mount", "-o", "remount,bind,ro", "/"],
        ]
        return [shlex.join(map(str, command)) for command in commands]


def has_namespaces():
    return os.environ.get("HELIOBEAM_TEST_HOSTS") == "namespaces"


@contextmanager
def hosts(folder, *names):
    """This process reaches the first host's servers on loopback."""
    if has_namespaces():
        assert not Path("/proc/net/route").read_text().splitlines()[1:], "this network is not the test's own"
        for words in ("link add br0 type bridge", f"address add {_NETWORK}.1/24 dev br0"):
            _ip(words)
        # Left alone, a bridge takes the address of a port, and changes it when that port leaves.
        _ip("link set br0 address 02:00:00:00:00:01 up")
        _ip("link set lo up")
    made = []
    try:
        for number, name in enumerate(names, 1):
            made.append(
                NamespaceHost(name, folder, number) if has_namespaces() else LoopbackHost(name, folder)
            )
        yield made
    finally:
        for host in made:
            host.close()


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def _ip(words, enter=()):
    subprocess.run([*enter, "ip", *words.split()], check=True)
