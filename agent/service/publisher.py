"""Publishes every event on a ZeroMQ socket, one JSON document a message."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import msgspec
import zmq

from agent.display.lines import json_line
from agent.display.relay import BACKLOG, Relay
from agent.events import Consumer
from agent.service.previews import PERIOD_S, REQUEST, Preview
from agent.service.welcome import Story
from protocols.security import Security, bind

POLL_MS = 20  # the longest that an event waits to be sent
LINGER_MS = 500  # the longest that a stalled subscriber delays the exit
SUBSCRIBE = b"\x01"  # how ZeroMQ marks a subscription
MAX_INBOUND_BYTES = 4096  # subscribers send only a handshake and their prefixes


@contextmanager
def publishing(
    address: str, security: Security, previews: Callable[[], Preview | None] = lambda: None
) -> Iterator[tuple[Consumer, str]]:
    """Yields the consumer, and the address with its real port. `previews` is called when a subscriber wants one."""
    relay, story = Relay(), Story()
    with zmq.Context() as context:
        # XPUB is a PUB that can greet each new subscriber. Both drop what a slow subscriber has no room for.
        socket = context.socket(zmq.XPUB)
        socket.linger, socket.sndhwm, socket.maxmsgsize = LINGER_MS, BACKLOG, MAX_INBOUND_BYTES
        socket.setsockopt(zmq.XPUB_WELCOME_MSG, story.welcome())

        def send() -> None:
            due_s = 0.0
            for batch in relay.batches(0):
                for event in batch:
                    encoded = json_line(event).encode()
                    socket.send(encoded, zmq.NOBLOCK)
                    story.add(event, encoded)
                if batch:
                    socket.setsockopt(zmq.XPUB_WELCOME_MSG, story.welcome())
                if not socket.poll(POLL_MS):  # which also admits new subscribers
                    continue
                _, asked, has = socket.recv().partition(SUBSCRIBE + REQUEST)  # unread, subscriptions would pile up
                if asked and time.monotonic() >= due_s and (preview := previews()) and preview.id.encode() != has:
                    socket.send(msgspec.json.encode(preview), zmq.NOBLOCK)
                    due_s = time.monotonic() + PERIOD_S

        # No time limit: the thread cannot block, and must be done with the socket before that is closed.
        with bind(socket, address, security) as bound, relay.drained_by(send, flush_s=None):
            yield relay, bound
