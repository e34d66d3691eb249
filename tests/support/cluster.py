"""A Flink session cluster on three test hosts, which share only an S3 server.

`master` has the job manager, Beam's job server and the commands. Two more have a task manager and a pool of
Python workers each. Flink's settings are those of deploy/flink/compose.yaml, but for addresses and memory.
"""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from urllib.request import ProxyHandler, Request, build_opener

import boto3
import yaml
from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError

from tests.support.flink import QUICK_START, SCRIPT, free_port
from tests.support.hosts import LoopbackHost, has_namespaces, hosts, is_listening

BUCKET = "heliobeam"
PATIENCE = 400  # seconds; only a test that fails waits so long
_KEYS = {"AWS_ACCESS_KEY_ID": "test", "AWS_SECRET_ACCESS_KEY": "test"}
_LOG = "-Dorg.slf4j.simpleLogger.showDateTime=true -Dorg.slf4j.simpleLogger.dateTimeFormat=HH:mm:ss"
_MEMORY = {  # what Flink's own start script would work out
    "taskmanager.cpu.cores": 2,
    "taskmanager.memory.task.heap.size": "1g",
    "taskmanager.memory.task.off-heap.size": "512m",
    "taskmanager.memory.managed.size": "512m",
    "taskmanager.memory.network.min": "64m",
    "taskmanager.memory.network.max": "64m",
    "taskmanager.memory.framework.heap.size": "128m",
    "taskmanager.memory.framework.off-heap.size": "128m",
    "taskmanager.memory.jvm-metaspace.size": "512m",
    "taskmanager.memory.jvm-overhead.min": "256m",
    "taskmanager.memory.jvm-overhead.max": "256m",
}
# Beam's own pool, with a process for each worker, but on loopback: it runs any code that it is sent.
_POOL = """
import sys, grpc
from concurrent.futures import ThreadPoolExecutor
from apache_beam.portability.api import beam_fn_api_pb2_grpc
from apache_beam.runners.worker.worker_pool_main import BeamFnExternalWorkerPoolServicer
server = grpc.server(ThreadPoolExecutor())
pool = BeamFnExternalWorkerPoolServicer(use_process=True)
beam_fn_api_pb2_grpc.add_BeamFnExternalWorkerPoolServicer_to_server(pool, server)
server.add_insecure_port(sys.argv[1])
server.start()
server.wait_for_termination()
"""


def wait_for(condition, what, *processes):
    """The condition's first true value. None of the processes may end before that."""
    deadline = time.monotonic() + PATIENCE
    while True:
        ended = [process.args for process in processes if process.poll() is not None]
        if found := condition():
            return found
        assert not ended, f"ended before {what}: {ended}"
        assert time.monotonic() < deadline, f"waited in vain for {what}"
        time.sleep(0.2)


class ObjectStore:
    """SeaweedFS with one bucket."""

    def __init__(self, host, address, bind_address):
        port = free_port()
        self.settings = _KEYS | {"AWS_ENDPOINT_URL": f"http://{address}:{port}"}
        ports = [f"-{part}.port={free_port()}" for part in ("master", "volume", "filer")]
        ports += [f"-{part}.port.grpc={free_port()}" for part in ("master", "volume", "filer", "s3")]
        self.process = host.start(
            "seaweedfs",
            [
                *("weed", "server", "-dir=.", "-ip=127.0.0.1", "-ip.bind=127.0.0.1", *ports),
                *("-master.telemetry=false", "-master.peers=none", "-master.volumeSizeLimitMB=256"),
                *("-volume.max=32", "-volume.minFreeSpace=0", "-filer.localSocket=filer.sock"),
                *("-s3", f"-s3.ip.bind={bind_address}", f"-s3.port={port}", "-s3.port.iceberg=0"),
                "-s3.localSocket=s3.sock",
            ],
            **_KEYS,
        )
        self._client = boto3.client(
            "s3",
            endpoint_url=f"http://127.0.0.1:{port}",
            config=Config(retries={"total_max_attempts": 1}),
            **{name.lower(): value for name, value in _KEYS.items()},
        )

    def is_ready(self):
        with suppress(BotoCoreError, ClientError):
            with suppress(self._client.exceptions.BucketAlreadyOwnedByYou):
                self._client.create_bucket(Bucket=BUCKET)
            self.put("ready", b"yes")
            return True
        return False

    def put(self, key, data):
        self._client.put_object(Bucket=BUCKET, Key=key, Body=data)

    def get(self, key):
        """None if there is no such object."""
        with suppress(self._client.exceptions.NoSuchKey):
            return self._client.get_object(Bucket=BUCKET, Key=key)["Body"].read()

    def versions(self, prefix):
        """(key, time of writing) of each object."""
        pages = self._client.get_paginator("list_objects_v2").paginate(Bucket=BUCKET, Prefix=prefix)
        return {(item["Key"], item["LastModified"]) for page in pages for item in page.get("Contents", [])}

    def download(self, prefix, folder):
        for key, _ in self.versions(f"{prefix}/"):
            (folder / key).parent.mkdir(parents=True, exist_ok=True)
            (folder / key).write_bytes(self.get(key))
        return folder / prefix


class Cluster:
    def __init__(self, master, workers, store):
        self.master, self.workers, self.store = master, {host.name: host for host in workers}, store
        self._rest, self._job_port = free_port(), free_port()
        self._pool_port = free_port()
        compose = yaml.safe_load(SCRIPT.with_name("compose.yaml").read_text())
        self._settings = yaml.safe_load(compose["x-flink"]["environment"]["FLINK_PROPERTIES"]) | _MEMORY
        del self._settings["taskmanager.memory.process.size"]
        self._settings |= {"jobmanager.rpc.address": master.address, "jobmanager.rpc.port": free_port()}
        self._task_managers, self._pools = {}, {}

    def start(self):
        servers = [
            self._start_flink(self.master, "entrypoint.StandaloneSessionClusterEntrypoint"),
            self.master.start(
                "job-server",
                ["bash", SCRIPT, f"--flink-master=127.0.0.1:{self._rest}", "--artifacts-dir=artifacts"],
                JOB_PORT=str(self._job_port),
                ARTIFACT_PORT="0",
                JAVA_OPTS=f"{QUICK_START} {_LOG} -Djava.io.tmpdir={self.master.scratch}",
            ),
        ]
        for name, host in self.workers.items():
            address = f"{self._pool_address(host)}:{self._pool_port}"
            self._pools[name] = host.start(
                "pool", [sys.executable, "-c", _POOL, address], **self.store.settings
            )
        servers += self._pools.values()
        wait_for(self.store.is_ready, "the S3 server", self.store.process)
        wait_for(lambda: is_listening(self._rest) and is_listening(self._job_port), "the servers", *servers)

    def make_whole(self):
        """Start any task manager that isn't running, as a supervisor would, and wait for both."""
        for name, host in self.workers.items():
            if name not in self._task_managers or self._task_managers[name].poll() is not None:
                self._task_managers[name] = self._start_flink(host, "taskexecutor.TaskManagerRunner")

        def registered():
            return {found["id"] for found in self.ask("taskmanagers")["taskmanagers"]} == set(self.workers)

        wait_for(registered, "two task managers", *self._task_managers.values())

    @property
    def arguments(self):
        runner = ["--runner=PortableRunner", f"--job_endpoint=localhost:{self._job_port}", "--parallelism=2"]
        pool = f"{'127.0.0.1' if has_namespaces() else 'pool'}:{self._pool_port}"
        return [*runner, "--environment_type=EXTERNAL", f"--environment_config={pool}"]

    def python(self, name, *words):
        """Start Python on the master, with the options that send its pipelines to the cluster."""
        return self.master.start(name, [sys.executable, *words, *self.arguments], **self.store.settings)

    def ask(self, path, method="GET"):
        """Flink's REST interface."""
        request = Request(f"http://127.0.0.1:{self._rest}/{path}", method=method)
        with build_opener(ProxyHandler({})).open(request, timeout=PATIENCE) as answer:
            return json.load(answer)

    def jobs(self):
        """Flink's summary of each, oldest first."""
        return sorted(self.ask("jobs/overview")["jobs"], key=lambda job: job["start-time"])

    def subtasks(self, job, stage):
        """Of the job's vertices whose names hold `stage`."""
        vertices = [vertex for vertex in self.ask(f"jobs/{job}")["vertices"] if stage in vertex["name"]]
        return [task for v in vertices for task in self.ask(f"jobs/{job}/vertices/{v['id']}")["subtasks"]]

    def kill_task_manager(self, name):
        self._task_managers[name].kill()
        self._task_managers[name].wait()

    def kill_workers(self, name):
        """The Python processes that the host's pool has started, and not the pool."""
        listing = subprocess.check_output(["ps", "-A", "-o", "pid=,ppid=,stat="], text=True)
        processes = map(str.split, listing.splitlines())
        pids = [
            pid
            for pid, parent, state in processes
            if int(parent) == self._pools[name].pid and state[0] != "Z"
        ]
        assert pids, f"{name} has no worker"
        for pid in pids:
            os.kill(int(pid), signal.SIGKILL)

    def _pool_address(self, host):
        """Task managers give their workers the same names, so on loopback they can't share a pool."""
        return f"127.0.0.{1 if has_namespaces() else 1 + [self.master, *self.workers.values()].index(host)}"

    def _start_flink(self, host, program):
        own = {
            "rest.port": self._rest,
            "rest.address": "127.0.0.1",
            "rest.bind-address": "127.0.0.1",
            "web.refresh-interval": 100,
            "jobmanager.bind-host": host.bind_address,
            "taskmanager.bind-host": host.bind_address,
            "taskmanager.host": host.address,
            "taskmanager.resource-id": host.name,
        }
        (host.folder / "config.yaml").write_text(yaml.safe_dump(self._settings | own))
        command = ["bash", SCRIPT.with_name("java.sh"), f"org.apache.flink.runtime.{program}"]
        options = f"{QUICK_START} {_LOG} -Xmx1g -Djava.io.tmpdir={host.scratch}"
        if not has_namespaces():  # the job names one pool, which each Java process finds at its own address
            names = f"127.0.0.1 localhost {socket.gethostname()}\n{self._pool_address(host)} pool\n"
            (host.folder / "hosts").write_text(names)
            options += f" -Djdk.net.hosts.file={host.folder / 'hosts'}"
        return host.start("flink", [*command, "--configDir", host.scratch], JAVA_OPTS=options)


@contextmanager
def running_cluster(folder):
    """Every process's log is in `folder`."""
    with hosts(folder, "master", "worker1", "worker2") as (master, *workers):
        storage = LoopbackHost("storage", folder)
        try:
            cluster = Cluster(master, workers, ObjectStore(storage, master.address, master.bind_address))
            cluster.start()
            yield cluster
        finally:
            storage.close()
