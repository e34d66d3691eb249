"""Beam's Flink job server, started as a user would start it, on loopback."""

import os
import socket
import subprocess
import time
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

SCRIPT = Path(__file__).parents[2] / "deploy" / "flink" / "job-server.sh"
QUICK_START = "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC"
_LOG = (
    "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn "
    "-Dorg.slf4j.simpleLogger.log.org.apache.flink.runtime.executiongraph=info "
    "-Dorg.slf4j.simpleLogger.log.org.apache.flink.runtime.checkpoint.CheckpointCoordinator=info"
)
_PATIENCE = 600  # seconds, for Maven's first download


@dataclass(frozen=True)
class JobServer:
    port: int
    pid: int
    log: Path

    @property
    def arguments(self):
        endpoint = f"--job_endpoint=localhost:{self.port}"
        return ["--runner=PortableRunner", endpoint, "--environment_type=LOOPBACK", "--parallelism=2"]


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


@contextmanager
def job_server(folder, *options):
    port, log = free_port(), folder / "job-server.log"
    settings = {"JOB_PORT": str(port), "ARTIFACT_PORT": "0", "JAVA_OPTS": f"{QUICK_START} {_LOG}"}
    command = ["bash", SCRIPT, "--artifacts-dir", folder / "artifacts", *options]
    with log.open("w") as sink:
        process = subprocess.Popen(command, env=os.environ | settings, stdout=sink, stderr=sink)
    try:
        wait_for_port(port, process, log)
        yield JobServer(port, process.pid, log)
    finally:
        process.kill()
        process.wait()


def wait_for_port(port, process, log):
    deadline = time.monotonic() + _PATIENCE
    while process.poll() is None and time.monotonic() < deadline:
        with socket.socket() as probe:
            if probe.connect_ex(("127.0.0.1", port)) == 0:
                return
        time.sleep(0.2)
    raise RuntimeError(f"{process.args} did not start:\n{log.read_text()[-3000:]}")
