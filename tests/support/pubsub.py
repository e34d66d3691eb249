"""One Pub/Sub subscription on loopback, served over gRPC to Google's own client."""

import itertools
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

import grpc
import pytest
from google.protobuf.empty_pb2 import Empty
from google.pubsub_v1 import types

PULL_SECONDS = 0.6


class PubSub:
    """Messages come again when their lease is over, and an empty pull waits, as the service's does."""

    name = "projects/test/subscriptions/images"

    def __init__(self):
        self.unacknowledged = {}
        self.lease_seconds = 0.2
        self.page = 1000
        self.refusals = {
            "Pull": [],
            "Acknowledge": [],
            "GetSubscription": [],
        }  # status codes for the next calls
        self.dice = None  # a random.Random makes pulls slow, short, empty, repeated and failing
        self.delay = 0.0  # seconds before any call is looked at
        self.mishaps = Counter()
        self._leases, self._ids = {}, itertools.count()
        self._changed = threading.Condition()
        methods = {
            "Pull": grpc.unary_unary_rpc_method_handler(
                self._pull, types.PullRequest.deserialize, types.PullResponse.serialize
            ),
            "Acknowledge": grpc.unary_unary_rpc_method_handler(
                self._acknowledge, types.AcknowledgeRequest.deserialize, Empty.SerializeToString
            ),
            "GetSubscription": grpc.unary_unary_rpc_method_handler(
                self._describe, types.GetSubscriptionRequest.deserialize, types.Subscription.serialize
            ),
        }
        handler = grpc.method_handlers_generic_handler("google.pubsub.v1.Subscriber", methods)
        self._server = grpc.server(ThreadPoolExecutor(4), handlers=[handler])
        self.address = f"127.0.0.1:{self._server.add_insecure_port('127.0.0.1:0')}"
        self._server.start()

    def announce(self, uri, event="OBJECT_FINALIZE", age=0.0):
        bucket, key = uri.removeprefix("gs://").split("/", 1)
        self.publish({"bucketId": bucket, "objectId": key, "eventType": event}, age)

    def publish(self, attributes, age=0.0):
        with self._changed:
            number = str(next(self._ids))
            self.unacknowledged[number] = types.PubsubMessage(
                attributes=attributes,
                message_id=number,
                publish_time=datetime.fromtimestamp(time.time() - age, UTC),
            )
            self._changed.notify_all()

    def close(self):
        self._server.stop(0)

    def _pull(self, request, context):
        self._check("Pull", request, context)
        mishap = self._mishap(["slow", "short", "short", "empty", "empty", "refused", "answer lost"])
        time.sleep(self.delay + (PULL_SECONDS / 2 if mishap == "slow" else 0))
        if mishap == "empty":
            return types.PullResponse()
        if mishap == "refused":
            context.abort(grpc.StatusCode.UNAVAILABLE, "refused by the test")
        with self._changed:
            while context.is_active() and not self._due():
                self._changed.wait(0.02)
            due = self._due()
            if self.dice:
                self.dice.shuffle(due)
            page = 2 if mishap == "short" else min(self.page, request.max_messages)
            due = due[:page] if context.is_active() else []
            self._leases |= dict.fromkeys(due, time.time() + self.lease_seconds)
            messages = [{"ack_id": number, "message": self.unacknowledged[number]} for number in due]
        if mishap == "answer lost":
            context.abort(grpc.StatusCode.INTERNAL, "lost by the test")
        return types.PullResponse(received_messages=messages)

    def _acknowledge(self, request, context):
        self._check("Acknowledge", request, context)
        if not self._mishap(["repeated"] * 3):
            with self._changed:
                for number in request.ack_ids:
                    self.unacknowledged.pop(number, None)
        return Empty()

    def _describe(self, request, context):
        self._check("GetSubscription", request, context)
        context.abort(grpc.StatusCode.PERMISSION_DENIED, "a subscriber may only pull")

    def _mishap(self, kinds):
        """Each entry of `kinds` has a chance of one in ten."""
        mishap = self.dice.choice([*kinds, *[None] * (10 - len(kinds))]) if self.dice else None
        self.mishaps[mishap] += 1
        return mishap

    def _due(self):
        return [number for number in self.unacknowledged if self._leases.get(number, 0) <= time.time()]

    def _check(self, method, request, context):
        if request.subscription != self.name:
            context.abort(grpc.StatusCode.NOT_FOUND, "Resource not found")
        if self.refusals[method]:
            context.abort(self.refusals[method].pop(0), "refused by the test")


@pytest.fixture
def pubsub(monkeypatch):
    """With this variable set, the client uses anonymous credentials and no other address."""
    server = PubSub()
    monkeypatch.setenv("PUBSUB_EMULATOR_HOST", server.address)
    for name, seconds in {"PULL_SECONDS": PULL_SECONDS, "QUIET_SECONDS": 0.3, "ACK_DEADLINE": 0.2}.items():
        monkeypatch.setattr(f"heliobeam.streaming.subscription.{name}", seconds)
    monkeypatch.setattr("heliobeam.streaming.notifications.POLL_SECONDS", 0.1)
    yield server
    server.close()
