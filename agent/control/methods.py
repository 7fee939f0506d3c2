"""The procedure for each `--method`."""

from __future__ import annotations

from collections.abc import Callable

from agent.control.run_session import Procedure
from agent.control.session import Session
from agent.estimation.observation import require_method


def method_named(name: str) -> Callable[[Session], Procedure]:
    """Returns what starts the loop with this method. Raises `BadInput` if there is none."""
    return _tableau if require_method(name) == "zemlin" else _loop


# These two import their numerics only when they are called, which is in the numerics' thread.
def _loop(session: Session) -> Procedure:
    from agent.control.loop import Loop

    return Loop(session)


def _tableau(session: Session) -> Procedure:
    from agent.control.tableau import TableauProcedure

    return TableauProcedure(session)
