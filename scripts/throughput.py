"""Frames per second of a whole run over ZeroMQ, from another process that replays ready frames.

A first run on the simulator collects the frames. The agent is deterministic, so it asks for the same tilts again.
"""

from __future__ import annotations

import argparse
import multiprocessing
import time
from multiprocessing.connection import Connection

from threadpoolctl import threadpool_limits
from virtual_run import align, served

from agent.config import Config, Pattern
from agent.control.session import Job
from protocols import Description, Driver, Optics
from protocols.arrays import Pixels
from protocols.client import Client, run_async
from sim import Camera, Scenario, VirtualMicroscope


class Tape(Driver):
    """The virtual microscope until `rewind`, and then its frames and its clock over again, with no waiting."""

    def __init__(self, microscope: VirtualMicroscope) -> None:
        self._microscope, self._description, self._optics = microscope, microscope.describe(), microscope.read()
        self._frames: list[tuple[float, Pixels, float]] = []
        self._position: int | None = None
        self._now = 0.0

    def rewind(self) -> None:
        self._position, self._now = 0, self._frames[0][0]

    def describe(self) -> Description:
        return self._description

    def read(self) -> Optics:
        return self._optics

    def apply(self, optics: Optics) -> None:
        self._optics = optics
        if self._position is None:
            self._microscope.apply(optics)

    def expose(self) -> Pixels:
        if self._position is None:
            self._frames.append((self._microscope.now(), self._microscope.expose(), self._microscope.now()))
            return self._frames[-1][1]
        _, pixels, self._now = self._frames[self._position]
        self._position = (self._position + 1) % len(self._frames)
        return pixels

    def now(self) -> float:
        return self._microscope.now() if self._position is None else self._now

    def wait(self, seconds: float) -> None:
        if self._position is None:
            self._microscope.wait(seconds)
        else:
            self._now = self._frames[self._position][0]


def source(scenario: Scenario, pipe: Connection) -> None:
    tape = Tape(VirtualMicroscope(scenario))
    with served(tape) as address:
        pipe.send(address)
        while pipe.recv():
            tape.rewind()
            pipe.send(address)


async def fetch(address: str, count: int) -> None:
    async with Client.connect(address) as client, client.control():
        for _ in range(count):
            await client.expose(0j)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=1024)
    parser.add_argument("--frames", type=int, default=600)
    parser.add_argument("--specimen", default="gold")
    options = parser.parse_args()
    scenario = Scenario(1, options.specimen, paced=False, camera=Camera(shape=(options.side, options.side)))
    job = Job(Config(pattern=Pattern(frames=options.frames)), measure_only=True, method="shift")
    here, there = multiprocessing.Pipe()
    multiprocessing.Process(target=source, args=(scenario, there), daemon=True).start()
    live = align(here.recv(), job)

    def rewound() -> str:
        here.send(True)
        return here.recv()

    address, start = rewound(), time.perf_counter()
    replayed = align(address, job)
    rate = options.frames / (time.perf_counter() - start)
    address, start = rewound(), time.perf_counter()
    run_async(fetch(address, options.frames))
    bare = options.frames / (time.perf_counter() - start)
    here.send(False)
    if replayed.frames != live.frames:
        raise SystemExit("the replayed run differs from the live one, so its frames did not suit its tilts")
    good = sum(not frame.flagged for frame in replayed.frames)
    print(f"{rate:.0f} frames/s at {options.side}², with the last passes; {good} of {options.frames} frames used")
    print(f"that is {rate / bare:.2f} of the {bare:.0f} frames/s at which a client that does nothing receives them")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
