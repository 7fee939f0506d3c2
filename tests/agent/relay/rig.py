"""A relay's server, and a short procedure that stands for the estimator."""

from contextlib import contextmanager

from agent.microscope.controls import Controls
from agent.recording.journal import journal_entry
from agent.relay.script import relay_script
from agent.relay.server import RelayServer
from agent.relay.visit import Settings
from agent.results import Result, Value
from agent.site import Site
from protocols import Knob
from protocols.client import Client, run_async
from tests.protocols.bench import ANY_PORT, running, serving
from tests.protocols.serialem.rig import QUICK


@contextmanager
def relay_server(**settings):
    """Gives the server, whose `lines` are what it told, and whose `script` calls it."""
    lines = []
    with running(
        RelayServer(
            ANY_PORT, Settings(**{"site": Site("tcp://127.0.0.1:1"), "options": QUICK} | settings), lines.append
        )
    ) as server:
        server.lines, server.script = lines, relay_script(server.address, {})
        yield server


def two_frames_and_a_correction(guest, settings, action, target_nm, offset_nm):
    """Each knob moves while a probe tilt is on, which is the hardest time to be killed."""

    async def run(address):
        async with Client.connect(address) as client, client.control():
            before = (await client.status()).optics
            with journal_entry("run", client.description, before, print, after=before) as journal:
                controls = Controls(client, before)
                controls.journal = journal
                controls.request(2e-3)
                await controls.receive()
                others = {Knob.STIGMATOR: before.stigmator + 10j, Knob.BEAM_TILT: before.beam_tilt + 1e-5}
                await controls.go_to({Knob.DEFOCUS: target_nm} | ({} if offset_nm else others))
                controls.request(-2e-3j)
                await controls.receive()

    with serving(guest, close_driver=False) as address:
        run_async(run(address))
    return Result(
        "converged", f"{action} is done", aberrations={"c20": Value(target_nm, 0, 1, 0), "c22": Value(3, 4, 1, 1)}
    )
