import pytest

from protocols.client import Client
from tests.protocols.bench import Bench, serving


@pytest.fixture
def bench():
    return Bench()


@pytest.fixture
def address(bench):
    with serving(bench) as address:
        yield address
        bench.shutter.set()


@pytest.fixture
async def client(address):
    async with Client.connect(address) as client:
        yield client
