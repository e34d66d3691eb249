"""Beam's metrics, which a runner's dashboard shows. A job's summary adds up the counters."""

from apache_beam.metrics import Metrics

NAMESPACE = "heliobeam"


def count(name: str, amount: int = 1) -> None:
    """Call on the DoFn's own thread: Beam drops what other threads count."""
    Metrics.counter(NAMESPACE, name).inc(int(amount))


def gauge(name: str, value: float) -> None:
    Metrics.gauge(NAMESPACE, name).set(int(value))
