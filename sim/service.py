"""The virtual microscope on the wire, with its link faults and restarts."""

from __future__ import annotations

import signal
import time
from contextlib import suppress

from protocols.process import announce
from protocols.security import Security
from protocols.server import Server, serve
from sim.faults import active
from sim.link import FaultyLink
from sim.microscope import VirtualMicroscope


def run(microscope: VirtualMicroscope, address: str, security: Security) -> None:
    """Serve until SIGINT or SIGTERM. A restart is a new server at the same address, in front of the same column."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    faults = microscope.scenario.fault
    with suppress(KeyboardInterrupt):
        for frame in sorted({fault.frame for fault in faults if fault.kind == "restart"}):
            if frame < microscope.exposures:  # an exposure that was queued when the last server stopped
                continue
            server = Server(microscope, address, security, FaultyLink(microscope))
            address, microscope.on_restart = server.address, server.stop
            announce(address)
            server.run()
            time.sleep(active(faults, "restart", frame)[0].duration_s)
        serve(microscope, address, security, FaultyLink(microscope))
