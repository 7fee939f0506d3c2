"""The agent's side of the wire. `connection` has the operations, and `link` repeats what the network loses."""

from protocols.client.connection import Client, run_async

__all__ = ["Client", "run_async"]
