"""The zero of a column's defocus display, which the operator's Reset Defocus moves."""

from __future__ import annotations


class FocusZero:
    """Keeps a defocus counted from the zero that the display had at first, so that an undo means the same focus."""

    def __init__(self) -> None:
        self.offset_nm = 0.0  # of the display's present zero
        self._last: tuple[float, float | None] = 0.0, None

    def defocus_nm(self, displayed_nm: float, absolute: float | None) -> float:
        """Takes the display and the lens's absolute focus, in any unit. A reset changes only the first."""
        earlier_nm, earlier_absolute = self._last
        if not displayed_nm and absolute is not None and absolute == earlier_absolute:
            self.offset_nm += earlier_nm
        self._last = displayed_nm, absolute
        return displayed_nm + self.offset_nm
