"""A stop that is cut short at each of its commands. Set EVERY_COMMAND to include those that only report."""

import os
import socket
from contextlib import suppress
from itertools import count

import pytest

from agent.recording import journal
from protocols import Knob
from protocols.drivers.serialem_guest import RelayScript
from scripts.serialem_standin.camera import CameraSet
from scripts.serialem_standin.column import STIGMATOR_NM
from tests.protocols.serialem.rig import ALIGNED

REPORTS = ("Report", "Get", "ImageProperties", "ISTo", "SetFloatVariable", "SetPersistentVar")


def journalled(optics, entries):
    """Whether each knob is where the entry says that it was, is, or was going."""
    places = [place for entry in entries for place in (entry.before, entry.after, entry.moving_to) if place]
    own = {Knob.DEFOCUS: optics.defocus, Knob.STIGMATOR: optics.stigmator * 10_000 / STIGMATOR_NM}
    own[Knob.BEAM_TILT] = optics.probe_tilt
    return all(any(abs(place[knob] - value) < 1e-9 for place in places) for knob, value in own.items())


@pytest.mark.parametrize("way", ["STOP", "the relay is killed", "the connection is lost"])
def test_no_probe_tilt_stays_on_the_journal_has_every_move_and_the_next_stop_works(
    server, stand_in, bench, monkeypatch, way
):
    """To the relay, a server that is killed is a lost connection. Its journal is what was on the disk just then."""
    connections, start, opened = [], bench.optics, RelayScript.__init__
    monkeypatch.setattr(RelayScript, "__init__", lambda self, *args: connections.append(args[0]) or opened(self, *args))
    stand_in.low_dose, stand_in.sets["T"] = True, CameraSet(save_frames=1)

    def cut_short():
        on_disk.extend(entry for entry in list(journal.entries(pytest.fail))[:1] if entry.status == journal.UNFINISHED)
        if way == "STOP":
            stand_in.press_stop()
        elif way == "the relay is killed":
            stand_in.process.kill()
        elif connections:
            with suppress(OSError):
                connections.pop().shutdown(socket.SHUT_RDWR)

    def on_command(name):
        if os.environ.get("EVERY_COMMAND") or not name.startswith(REPORTS):
            seen.append(name)
            if len(seen) == at:
                cut_short()

    for at in count(1):
        connections.clear()
        seen, on_disk, stand_in.on_command, bench.optics, stand_in.area = [], [], on_command, start, "R"
        with stand_in.script():
            stand_in.call_python(server.script, "area=T")
            if way == "the connection is lost":  # the caller goes on, so only the relay can have put things back
                assert (stand_in.scripting, stand_in.area, stand_in.script_sets) == (True, "R", stand_in.sets)
                assert (stand_in.try_level, stand_in._saved_tilts) == (0, {})
            assert abs(bench.optics.probe_tilt - ALIGNED) < 2e-5, seen[:at]
        if len(seen) < at:
            break
        if bench.optics.defocus != start.defocus or abs(bench.optics.probe_tilt - ALIGNED) > 1e-9:
            assert journalled(bench.optics, on_disk or list(journal.entries(pytest.fail))[:1]), seen[:at]
        stand_in.on_command = lambda name: None
        with stand_in.script():
            assert stand_in.call_python(server.script, "area=T") == "tiltloop: focus is done\n", seen[:at]
    assert {"SetBeamTilt", "SetDefocus", "SetObjectiveStigmator", "bufferImage", "EndTry"} <= set(seen)
    assert stand_in.message_boxes == 0
