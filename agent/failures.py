"""What a user is told of an exception. No traceback, unless they ask for it."""

from __future__ import annotations

import logging

from protocols import TiltloopError

DEBUG_VARIABLE = "TILTLOOP_DEBUG"
log = logging.getLogger(__name__)


def in_words(error: BaseException) -> str:
    """Logs the traceback at debug level."""
    log.debug("the failure in full", exc_info=error)
    if isinstance(error, TiltloopError):
        return str(error)
    return (
        f"tiltloop itself failed ({type(error).__name__}: {error}); "
        f"please report that, with the traceback that {DEBUG_VARIABLE}=1 shows"
    )
