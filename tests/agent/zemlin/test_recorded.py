import pytest

from agent.config import Config
from agent.estimation.observation import Observation, Setup
from agent.recording import open_recording
from agent.recording.recorder import Recorder
from agent.zemlin import measure_recording
from protocols import NoEstimate, Optics
from tests.agent.zemlin.micrographs import COLUMN, RING, assert_close, microscope


def record(folder, settings, cs_nm=2.7e6):
    """The recording, and the truth at its last frame."""
    column = microscope()
    start = {"config": Config(), "setup": Setup(300.0, 0.2, cs_nm), "optics_before": Optics()}
    with Recorder(folder, **start, description=column.describe(), on_problem=pytest.fail) as recorder:
        for index, optics in enumerate(settings):
            column.apply(optics)
            recorder.add(Observation(0.1 * index, optics, column.expose()))
    return open_recording(folder), column.truth()


def test_each_end_of_a_run_is_measured_about_its_own_standing_tilt(tmp_path):
    corrected = {"defocus": 200.0, "stigmator": -50 - 70j, "beam_tilt": 4e-4 - 2e-4j}
    settings = [*(Optics(tilt) for tilt in RING), Optics(defocus=90.0), *(Optics(tilt, **corrected) for tilt in RING)]
    recording, after = record(tmp_path, settings)
    result = measure_recording(recording)
    assert_close(result.initial_aberrations, COLUMN, c20=10, c22=5, c31=500)
    assert_close(result.aberrations, after, c20=10, c22=5, c31=500)


def test_frames_from_before_the_last_trims_count_with_what_the_trims_did(tmp_path):
    trimmed = {"defocus": 205.0, "stigmator": 4.5j, "beam_tilt": 4.5e-5}  # 365 nm of coma
    settings = [Optics(), *(Optics(tilt, defocus=200.0) for tilt in RING), Optics(0.01, **trimmed)]
    recording, after = record(tmp_path, settings)
    assert_close(measure_recording(recording).aberrations, after, c20=3, c22=2, c31=150)


def test_without_a_declared_cs_there_is_no_second_opinion(tmp_path):
    with pytest.raises(NoEstimate, match="no Cs"):
        measure_recording(record(tmp_path, [Optics()], None)[0])
