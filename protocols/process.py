"""A microscope's server as a child process, on a free loopback port."""

from __future__ import annotations

import os
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from protocols.errors import Unreachable

STOP_S = 5.0
POLL_S = 0.02
_LISTENING = "listening on "


class DidNotStart(Unreachable):
    def __init__(self, said: str, returncode: int | None) -> None:
        super().__init__(f"the virtual microscope did not start: {said}")
        self.said, self.returncode = said, returncode


def announce(address: str) -> None:
    """In the server. This is how a parent learns the port."""
    print(_LISTENING + address, flush=True)


@contextmanager
def server_process(
    module: str, arguments: Sequence[str], log: Path, *, start_s: float, own_group: bool = False
) -> Iterator[tuple[subprocess.Popen[bytes], str]]:
    """Runs `python -m module`, and gives the process and its address. In a group of its own, it gets no Ctrl+C.

    Its home is the folder of `log`, so that it leaves nothing in the user's.
    """
    with log.open("wb") as output:
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", module, *arguments, "--bind", "tcp://127.0.0.1:0"],
            env=os.environ | {"TILTLOOP_HOME": str(log.parent)},
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            process_group=0 if own_group and sys.platform != "win32" else None,
            creationflags=own_group * getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
    try:
        yield process, _address(process, log, start_s)
    finally:
        process.terminate()
        try:
            process.wait(STOP_S)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


def _address(process: subprocess.Popen[bytes], log: Path, start_s: float) -> str:
    deadline = time.monotonic() + start_s
    while process.poll() is None and time.monotonic() < deadline:
        address, whole_line, _ = log.read_text(errors="replace").partition(_LISTENING)[2].partition("\n")
        if whole_line:
            return address
        time.sleep(POLL_S)
    said = log.read_text(errors="replace").strip().removeprefix("tiltloop: ")
    raise DidNotStart(said or "it printed nothing", process.returncode)
