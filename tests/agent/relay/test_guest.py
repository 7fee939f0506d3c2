"""The relay inside someone else's script."""

import ast
import socket
import threading
import time
from dataclasses import replace

import pytest

from agent.control.shifted import at_image_shift
from agent.relay.script import host_and_port, relay_script, secret
from agent.relay.visit import Settings
from agent.site import Site
from protocols.drivers import serialem_guest, serialem_relay
from protocols.drivers.serialem_guest import RelayScript
from protocols.drivers.serialem_process import Stopped
from scripts.serialem_standin.camera import CameraSet
from scripts.serialem_standin.column import Area
from tests.agent.relay.rig import two_frames_and_a_correction
from tests.protocols.serialem.rig import ALIGNED


def call(stand_in, script, *arguments):
    with stand_in.script():
        return stand_in.call_python(script, *arguments)


def outcome(stand_in):
    return stand_in.persistent["TILTLOOPOK"], stand_in.persistent["TILTLOOPSTATUS"]


def test_the_callers_script_goes_on_with_its_own_settings_and_gets_the_result(server, stand_in, bench):
    stand_in.low_dose, stand_in.areas["V"] = True, Area(0.05, -50_000, probe_mode=0)
    stand_in.sets["R"] = CameraSet(fractionate=1, save_frames=1)
    with stand_in.script():
        stand_in.GoToLowDoseArea("V")
        stand_in.SetDoseFracParams("R", 1, 3, 1)
        stand_in.SetProcessing("R", 1)
        sets = dict(stand_in.script_sets)
        assert stand_in.call_python(server.script) == "tiltloop: focus is done\n"
        assert (stand_in.scripting, stand_in.area, stand_in.script_sets) == (True, "V", sets)
        assert (stand_in.no_message_box, stand_in.reports_suppressed, stand_in.try_level) == (False, False, 0)
    assert (stand_in.movies, stand_in.message_boxes, bench.exposures, stand_in.skipped_items) == (0, 0, 2, 0)
    stand_in.GoToLowDoseArea("R")
    assert (bench.optics.defocus, bench.optics.probe_tilt) == pytest.approx((-1000, ALIGNED + 1e-5))
    assert stand_in.persistent == {
        "TILTLOOPOK": 1,
        "TILTLOOPSTATUS": "converged",
        "TILTLOOPMESSAGE": "focus is done",
        "TILTLOOPDEFOCUS": -1,
        "TILTLOOPASTIGMATISM": 5,
        "TILTLOOPCOMA": 0,
    }


@pytest.mark.parametrize(("area", "command", "stigmator"), [("F", "Focus", 0), ("T", "Trial", 8j)])
def test_the_arguments_choose_the_area_and_only_a_shifted_one_corrects_focus_alone(
    server, stand_in, bench, area, command, stigmator
):
    stand_in.low_dose = True
    assert "align is done" in call(stand_in, server.script, "align", f"area={area}", "target_um=-1.5")
    assert (bench.optics.defocus, bench.optics.stigmator) == pytest.approx((-1500, stigmator))
    assert (stand_in.log.count(command), stand_in.area) == (2, "R")


def test_a_python_script_imports_the_relay_and_gets_a_dict(server, stand_in, tmp_path):
    (tmp_path / "tiltloop_relay.py").write_text(server.script)
    script = "sys.path += SEMargStrings\nfrom tiltloop_relay import run\nprint(run(target_um=-2)['defocus_um'])"
    assert call(stand_in, script, str(tmp_path)).splitlines() == ["tiltloop: focus is done", "-2.0"]


def test_a_tilt_that_the_caller_saved_without_knowing_is_refused_and_stays_saved(server, stand_in, bench):
    stand_in.coma_vs_shift = [31, 5, 1, -999, 0, 0.4, *[0.1] * 8]
    with stand_in.script():
        stand_in.SetImageShift(1, 0, 0, 1)
        shifted = bench.optics
        assert "after RestoreBeamTilt" in stand_in.call_python(server.script, "skip_failed=1")
        assert (bench.optics, bench.exposures, stand_in.message_boxes, stand_in.skipped_items) == (shifted, 0, 0, 1)
        stand_in.RestoreBeamTilt()
        assert bench.optics.probe_tilt == pytest.approx(ALIGNED)
        stand_in.call_python(server.script)
    assert outcome(stand_in) == (1, "converged")


@pytest.mark.parametrize("argument", ["fokus", "area=V", "target_um=nan", "target_um=-1500", "target=1", "area=$x"])
def test_a_wrong_argument_is_named_and_nothing_moves(server, stand_in, bench, argument):
    assert "the relay takes focus or align" in call(stand_in, server.script, argument)
    assert (outcome(stand_in), bench.applied) == ((0, "bad_input"), [])
    assert "$" not in stand_in.persistent["TILTLOOPMESSAGE"]


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("fail_in", "Record", "Record failed"),
        ("lacks", {"StartTry"}, "needs SerialEM 4.2"),
        ("low_magnification", True, "low magnification"),
    ],
)
def test_a_failure_reaches_the_caller_with_no_message_box_and_no_tilt(server, stand_in, bench, name, value, cause):
    setattr(stand_in, name, value)
    with stand_in.script():
        assert cause in stand_in.call_python(server.script)
        assert (stand_in.scripting, bench.optics.probe_tilt) == (True, pytest.approx(ALIGNED))
    assert (outcome(stand_in), stand_in.message_boxes) == ((0, "microscope_error"), 0)


def test_an_older_serialem_still_focuses(server, stand_in):
    stand_in.low_dose, stand_in.lacks = True, {"ReportDoseFracParams", "GetLowDoseAreaParams"}
    call(stand_in, server.script, "area=F")
    assert outcome(stand_in) == (1, "converged")


def test_with_no_server_the_caller_is_told_to_start_one(stand_in):
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        script = relay_script(f"tcp://127.0.0.1:{reserved.getsockname()[1]}", {"skip_failed": 1, "quiet": 1})
        assert "is `tiltloop relay` running?" in call(stand_in, script)
    assert (outcome(stand_in)[0], stand_in.skipped_items, stand_in.reports_suppressed) == (0, 1, True)


def test_a_script_with_another_secret_and_a_stray_client_get_nothing_done(server, stand_in, bench):
    with socket.create_connection(host_and_port(server.address, binding=False)) as stray:  # which stays silent
        assert "different secrets" in call(stand_in, server.script.replace(secret(), "0" * 64))
        assert (bench.applied, "ReportBeamTilt" in stand_in.log) == ([], False)
        call(stand_in, server.script)
        assert outcome(stand_in) == (1, "converged")
        stray.sendall(b"GET / HTTP/1.1\r\n\r\n")
    assert any(line.startswith("refused 127.0.0.1") for line in server.lines)


def with_server(stand_in, behave, script=lambda text: text):
    """Calls the relay, with a server of the test's own that does `behave` with the connection."""

    def serve():
        with listener.accept()[0] as connection:
            behave(connection)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        (thread := threading.Thread(target=serve)).start()
        try:
            return stand_in.call_python(script(relay_script(f"tcp://127.0.0.1:{listener.getsockname()[1]}", {})))
        finally:
            thread.join()


def test_the_relay_obeys_no_server_that_lacks_the_secret(stand_in, bench):
    def behave(connection):
        serialem_relay.Channel(connection, "0" * 64, False).send({"call": ["SetDefocus", 5]})
        while connection.recv(4096):
            pass

    with stand_in.script():
        assert "different secrets" in with_server(stand_in, behave)
    assert bench.applied == []


def test_the_relay_runs_only_the_commands_on_its_list(stand_in):
    def behave(connection):
        with pytest.raises(Stopped):
            RelayScript(connection, secret())("Exit")

    with stand_in.script():
        assert "does not run Exit" in with_server(stand_in, behave)
        assert stand_in.scripting


def test_the_relay_removes_the_tilt_when_its_server_falls_silent(stand_in, bench):
    def behave(connection):
        script = RelayScript(connection, secret())
        script("SaveBeamTilt")
        script("SetBeamTilt", 5, 5)
        connection.recv(1)

    with stand_in.script():
        logged = with_server(stand_in, behave, lambda text: text.replace("SILENCE_S = 20.0", "SILENCE_S = 2.0"))
        assert ("timed out" in logged, "SetBeamTilt" in stand_in.log) == (True, True)
        assert bench.optics.probe_tilt == pytest.approx(ALIGNED)


def test_the_relay_waits_through_a_long_calculation(server, stand_in, monkeypatch):
    monkeypatch.setattr(serialem_guest, "HEARTBEAT_S", 0.1)
    slow = lambda *arguments, **options: time.sleep(3) or two_frames_and_a_correction(*arguments, **options)  # noqa: E731
    monkeypatch.setattr("agent.relay.server.measure_and_correct", slow)
    call(stand_in, server.script.replace("SILENCE_S = 20.0", "SILENCE_S = 2.0"))
    assert outcome(stand_in) == (1, "converged")


def test_the_bridges_limits_hold(server, stand_in, bench):
    bench.optics = replace(bench.optics, defocus=0.0)
    assert "the microscope's limit is 10000 nm" in call(stand_in, server.script, "target_um=-30")
    assert bench.optics.defocus >= -10_000


def test_the_script_survives_serialems_rewriting_and_needs_only_an_old_standard_library():
    script = relay_script("tcp://127.0.0.1:1", {"area": "F"})
    assert [text for text in ("\\", "print(", "#include", "# include", "noqa") if text in script] == []
    nodes = list(ast.walk(ast.parse(script, feature_version=(3, 4))))
    assert not any(isinstance(node, ast.JoinedStr) for node in nodes)
    imported = {name.name for node in nodes if isinstance(node, ast.Import | ast.ImportFrom) for name in node.names}
    assert imported == {"hashlib", "hmac", "json", "os", "socket", "struct", "sys", "serialem"}


def test_a_visit_takes_no_probing_focus_step_and_what_a_shifted_area_shows_is_not_kept_for_record():
    settings = Settings(Site("tcp://127.0.0.1:1"))
    record, shifted = settings.job("focus", -1000, 0j), settings.job("align", -1000, 2000j)
    assert [(job.probing_focus, job.only) for job in (record, shifted)] == [(False, ()), (False, ("c20",))]
    there, _, _ = at_image_shift(shifted, None, 2000j)
    assert record.memory._address != there.memory._address
