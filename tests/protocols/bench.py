"""A microscope whose every action a test can see, hold up or break, and ways to serve it."""

import asyncio
import os
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from protocols import Description, Driver, Knob, KnobLimit, Mode, Optics
from protocols.server import Server

ANY_PORT = "tcp://127.0.0.1:0"
ROOT = Path(__file__).parents[2]
PATIENCE_S = 30


class Bench(Driver):
    """Its clock is virtual: a wait adds its length, an exposure adds 1 s."""

    def __init__(self):
        self.optics = Optics(defocus=-500.0)
        self.applied = []
        self.clock = 0.0
        self.exposures = self.releases = self.failures = 0
        self.occupied = self.closed = False
        self.exposing, self.shutter = threading.Event(), threading.Event()
        self.shutter.set()

    def describe(self):
        knobs = {Knob.DEFOCUS: KnobLimit(100.0, 250.0), Knob.STIGMATOR: KnobLimit(50.0, 500.0)}
        return Description("bench", Mode(300.0, 0.2, 70_000), knobs, max_probe_tilt=0.01, settle_s=0.01)

    def read(self):
        return self.optics

    def apply(self, optics):
        if self.failures:
            self.failures -= 1
            raise OSError("the cable is out")
        self.applied.append(optics)
        self.optics = optics

    def expose(self):
        self.exposing.set()
        self.shutter.wait(PATIENCE_S)
        self.exposures += 1
        self.clock += 1.0
        return np.arange(12, dtype=np.uint16).reshape(3, 4) + self.exposures + (0 if self.optics.blanked else 1000)

    def busy(self):
        return self.occupied

    def now(self):
        return self.clock

    def wait(self, seconds):
        self.clock += seconds

    def release(self):
        self.releases += 1

    def close(self):
        self.closed = True


@contextmanager
def running(server):
    thread = threading.Thread(target=server.run)
    thread.start()
    try:
        yield server
    finally:
        server.stop()
        thread.join()


@contextmanager
def serving(driver, address=ANY_PORT, **options):
    with running(Server(driver, address, **options)) as server:
        yield server.address


@contextmanager
def python(*arguments, cwd=ROOT, **options):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    with subprocess.Popen(
        [sys.executable, *map(str, arguments)], stdout=subprocess.PIPE, text=True, cwd=cwd, env=environment, **options
    ) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def bridge(*arguments, **options):
    with python("-m", "agent", "bridge", *arguments, "--bind", ANY_PORT, **options) as process:
        yield process, process.stdout.readline().removeprefix("listening on ").strip()


async def until(condition, seconds=PATIENCE_S):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        await asyncio.sleep(0.01)
