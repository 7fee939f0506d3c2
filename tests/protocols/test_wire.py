import math
import subprocess
import sys
from contextlib import suppress

import msgpack
import numpy as np
import pytest
import zmq
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from protocols import Frame, FrameLost, Mode, Optics, Refused, wire
from protocols.conformance import Probe

seeded = settings(
    derandomize=True, database=None, deadline=None, max_examples=100, suppress_health_check=list(HealthCheck)
)
scalars = st.none() | st.booleans() | st.integers(-(2**63), 2**64 - 1) | st.floats() | st.text(max_size=5) | st.binary()
values = scalars | st.lists(scalars, max_size=3) | st.dictionaries(st.text(max_size=3), scalars, max_size=2)
MODE = {"voltage_kv": 300, "pixel_size_nm": 0.2, "magnification": 7e4}
FRAME = {"number": 7, "time_s": 1.5, "shape": [1, 2], "dtype": "uint16", "mode": MODE}
FRAME["optics"] = {"probe_tilt_rad": [0.001, -0.002], "defocus_nm": -500}


def test_a_frame_written_from_the_documentation_decodes():
    frame = wire.decode_frame(wire.unpack(msgpack.packb(FRAME | {"new_field": 1})), [b"\x01\x00\x00\x01"])
    assert (frame.number, frame.time_s, frame.pixels.tolist()) == (7, 1.5, [[1, 256]])
    assert (frame.optics, frame.mode) == (Optics(0.001 - 0.002j, -500), Mode(300, 0.2, 7e4))


@seeded
@given(
    arrays.arrays(
        arrays.integer_dtypes() | arrays.unsigned_integer_dtypes() | arrays.floating_dtypes(),
        arrays.array_shapes(min_dims=2, max_dims=2),
    ),
    st.complex_numbers(max_magnitude=1e6),
)
def test_a_frame_of_any_type_byte_order_and_layout_survives_exactly(pixels, point):
    optics = Optics(point, np.float32(2.5), -point, point / 3, 1j, True)
    header, data = wire.encode_frame(Frame(1, 2.0, pixels.T, optics, Mode(np.float32(300), 0.2, np.int64(5))))
    frame = wire.decode_frame(wire.unpack(wire.pack(header)), [data])
    np.testing.assert_array_equal(frame.pixels, pixels.T)
    assert frame.optics == optics


@seeded
@given(st.integers(0, 150), st.binary(max_size=6), st.integers(0, 6))
def test_damaged_bytes_give_a_consistent_frame_or_a_named_error(at, noise, cut):
    data = msgpack.packb(FRAME)
    with suppress(Refused, FrameLost):
        frame = wire.decode_frame(wire.unpack(data[:at] + noise + data[at + cut :]), [bytes(4)])
        assert frame.pixels.nbytes == 4
        assert all(map(math.isfinite, (frame.time_s, abs(frame.optics.probe_tilt), frame.mode.pixel_size_nm)))


@pytest.mark.parametrize(
    "data",
    [b"", b"\x90", b"\xdd\xff\xff\xff\xff", b"\xc6\xff\xff\xff\xff", b"\x91" * 5000, b"\x81\x90\x01", b"\x80\x80"],
)
def test_a_header_that_lies_about_its_size_or_shape_is_refused(data):
    with pytest.raises(Refused):
        wire.unpack(data)


def test_no_value_in_any_field_passes_a_limit_or_stops_the_server(bench, address):
    fields = st.sampled_from(["probe_tilt_rad", "settle_s", "defocus_nm", "stigmator_nm", "coma_nm", "blanked"])

    @seeded
    @given(st.sampled_from(["set", "expose"]), st.dictionaries(fields, values | st.tuples(st.floats(), st.floats())))
    def send(op, given):
        assert probe.ask(op, optics=given, **given).error in (None, "refused")
        now = bench.optics
        assert abs(now.probe_tilt) <= 0.01 and abs(now.defocus + 500) <= 250 and abs(now.stigmator) <= 500
        assert now.coma == 0

    with Probe.connect(address) as probe:
        probe.claim()
        send()
        assert probe.wait(probe.expose(1e-3)).frame().optics.probe_tilt == 1e-3


def test_every_bad_request_gets_an_error_reply_and_touches_nothing(bench, address):
    good = {"version": 1, "id": 5, "op": "expose", "lease": "x", "sequence": 1, "probe_tilt_rad": [1e-3, 0]}

    def ask(*parts):
        socket.send_multipart(parts)
        return msgpack.unpackb(socket.recv())

    @seeded
    @given(st.binary() | st.builds(lambda k, v: msgpack.packb(good | {k: v}), st.sampled_from(sorted(good)), values))
    def send(data):
        assert ask(data)["error"] in ("refused", "no_lease")

    with zmq.Context() as context, context.socket(zmq.DEALER) as socket:
        socket.linger, socket.rcvtimeo = 0, 30_000
        socket.connect(address)
        send()
        assert "limit is 65536" in ask(msgpack.packb(good | {"padding": bytes(70_000)}))["message"]
        assert "version 2" in ask(msgpack.packb(good | {"version": 2}))["message"]
        assert "one part" in ask(msgpack.packb(good), b"more")["message"]
        with socket.get_monitor_socket(zmq.EVENT_DISCONNECTED) as monitor:
            socket.send(bytes(2**20 + 1))
            assert monitor.poll(30_000)
            socket.disable_monitor()
    with Probe.connect(address) as probe:
        assert not probe.status().controlled
    assert bench.applied == []


def test_importing_the_shared_words_loads_no_heavy_library():
    code = "import sys, protocols, protocols.options; sys.exit(bool({'numpy', 'zmq'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
