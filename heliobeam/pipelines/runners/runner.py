"""Running a Beam pipeline, on the embedded runner or on the one that Beam's options name."""

import argparse
import logging
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import nullcontext
from functools import cache
from types import FunctionType
from typing import Any

import apache_beam as beam
from apache_beam.metrics.monitoring_infos import LATEST_INT64_TYPE, consolidate, to_key
from apache_beam.options.pipeline_options import (
    DirectOptions,
    GoogleCloudOptions,
    PipelineOptions,
    StandardOptions,
    _BeamArgumentParser,
)
from apache_beam.runners.portability.fn_api_runner import FnApiRunner

from heliobeam.pipelines.runners import cluster, process
from heliobeam.schemas.errors import HeliobeamError, InputError
from heliobeam.transforms.counters import NAMESPACE

_EMBEDDED = (None, "direct", "directrunner", "fnapirunner")
_HARMFUL = {
    "--dry_run": "Beam's option of that name reports work that it never did. `run` has --dry-run",
    "--checkpointing_interval": "with it Beam's Flink runner never ends a job. "
    "heliobeam keeps its own checkpoints, from which Flink's restart strategy goes on",
}
_LOG = logging.getLogger("heliobeam")


def run_pipeline(build: cluster.Build, beam_args: Sequence[str] = ()) -> Counter[str]:
    """Build a pipeline, run it to its end, and return heliobeam's counters, if the runner has them."""
    beam_log = nullcontext() if _LOG.isEnabledFor(logging.DEBUG) else process.beam_log_silenced()
    with beam_log, process.root_logger_kept(), process.beam_globals_kept():
        options = beam_options(beam_args)
        if is_embedded(beam_args):
            return _counts(_run_embedded(build, options))
        if is_template(beam_args):
            cluster.save_template(build, options)
            return Counter()
        result = cluster.run(build, PipelineOptions([*cluster.default_flags(options), *beam_args]))
        try:
            return _counts(result)
        except Exception as error:  # the rows are written, and that is what matters
            _LOG.warning("the runner gave no counters (%s), so the counts are too low", type(error).__name__)
            return Counter()


class EmbeddedRunner(FnApiRunner):
    """Beam's in-process runner, made fit for a stream of any length.

    FnApiRunner adds up its metrics lazily, wrapping the total in one more generator for each bundle, and
    each poll of a feed is a bundle. That holds 26 kB a poll, and after a thousand polls the job ends in a
    RecursionError. The total is a local of `run_stages`, so this runs the same code with an eager sum.
    """

    def run_stages(self, *arguments: Any) -> Any:
        inherited = FnApiRunner.run_stages
        eager = {"consolidate_monitoring_infos": _consolidated}
        method = FunctionType(
            inherited.__code__, inherited.__globals__ | eager, closure=inherited.__closure__
        )
        return method(self, *arguments)


def _consolidated(metrics: Iterable[Any]) -> list[Any]:
    """One value of each metric. Beam adds up counters, but would keep every bundle's value of a gauge.

    The newest bundle's metrics come first.
    """
    added = list(consolidate(metrics))
    latest = {to_key(metric): metric for metric in reversed(added) if metric.type == LATEST_INT64_TYPE}
    return [metric for metric in added if metric.type != LATEST_INT64_TYPE] + list(latest.values())


@process.root_logger_kept()
def beam_options(beam_args: Sequence[str]) -> PipelineOptions:
    """Beam's options. InputError for a flag that Beam doesn't know either."""
    if beam_args:
        _check_flags(list(beam_args))
    return PipelineOptions(list(beam_args))


@process.root_logger_kept()
def is_embedded(beam_args: Sequence[str]) -> bool:
    """Whether the pipeline runs inside this process."""
    runner = beam_options(beam_args).view_as(StandardOptions).runner
    return (runner and runner.lower()) in _EMBEDDED


@process.root_logger_kept()
def has_one_worker(beam_args: Sequence[str]) -> bool:
    """Whether each stage gets all of its elements on one thread of this process, in order."""
    direct = beam_options(beam_args).view_as(DirectOptions)
    return is_embedded(beam_args) and (direct.direct_num_workers, direct.direct_running_mode) == (
        1,
        "in_memory",
    )


@process.root_logger_kept()
def is_template(beam_args: Sequence[str]) -> bool:
    """Whether the graph is only saved, for Dataflow to run after this process has gone."""
    options = beam_options(beam_args)
    return cluster.is_dataflow(options) and bool(options.view_as(GoogleCloudOptions).template_location)


@process.root_logger_kept()
def check_reachable(beam_args: Sequence[str], *uris: str) -> None:
    """InputError if the runner's workers can't see one of these sources or folders."""
    cluster.check_reachable(beam_options(beam_args), uris)


def beam_parser() -> argparse.ArgumentParser:
    """A parser of every option that Beam knows."""
    parser = _BeamArgumentParser(allow_abbrev=False, conflict_handler="resolve", add_help=False)
    for group in {str(cls): cls for cls in PipelineOptions.__subclasses__()}.values():
        group._add_argparse_args(parser)
    return parser


def _run_embedded(build: cluster.Build, options: PipelineOptions) -> Any:
    # DirectRunner would first try to download Prism, so the runner is named outright.
    pipeline = beam.Pipeline(runner=EmbeddedRunner(), options=options)
    # Beam asks for some views of the options at each transform, and parses the flags anew for each view.
    vars(pipeline.options)["view_as"] = cache(pipeline.options.view_as)
    build(pipeline)
    try:
        with process.state_cache_off():
            return pipeline.run()
    except Exception as error:
        raise _own_error(error) or error from None


def _own_error(error: BaseException | None) -> HeliobeamError | None:
    """The first heliobeam error in a chain, without the step name that Beam appends to its copy."""
    found = None
    while error is not None:
        if isinstance(error, HeliobeamError):
            found = error
        # `raise ... from None` hides an error that was dealt with, and it should stay hidden.
        error = error.__cause__ or (None if error.__suppress_context__ and found else error.__context__)
    if found and found.args:
        found.args = (cluster.STEP_NAME.sub("", str(found.args[0])), *found.args[1:])
    return found


def _counts(result: Any) -> Counter[str]:
    counts: Counter[str] = Counter()
    for counter in result.metrics().query()["counters"]:
        if counter.key.metric.namespace == NAMESPACE:
            counts[counter.key.metric.name] += counter.result or 0
    return counts


def _check_flags(flags: list[str]) -> None:
    def refuse(message: str) -> None:
        raise InputError(f"Beam refuses its options: {message}")

    for name in _HARMFUL.keys() & {flag.partition("=")[0] for flag in flags}:
        raise InputError(f"{name} can't be used: {_HARMFUL[name]}")
    parser: Any = beam_parser()
    parser.error = refuse
    known, unknown = parser.parse_known_args(flags)
    if unknown and known.job_endpoint:  # such as --max_bundle_size, which only Flink's side knows
        for name in cluster.server_options(known.job_endpoint, known.job_server_timeout):
            parser.add_argument(f"--{name}", nargs="?")
        unknown = parser.parse_known_args(flags)[1]
    if unknown:
        raise InputError(f"unknown argument {unknown[0]}; see --help")
