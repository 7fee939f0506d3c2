import json

from tests.command import tiltloop


def test_the_demos_night_leaves_each_stop_truly_within_tolerance(tmp_path, tiltloop_home, monkeypatch):
    monkeypatch.setattr("agent.cli.demo_night.STOPS", 2)
    code, night = tiltloop("demo", "--night", "--record", tmp_path, "--publish", "off")
    truths = [stop["truth"] for stop in night["stops"]]
    assert (code, len(truths), list(tiltloop_home.iterdir())) == (0, 2, [])
    assert all(truth["before"]["c20"] > 100 for truth in truths)
    assert all(truth["after"][name] < nm for truth in truths for name, nm in (("c20", 100), ("c22", 20), ("c31", 774)))
    assert json.loads((tmp_path / "000002" / "recording.json").read_text())["setup"]["carried"]["stage_moved"]
    assert (tmp_path / "night.png").read_bytes().startswith(b"\x89PNG")
