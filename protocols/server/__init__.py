"""The microscope's side of the wire, for any `Driver`.

A request passes from `listener` (the socket) through `dispatch` (the lease and the order of commands) and `worker`
(the driver's thread) to `guard` (the limits and the probe tilt), which calls the driver.
"""

from protocols.server.listener import Server, Tamper, serve, serving_in_thread
from protocols.wire import Part

__all__ = ["Part", "Server", "Tamper", "serve", "serving_in_thread"]
