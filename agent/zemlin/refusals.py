"""The words for a power spectrum that gives no defocus."""

from protocols import NoEstimate
from tracker.rings.evidence import Refusal

MESSAGES = {
    Refusal.NO_RINGS: (
        "no Thon rings were found. The Zemlin method needs an amorphous area, such as carbon film, and enough defocus "
        "and dose for more than one ring; check also the voltage and the pixel size"
    ),
    Refusal.FEW_RINGS: "there are too few Thon rings to fix the defocus. Use more defocus, smaller pixels or more dose",
    Refusal.MISFIT: (
        "the power spectrum has rings, but they do not agree on one defocus. They may be too few or a crystal's, or "
        "Cs, the voltage or the pixel size is wrong; try an amorphous area, with more defocus or more dose"
    ),
    Refusal.PHASE_PLATE: (
        "the Thon rings are shifted by a constant phase, as by a phase plate. If one is inserted, retract it or use "
        "`tiltloop zemlin --phase-plate`; if not, go to underfocus, and check Cs, the voltage and the pixel size"
    ),
    Refusal.POWER_SPECTRUM: (
        "the image looks like a power spectrum or a diffraction pattern: it is the same when turned by 180°. "
        "Give the micrograph itself"
    ),
}
FRAME_REASONS = {
    Refusal.NO_RINGS: "no Thon rings",
    Refusal.FEW_RINGS: "too few Thon rings",
    Refusal.MISFIT: "its rings do not agree on one defocus",
    Refusal.PHASE_PLATE: "its rings are shifted, as by a phase plate",
    Refusal.POWER_SPECTRUM: "it looks like a power spectrum",
}


class Unsolved(NoEstimate):
    """`cause` is for the result."""

    def __init__(self, cause: str, message: str) -> None:
        super().__init__(message)
        self.cause = cause


class RingsRefused(Unsolved):
    """No diffractogram gave a defocus that can be used."""

    def __init__(self, refusal: Refusal) -> None:
        super().__init__(refusal.name.lower(), MESSAGES[refusal])
        self.refusal = refusal


def found_no_rings(error: Exception) -> bool:
    """Returns whether this error says that there are no rings at all, as is usual without an amorphous film."""
    return isinstance(error, RingsRefused) and error.refusal is Refusal.NO_RINGS
