"""A Pub/Sub subscription: its messages, and how far it can be taken as drained.

No answer of the service says that a subscription is empty. A pull may be slow, or bring few messages or
none, while a backlog waits, and a backlog comes in any order. So the evidence is a stretch of pulls that
have ended without bringing anything older than some moment. A pull that is still open shows nothing.
"""

import logging
import math
import re
import time
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple

import grpc

from heliobeam.io.store.base import RequestFailed, with_retries
from heliobeam.schemas.errors import InputError

PAGE = 1000  # the most messages that one pull may return
PULL_SECONDS = 60.0  # as in Google's client. An empty subscription may answer only when this is over
QUIET_SECONDS = 15.0  # of answers with no older message, of which there must be at least:
_QUIET_ANSWERS = 3
ACK_DEADLINE = 10.0  # seconds; the service's default, for a subscription whose own we may not read
_CALL_SECONDS = 30.0
_MOST_PULLS_KEPT = 20_000
_LOG = logging.getLogger("heliobeam")


class Notice(NamedTuple):
    uri: str  # empty if the message names no object
    published: float  # seconds since 1970; 0 if the message doesn't say
    ack_id: str


class _Pull(NamedTuple):
    """One that has ended."""

    started: float
    seconds: float  # for which it vouches: since the one before it ended, unless that failed
    oldest: float  # of its messages
    follows_failure: bool


class Subscription:
    """One pull is kept open from call to call, so that a slow one is neither waited for nor given up."""

    def __init__(self, name: str) -> None:
        if not re.fullmatch(r"projects/[^/]+/subscriptions/[^/]+", name):
            raise InputError(f"--subscription needs projects/PROJECT/subscriptions/NAME, not {name!r}")
        self.name = name
        self._open: Any = None  # a gRPC future
        self._started, self._ack_deadline = 0.0, ACK_DEADLINE
        self._pulls: deque[_Pull] = deque(maxlen=_MOST_PULLS_KEPT)
        self._first_started = self._last_ended = math.inf
        self._has_failed = False

    def pull(self, wait: float) -> list[Notice] | None:
        """Some waiting messages, or None if the pull is still open. Each comes again until acknowledged."""
        return with_retries(self.name, lambda: self._try_pull(wait))

    def acknowledge(self, notices: Sequence[Notice]) -> None:
        ack_ids = [notice.ack_id for notice in notices]

        def request() -> None:
            with self._translated():
                self._client.acknowledge(
                    subscription=self.name, ack_ids=ack_ids, timeout=_CALL_SECONDS, retry=None
                )

        with_retries(self.name, request)

    def drained_until(self) -> float:
        """The moment before which all that was published is taken to have been pulled.

        Messages that went to an earlier worker, or to a pull that failed, come again only after the
        acknowledgement deadline. So that is waited out at the start, and a failure lengthens the stretch.
        """
        if not self._pulls or self._last_ended < self._first_started + 1.5 * self._ack_deadline:
            return -math.inf
        until, seconds, needed = math.inf, 0.0, QUIET_SECONDS
        for answers, pull in enumerate(reversed(self._pulls), 1):
            until, seconds = min(until, pull.started, pull.oldest), seconds + pull.seconds
            needed = max(needed, PULL_SECONDS, 2 * self._ack_deadline) if pull.follows_failure else needed
            if seconds >= needed and (answers >= _QUIET_ANSWERS or seconds >= PULL_SECONDS):
                return until
        return -math.inf

    def start_over(self) -> None:
        """Give up the open pull, and the evidence so far."""
        if self._open is not None:
            self._open.cancel()
        self._open, self._first_started, self._last_ended = None, math.inf, math.inf
        self._pulls.clear()

    def _try_pull(self, wait: float) -> list[Notice] | None:
        try:
            with self._translated():
                notices = self._answer(wait)
        except RequestFailed:
            self._open, self._has_failed = None, True
            raise
        if notices is not None:
            now, oldest = time.time(), min((notice.published for notice in notices), default=math.inf)
            since = self._started if self._has_failed else min(self._started, self._last_ended)
            self._pulls.append(_Pull(self._started, now - since, oldest, self._has_failed))
            self._open, self._last_ended, self._has_failed = None, now, False
        return notices

    def _answer(self, wait: float) -> list[Notice] | None:
        if self._open is None:
            self._start_pull()
        try:
            return [self._notice(received) for received in self._open.result(wait).received_messages]
        except grpc.FutureTimeoutError:
            return None
        except grpc.RpcError as error:
            is_early = time.time() - self._started < 0.9 * PULL_SECONDS
            if error.code() != grpc.StatusCode.DEADLINE_EXCEEDED or is_early:
                raise
        self._describe()  # a dead link times out too
        return []

    def _start_pull(self) -> None:
        client = self._client
        from google.pubsub_v1 import PullRequest

        if self._first_started == math.inf:
            self._describe()
        self._started = time.time()
        self._first_started = min(self._first_started, self._started)
        self._open = client.transport.pull.future(
            PullRequest(subscription=self.name, max_messages=PAGE),
            timeout=PULL_SECONDS,
            metadata=[("x-goog-request-params", f"subscription={self.name}")],
        )

    def _describe(self) -> None:
        """Ask for the acknowledgement deadline. Even a refusal shows that the service can be reached."""
        from google.api_core import exceptions

        try:
            found = self._client.get_subscription(subscription=self.name, timeout=_CALL_SECONDS, retry=None)
        except (exceptions.PermissionDenied, exceptions.MethodNotImplemented):
            return  # the role of a subscriber does not allow it
        self._ack_deadline = found.ack_deadline_seconds or ACK_DEADLINE

    @cached_property
    def _client(self) -> Any:
        from google.cloud.pubsub_v1 import SubscriberClient

        return SubscriberClient()

    def _notice(self, received: Any) -> Notice:
        message = received.message
        bucket, key = message.attributes.get("bucketId"), message.attributes.get("objectId")
        if not (bucket and key):
            _LOG.warning("%s: message %s has no bucketId and objectId", self.name, message.message_id)
        published = message.publish_time.timestamp() if message.publish_time else 0.0
        return Notice(f"gs://{bucket}/{key}" if bucket and key else "", published, received.ack_id)

    @contextmanager
    def _translated(self) -> Iterator[None]:
        try:
            import google.cloud.pubsub_v1  # noqa: F401
        except ImportError:
            raise InputError("--subscription needs Pub/Sub's client: pip install 'heliobeam[gcp]'") from None
        from google.api_core import exceptions
        from google.auth.exceptions import GoogleAuthError

        try:
            yield
        except (grpc.RpcError, exceptions.GoogleAPIError, GoogleAuthError) as raw:
            error = exceptions.from_grpc_error(raw) if isinstance(raw, grpc.RpcError) else raw
            if isinstance(error, exceptions.NotFound):
                raise InputError(f"{self.name}: no such subscription") from None
            if isinstance(error, exceptions.PermissionDenied | exceptions.Unauthenticated | GoogleAuthError):
                raise InputError(f"{self.name}: no permission to pull from it ({error})") from raw
            is_lasting = isinstance(error, exceptions.BadRequest | exceptions.MethodNotImplemented)
            raise RequestFailed(400 if is_lasting else 0, str(error)) from raw
