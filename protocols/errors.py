"""Expected failures. Each message names the cause and the remedy; the command line exits with `exit_code`."""


class TiltloopError(Exception):
    """The base of every expected failure. Its message names the cause and the remedy."""

    exit_code = 1


class BadInput(TiltloopError, ValueError):
    """A file, an option or an argument cannot be used."""

    exit_code = 2


class NoEstimate(TiltloopError):
    """The frames do not support a reliable estimate."""

    exit_code = 3


class MicroscopeError(TiltloopError):
    """The microscope could not do what was asked."""

    exit_code = 4


class Unreachable(MicroscopeError):
    """Nothing answers, or the microscope restarted and forgot who was in control."""


class NoLease(Unreachable):
    """The server does not count this agent as in control."""


class Busy(MicroscopeError):
    """Another agent or the operator has the microscope."""


class Refused(MicroscopeError):
    """The command is malformed or beyond the microscope's limits."""


class FrameLost(MicroscopeError):
    """One exposure did not arrive whole. The microscope itself still answers."""
