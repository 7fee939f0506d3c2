import json
from dataclasses import replace

import pytest

from protocols import Optics, wire
from protocols.conformance import Probe, checks, run_checks
from protocols.server import dispatch, guard, lease, limits
from tests.protocols.bench import Bench, python, serving


def frozen_camera(bench, patch):
    image = bench.expose()
    bench.expose = lambda: image


def camera_one_frame_behind(bench, patch):
    images = [bench.expose()]
    bench.expose = lambda: images.append(Bench.expose(bench)) or images.pop(0)


def stamps_in_the_wrong_unit(bench, patch):
    bench.read = lambda: replace(bench.optics, probe_tilt=bench.optics.probe_tilt * 1e3)


def stopped_clock(bench, patch):
    bench.now = lambda: 0.0


def stuck_stigmator(bench, patch):
    bench.apply = lambda optics: Bench.apply(bench, replace(optics, stigmator=0j))


def no_tilt_limit(bench, patch):
    patch.setattr(limits, "_require", lambda *_: None)


def no_step_limit(bench, patch):
    require = limits._require
    patch.setattr(limits, "_require", lambda *given: given[2] == "probe_tilt" and require(*given))


def never_untilts(bench, patch):
    patch.setattr(guard.GuardedDriver, "untilt", lambda _: None)


def endless_lease(bench, patch):
    patch.setattr(lease.Lease, "lapsed", False)
    patch.setattr(wire, "LEASE_S", 0.1)
    patch.setattr(checks, "UNTILT_S", 0.1)


def ignores_heartbeats(bench, patch):
    patch.setattr(wire, "LEASE_S", 0.7)
    answer = dispatch.Dispatcher._answer

    def without_renewal(self, call, request, header):
        if request.op == "heartbeat" and self._lease:
            return lease.Answer({"accepted": 1, "finished": 1})
        return answer(self, call, request, header)

    patch.setattr(dispatch.Dispatcher, "_answer", without_renewal)


def runs_repeats(bench, patch):
    command = dispatch.Dispatcher._command
    patch.setattr(dispatch.Dispatcher, "_command", lambda s, c, term, _, h: command(s, c, term, term.accepted + 1, h))


def any_version(bench, patch):
    patch.setattr(wire, "require_version", lambda _: None)


def shares_control(bench, patch):
    claim = dispatch.Dispatcher._claim
    patch.setattr(dispatch.Dispatcher, "_claim", lambda s, *given: s._lease.claim if s._lease else claim(s, *given))


@pytest.mark.parametrize(
    ("fault", "check", "named"),
    [
        (frozen_camera, checks.fresh_frames, "same pixels"),
        (camera_one_frame_behind, checks.fresh_frames, "1 frame(s) late"),
        (stamps_in_the_wrong_unit, checks.frames, "is stamped 500"),
        (stopped_clock, checks.frames, "times do not rise"),
        (stuck_stigmator, checks.knobs, "moved stigmator by 0"),
        (no_tilt_limit, checks.limits, "probe tilt beyond the limit"),
        (no_step_limit, checks.limits, "defocus step beyond the limit"),
        (never_untilts, checks.release, "still tilted after a release"),
        (endless_lease, checks.lease, "still tilted"),
        (ignores_heartbeats, checks.heartbeats, "although heartbeats were sent"),
        (runs_repeats, checks.repeats, "second frame"),
        (any_version, checks.messages, "newer protocol version"),
        (shares_control, checks.control, "second agent"),
    ],
)
def test_a_broken_server_fails_with_its_fault_named_and_is_left_as_found(bench, monkeypatch, fault, check, named):
    fault(bench, monkeypatch)
    with serving(bench) as address, Probe.connect(address) as probe:
        (result,) = run_checks(probe, [check])
        assert bench.optics == Optics(defocus=-500)
    assert result.verdict == "fail"
    assert named in result.detail


def test_a_microscope_without_a_blanker_is_not_said_to_have_fresh_frames(bench):
    bench.apply = lambda optics: Bench.apply(bench, replace(optics, blanked=False))
    with serving(bench) as address, Probe.connect(address) as probe:
        assert [result.verdict for result in run_checks(probe, [checks.fresh_frames])] == ["skip"]


def test_the_command_exits_4_on_the_one_broken_rule_and_keeps_its_tilts_small(bench, address, monkeypatch):
    bench.optics = start = Optics(defocus=-500, stigmator=3j, blanked=True)
    stuck = lambda optics: Bench.apply(bench, replace(optics, stigmator=3j))  # noqa: E731
    monkeypatch.setattr(bench, "apply", stuck)
    shorter = "from protocols import wire; wire.LEASE_S = 1.0; from agent.cli import main; main()"
    monkeypatch.setattr(wire, "LEASE_S", 1.0)
    with python("-c", shorter, "check", "--connect", address, "--json") as command:
        report = json.load(command.stdout)
        assert command.wait() == 4
    assert [check["name"] for check in report["checks"] if check["verdict"] == "fail"] == ["knobs"]
    assert report["latency_ms"]["expose"]["count"] == 11
    assert bench.optics == start
    assert max(abs(optics.probe_tilt) for optics in bench.applied) == 0.5e-3
