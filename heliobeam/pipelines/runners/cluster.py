"""Running a pipeline outside this process: on Dataflow, Flink, or any other runner with a job service.

That takes submitting the job, getting heliobeam and the lock to its workers, and reading their errors
back from text.
"""

import base64
import hashlib
import logging
import os
import re
import tempfile
import zipfile
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import apache_beam as beam
import grpc
from apache_beam.options.pipeline_options import (
    DebugOptions,
    PipelineOptions,
    PortableOptions,
    SetupOptions,
    StandardOptions,
    WorkerOptions,
)
from apache_beam.pipeline import AppliedPTransform, PipelineVisitor
from apache_beam.portability import common_urns
from apache_beam.portability.api import (
    beam_fn_api_pb2_grpc,
    beam_job_api_pb2,
    beam_job_api_pb2_grpc,
    beam_runner_api_pb2,
)
from apache_beam.runners.runner import PipelineState
from apache_beam.runners.worker.worker_pool_main import BeamFnExternalWorkerPoolServicer

from heliobeam.io import store
from heliobeam.pipelines.runners import process
from heliobeam.satellites import archives
from heliobeam.schemas.errors import HeliobeamError, InputError, StoreError

STEP_NAME = re.compile(r" \[while running '.*?'\]")  # which Beam appends to an error's message
_EXCEPTION = re.compile(r"^(?:Caused by: )?([\w.]+(?:Error|Exception)\b.*)", re.M)
_MESSAGE = r".+(?:\n(?!During |The above |\s|\w[\w.]*: ).+)?"  # one line or two
_LONGEST_CAUSE = 300
_TIME_SORTED = common_urns.requirements.REQUIRES_TIME_SORTED_INPUT.urn
_TEMPLATE_TERM = 900.0  # seconds for which its lock lasts: enough for workers to start, or to be replaced
_WORKERS_EXPIRE = "--environment_expiration_millis=30000"
_PACKAGE = Path(__file__).parents[2]
_WHEEL = "Wheel-Version: 1.0\nGenerator: heliobeam\nRoot-Is-Purelib: true\nTag: py3-none-any\n"


Build = Callable[[beam.Pipeline], Any]
_LOG = logging.getLogger("heliobeam")


def is_dataflow(options: PipelineOptions) -> bool:
    return "dataflow" in _runner(options).lower()


def check_reachable(options: PipelineOptions, uris: Iterable[str]) -> None:
    """Other runners' workers may well share a disk with this process; Dataflow's never do."""
    for uri in uris if is_dataflow(options) else ():
        if not store.is_remote(uri) and uri not in archives():
            raise InputError(f"{uri}: Dataflow's workers can't see this machine's disk; use gs://")


@cache
def server_options(endpoint: str, timeout: float) -> list[str]:
    """The names of the options that a job server takes."""
    with grpc.insecure_channel(endpoint) as channel:
        describe = beam_job_api_pb2_grpc.JobServiceStub(channel).DescribePipelineOptions
        try:
            answer = describe(beam_job_api_pb2.DescribePipelineOptionsRequest(), timeout, wait_for_ready=True)
        except grpc.RpcError:
            raise _no_server(endpoint) from None
    return [option.name for option in answer.options]


def run(build: Build, options: PipelineOptions) -> Any:
    """The result of a job that ran to its end."""
    with _submitted(build, options) as result:
        try:
            state = result.wait_until_finish()
        except (KeyboardInterrupt, SystemExit):
            with suppress(Exception):  # the folder's lock is about to go, so its writers must too
                result.cancel()
            raise
        if state != PipelineState.DONE:
            raise HeliobeamError(
                f"the job on {_runner(options)} ended as {state}; repeat the command to continue"
            )
    return result


def save_template(build: Build, options: PipelineOptions) -> None:
    if not options.view_as(StandardOptions).streaming:
        raise InputError(
            "--template_location saves one graph, and a batch command runs several: "
            "use deploy/dataflow/batch.sh"
        )
    with _submitted(build, options, _TEMPLATE_TERM):
        store.leave_locks()


@contextmanager
def _submitted(build: Build, options: PipelineOptions, lock_term: float | None = None) -> Iterator[Any]:
    check_reachable(options, store.locked_folders())
    workers_elsewhere = options.view_as(PortableOptions).environment_type != "LOOPBACK"
    with tempfile.TemporaryDirectory(prefix="heliobeam-") as scratch, _loopback_workers(options):
        _ship_package(options, scratch)
        pipeline = _new_pipeline(options)
        build(pipeline)
        pipeline.visit(_GiveLocks(store.share_locks(workers_elsewhere, lock_term)))
        try:
            yield pipeline.run()
        except HeliobeamError:
            raise
        except grpc.FutureTimeoutError:
            raise _no_server(options.view_as(PortableOptions).job_endpoint) from None
        except Exception as error:
            raise remote_error(error, _runner(options)) from error


class _GiveLocks(PipelineVisitor):
    """Puts the output's lock into every DoFn, so that any worker that runs one holds the lock."""

    def __init__(self, locks: list[store.LockShare]) -> None:
        self._locks = locks

    def visit_transform(self, node: AppliedPTransform) -> None:
        if isinstance(node.transform, beam.ParDo):
            node.transform.fn.heliobeam_locks = self._locks


class _TimeSortedPipeline(beam.Pipeline):
    """Asks for each stateful stage's input in event time order, which Beam's Python has no words for.

    Flink's batch mode otherwise gives a tile its days in any order, and most of a year would wait in memory.
    """

    def to_runner_api(self, *arguments: Any, **keywords: Any) -> Any:
        result = super().to_runner_api(*arguments, **keywords)
        graph = result[0] if isinstance(result, tuple) else result
        for transform in graph.components.transforms.values():
            if transform.spec.urn == common_urns.primitives.PAR_DO.urn:
                payload = beam_runner_api_pb2.ParDoPayload.FromString(transform.spec.payload)
                if payload.state_specs:
                    payload.requires_time_sorted_input = True
                    transform.spec.payload = payload.SerializeToString()
                    graph.requirements[:] = sorted({*graph.requirements, _TIME_SORTED})
        return result


def default_flags(options: PipelineOptions) -> list[str]:
    """Beam's options that a runner needs, unless the user says otherwise.

    Flink's batch mode does not close a task that it cancels, so Beam keeps that task's Python worker for the
    rest of the job, alive or not. Every restart would fail on a dead one, unless workers expire.
    """
    has_processes = options.view_as(PortableOptions).environment_type != "LOOPBACK"
    return [_WORKERS_EXPIRE] if has_processes and _is_flink_batch(options) else []


def _is_flink_batch(options: PipelineOptions) -> bool:
    portable = options.view_as(PortableOptions)
    if options.view_as(StandardOptions).streaming:
        return False
    if "flink" in _runner(options).lower():
        return True
    endpoint = portable.job_endpoint
    return bool(endpoint) and "flink_master" in server_options(endpoint, portable.job_server_timeout)


def _new_pipeline(options: PipelineOptions) -> beam.Pipeline:
    is_sorted = _is_flink_batch(options)
    try:
        return (_TimeSortedPipeline if is_sorted else beam.Pipeline)(options=options)
    except (ValueError, ImportError) as error:
        reason = " ".join(str(error).split()).split(" Valid values are")[0]
        raise InputError(f"--runner {_runner(options)}: {reason}") from error


def _ship_package(options: PipelineOptions, scratch: str) -> None:
    setup = options.view_as(SetupOptions)
    if setup.save_main_session is None:
        setup.save_main_session = False  # our DoFns need nothing of the caller's script
    if _workers_have_package(options):
        # `pip freeze` would be the only file to stage, and Flink stages through a shared disk.
        options.view_as(DebugOptions).add_experiment("disable_logging_submission_environment")
    else:
        _LOG.debug("sending this installation of heliobeam to the workers")
        setup.extra_packages = [*(setup.extra_packages or ()), write_wheel(scratch)]


def _workers_have_package(options: PipelineOptions) -> bool:
    """False only for Beam's stock container, with no word from the user on how we get there."""
    setup, portable = options.view_as(SetupOptions), options.view_as(PortableOptions)
    return bool(
        setup.setup_file
        or any("heliobeam" in package for package in setup.extra_packages or ())
        or options.view_as(WorkerOptions).sdk_container_image
        or portable.environment_config
        or portable.environment_type not in (None, "DOCKER")
    )


@contextmanager
def _loopback_workers(options: PipelineOptions) -> Iterator[None]:
    """For `--environment_type LOOPBACK`, do the Python work in this process, for a runner on this machine.

    Beam's own pool listens on every interface, where anyone could have it run their code. Ours doesn't.
    """
    portable = options.view_as(PortableOptions)
    if portable.environment_type != "LOOPBACK":
        yield
        return
    pool = BeamFnExternalWorkerPoolServicer(
        use_process=bool(options.view_as(DebugOptions).lookup_experiment("use_loopback_process_worker")),
        state_cache_size=options.view_as(WorkerOptions).max_cache_memory_usage_mb << 20,
    )
    server = grpc.server(ThreadPoolExecutor())
    beam_fn_api_pb2_grpc.add_BeamFnExternalWorkerPoolServicer_to_server(pool, server)
    portable.environment_type = "EXTERNAL"
    portable.environment_config = f"127.0.0.1:{server.add_insecure_port('127.0.0.1:0')}"
    with process.disconnects_ignored():
        server.start()
        try:
            yield
        finally:
            server.stop(grace=1)


def write_wheel(folder: str) -> str:
    """Pack this installation of heliobeam as a wheel, with no source tree or network. Returns its path."""
    installed = metadata.distribution("heliobeam")
    name = f"heliobeam-{installed.version}"
    files = {
        path.relative_to(_PACKAGE.parent).as_posix(): path.read_bytes()
        for path in sorted(_PACKAGE.rglob("*"))
        if path.is_file() and "__pycache__" not in path.parts
    }
    files[f"{name}.dist-info/METADATA"] = _metadata(installed).encode()
    files[f"{name}.dist-info/WHEEL"] = _WHEEL.encode()
    record = [f"{path},sha256={_digest(data)},{len(data)}\n" for path, data in files.items()]
    files[f"{name}.dist-info/RECORD"] = "".join([*record, f"{name}.dist-info/RECORD,,\n"]).encode()
    wheel = os.path.join(folder, f"{name}-py3-none-any.whl")
    with zipfile.ZipFile(wheel, "w", zipfile.ZIP_DEFLATED) as archive:
        for path, data in files.items():
            archive.writestr(path, data)
    return wheel


def _metadata(installed: metadata.Distribution) -> str:
    needs = [f"Requires-Dist: {need}" for need in installed.requires or () if "extra ==" not in need]
    needs.append(f"Requires-Dist: apache-beam=={beam.__version__}")  # pip must keep the container's own
    return "\n".join(
        ["Metadata-Version: 2.1", "Name: heliobeam", f"Version: {installed.version}", *needs, ""]
    )


def _digest(data: bytes) -> str:
    return base64.urlsafe_b64encode(hashlib.sha256(data).digest()).rstrip(b"=").decode()


def remote_error(error: Exception, runner: str) -> HeliobeamError:
    """The error to show for a failed job. A worker's own comes back only as the text of its traceback."""
    text = STEP_NAME.sub("", str(error)).strip()
    classes = {f"{kind.__module__}.{kind.__qualname__}": kind for kind in _with_subclasses(HeliobeamError)}
    if ours := re.findall(rf"^({'|'.join(map(re.escape, classes))}): ({_MESSAGE})", text, re.M):
        name, message = ours[-1]
        public = (kind for kind in (InputError, StoreError) if issubclass(classes[name], kind))
        return next(public, HeliobeamError)(message)
    cause = (_EXCEPTION.findall(text) or text.splitlines() or [type(error).__name__])[-1]
    return HeliobeamError(f"the job failed on {runner}: {cause[:_LONGEST_CAUSE]} (--verbose shows more)")


def _with_subclasses(kind: type[Exception]) -> list[type[Exception]]:
    return [kind, *(found for child in kind.__subclasses__() for found in _with_subclasses(child))]


def _no_server(endpoint: str) -> HeliobeamError:
    return HeliobeamError(f"no job server answers at {endpoint}; is it running?")


def _runner(options: PipelineOptions) -> str:
    return options.view_as(StandardOptions).runner or ""
