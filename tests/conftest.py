import gc
from pathlib import Path

import pytest
from threadpoolctl import threadpool_limits

pytest_plugins = ["sim.pytest_plugin"]
pytest.register_assert_rewrite("tests.end_to_end.rig")

# `pytest -m "not slow"` runs these, but for tests marked slow. All else is slow, so a new file cannot hold it up.
QUICK = [
    Path(__file__).parent / name
    for name in (
        "agent/control/test_corrector.py",
        "agent/control/test_moves.py",
        "agent/control/test_decide.py",
        "agent/control/test_stops.py",
        "agent/display",
        "agent/estimation/test_smoother.py",
        "agent/files",
        "agent/microscope/test_calibration_file.py",
        "agent/microscope/test_true_units.py",
        "agent/paper/design/test_bound.py",
        "agent/paper/design/test_cost.py",
        "agent/paper/test_kalman.py",
        "agent/quality",
        "agent/recording",
        "agent/service/test_live_page.py",
        "agent/service/test_metrics.py",
        "agent/service/test_publishing.py",
        "agent/test_command_line.py",
        "agent/test_resolution.py",
        "agent/test_settings.py",
        "agent/test_site.py",
        "tracker/test_comparison.py",
        "protocols/test_aberrations.py",
        "protocols/test_client.py",
        "protocols/test_identity.py",
        "protocols/test_image_shift.py",
        "protocols/test_rounding.py",
        "protocols/test_security.py",
        "protocols/test_server.py",
        "protocols/test_wire.py",
        "sim/test_column.py",
        "sim/test_optics.py",
        "sim/test_scenes.py",
        "sim/test_stage.py",
        "test_docs.py",
        "tracker/test_fourier.py",
        "tracker/test_track.py",
    )
]


@pytest.hookimpl(tryfirst=True)  # before `-m` selects
def pytest_collection_modifyitems(items):
    for item in items:
        if not any(map(item.path.is_relative_to, QUICK)):
            item.add_marker(pytest.mark.slow)


def pytest_collection_finish():
    """Otherwise each full collection of garbage walks all the modules and tests again."""
    gc.freeze()


@pytest.fixture(autouse=True, scope="session")
def _home_of_shared_fixtures(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TILTLOOP_HOME", str(tmp_path_factory.mktemp("home")))
        yield


@pytest.fixture(autouse=True, scope="session")
def _untimed_fft_plans(tmp_path_factory):
    """FFTW picks plans by timing them, and each rounds differently. With no time to do so it always picks the same."""
    wisdom = tmp_path_factory.mktemp("cache") / "wisdom"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("tracker.fourier.PLANNING_LIMIT_S", 0.0)
        patch.setattr("tracker.fourier.wisdom_file", lambda: wisdom)
        yield


@pytest.fixture(autouse=True, scope="session")
def _one_blas_thread():
    """As in the program. Idle BLAS threads spin on the other test process's core."""
    import scipy.linalg  # noqa: F401  (SciPy has a BLAS of its own, and only loaded ones are limited)

    with threadpool_limits(1):
        yield


@pytest.fixture(autouse=True)
def tiltloop_home(_home_of_shared_fixtures, tmp_path_factory):
    """Each test has its own journal and site file, and so have the processes that it starts."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TILTLOOP_HOME", str(home := tmp_path_factory.mktemp("home")))
        yield home
