import pytest


@pytest.fixture(autouse=True, scope="session")
def _home_of_shared_fixtures(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TILTLOOP_HOME", str(tmp_path_factory.mktemp("home")))
        yield


@pytest.fixture(autouse=True)
def tiltloop_home(_home_of_shared_fixtures, tmp_path_factory):
    """Each test has its own journal and site file, and so have the processes that it starts."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TILTLOOP_HOME", str(home := tmp_path_factory.mktemp("home")))
        yield home
