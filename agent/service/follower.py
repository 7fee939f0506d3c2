"""Turns what arrives on an agent's event socket back into events, with remarks on what did not arrive."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import msgspec

from agent.display.lines import remark
from agent.display.words import counted
from agent.events import Consumer, decode_event
from agent.service.previews import Preview, RemotePreviews
from agent.service.welcome import VERSION, Welcome
from protocols import Refused

_UNREADABLE = (msgspec.MsgspecError, ValueError, RecursionError)


class _Head(msgspec.Struct):
    """What every message has, even one of a kind that a later version added."""

    event: str
    number: int | None = None


class Follower:
    """`forget` is called when the events shown so far came from an agent that is gone."""

    def __init__(self, show: Consumer, forget: Callable[[], None]) -> None:
        self._show, self._forget = show, forget
        self.previews = RemotePreviews()
        self._agent: str | None = None
        self._next: int | None = None
        self._unreadable = 0

    def receive(self, parts: Sequence[bytes]) -> None:
        try:
            (message,) = parts
            head = msgspec.json.decode(message, type=_Head)
            if head.event == "welcome":
                self._greeted(msgspec.json.decode(message, type=Welcome))
            elif head.event == "preview":
                self.previews.latest = msgspec.json.decode(message, type=Preview)
            elif head.number is None or head.number < 0:
                self._skip()
            else:
                self._count(head.number)
                self._show(decode_event(message))
        except _UNREADABLE:
            self._skip()

    def _greeted(self, welcome: Welcome) -> None:
        if welcome.version != VERSION:
            raise Refused(
                f"the agent publishes events of version {welcome.version}, and this monitor reads {VERSION}; "
                "install the same release of tiltloop on both"
            )
        if self._agent not in (None, welcome.agent):
            self._restarted()
        elif self._next is not None and welcome.next_number > self._next:
            self._show(remark(f"Reconnected, {counted(welcome.next_number - self._next, 'event')} later"))
        else:
            self._show(remark("Connected"))
        for encoded in welcome.recent:
            try:
                event = decode_event(bytes(encoded))
            except _UNREADABLE:
                self._skip()
                continue
            if event.number >= (self._next or 0):
                self._show(event)
        self._agent, self._next = welcome.agent, welcome.next_number

    def _count(self, number: int) -> None:
        if self._next is not None and number < self._next:
            self._restarted()
        elif self._next is not None and number > self._next:
            self._show(remark(f"Missed {counted(number - self._next, 'event')}"))
        self._next = number + 1

    def _restarted(self) -> None:
        self._agent = self._next = self.previews.latest = None
        self._forget()
        self._show(remark("The agent restarted"))

    def _skip(self) -> None:
        self._unreadable += 1
        if str(self._unreadable).rstrip("0") == "1":  # the 1st, 10th, 100th…, so that a flood stays readable
            self._show(remark(f"Skipped {counted(self._unreadable, 'unreadable message')} so far"))
