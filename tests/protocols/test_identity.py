from dataclasses import replace

import pytest

from protocols import Description, Mode, wire
from protocols.identity import instrument_mismatch

MODE = Mode(300.0, 0.1, 1e5, camera="K3", binning=2)
KRIOS = Description("Krios", MODE, {}, 0.01, former_names=("SerialEM",))


@pytest.mark.parametrize(
    ("name", "mode", "cause"),
    [
        ("Glacios", MODE, "from Glacios, and this is Krios"),
        ("Krios", replace(MODE, camera="Ceta"), "camera from Ceta to K3"),
        ("Krios", replace(MODE, binning=1), "binning from 1 to 2"),
        ("SerialEM", Mode(200.0, 0.1, 1e5), "voltage in kV from 200 to 300"),
    ],
)
def test_a_file_of_another_instrument_or_mode_is_refused_with_the_reason(name, mode, cause):
    assert cause in instrument_mismatch(name, mode, KRIOS)


def test_a_former_name_and_an_unknown_camera_match():
    unknown = Mode(300.0, 0.1, 1e5)
    assert instrument_mismatch("SerialEM", unknown, KRIOS) is None
    assert instrument_mismatch("Krios", MODE, replace(KRIOS, mode=unknown)) is None


def test_the_identity_crosses_the_wire():
    assert wire.decode_description(wire.unpack(wire.pack(wire.encode_description(KRIOS)))) == KRIOS
