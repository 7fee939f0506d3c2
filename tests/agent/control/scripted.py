"""A run whose procedure is a function, so that a test of what surrounds the loop needs no estimator."""

import asyncio
from contextlib import contextmanager
from types import SimpleNamespace

from msgspec.structs import replace

from agent.config import Config
from agent.control.run_session import run_session
from agent.control.session import Job
from agent.events import EventStream
from agent.results import Result, Value
from protocols.client import Client, run_async
from scripts.virtual_run import served
from sim import Camera
from tests.end_to_end.rig import SMALL, Rig

FOUND = {"c20": Value(-502, 0, 2, 0), "c22": Value(3, -4, 1, 1), "c31": Value(486, -648, 50, 50)}
ALIGNED = Result("converged", "aligned", aberrations=FOUND, initial_aberrations=FOUND, voltage_kv=300, confirmed=True)


@contextmanager
def tiny_microscope():
    rig = Rig(replace(SMALL, camera=Camera((32, 32), 0.3)))
    with served(rig) as rig.address:
        yield rig


def scripted(script):
    """`script(session)` is a coroutine function. The result is `ALIGNED`, unless it returns another."""

    async def run(session):
        return await script(session) or ALIGNED

    return lambda session: SimpleNamespace(run=lambda: run(session), cut_short=lambda: ALIGNED)


async def frame(session, tilt=0j):
    session.column.request(tilt)
    return await session.receive()


def run_script(rig, script, job=None, stop=None, events=None):
    async def run():
        async with Client.connect(rig.address) as client:
            stream = EventStream([] if events is None else [events.append])
            return await run_session(client, job or Job(Config()), scripted(script), stream, stop or asyncio.Event())

    return run_async(run())
