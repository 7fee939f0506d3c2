"""Numbers, names and other people's text, as a person reads them."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping

from agent.results import USUAL_NAMES, Correction, Outcome, Value
from protocols.code_page import IN_ASCII

VERDICTS: dict[Outcome, str] = {
    "converged": "Converged",
    "measured": "Measured",
    "not_converged": "Not converged",
    "no_estimate": "No reliable estimate",
    "interrupted": "Interrupted",
    "microscope_error": "Microscope error",
}
NAMES = USUAL_NAMES | {
    "c11": "image shift",
    "c33": "threefold astigmatism",
    "c40": "spherical aberration",
    "c42": "star aberration",
    "c44": "fourfold astigmatism",
}
_UNITS = (("mm", 1e6), ("µm", 1e3))
_MAX_DECIMALS = 4


def printable(text: str) -> str:
    """With the control characters that a terminal or a log would obey spelled out."""
    return text if text.isprintable() else "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def encodable(text: str, encoding: str | None) -> str:
    """With whatever the encoding lacks spelled in ASCII."""
    encoding = encoding or "utf-8"
    if text.isascii():
        return text
    spelled = "".join(c if c.encode(encoding, "ignore") else IN_ASCII.get(c, c) for c in text)
    return spelled.encode(encoding, "backslashreplace").decode(encoding)


def name_of(aberration: str) -> str:
    return NAMES.get(aberration) or printable(aberration)


def measured(aberration: str, value: Value) -> str:
    """Such as "(12.3, -4.0) ± 1.1 nm", to two digits of sigma. Those with a tolerance in nm stay in nm."""
    size = 0.0 if aberration in USUAL_NAMES else max(abs(value.re_nm), abs(value.im_nm), value.sigma)
    unit, nm = next((entry for entry in _UNITS if size >= entry[1]), ("nm", 1.0))
    sigma = value.sigma / nm
    decimals = min(max(0, 1 - math.floor(math.log10(sigma))), _MAX_DECIMALS) if 0 < sigma < math.inf else 1
    real, imaginary = (f"{part / nm:z.{decimals}f}" for part in (value.re_nm, value.im_nm))
    round_symmetric = aberration.endswith("0")
    return f"{real if round_symmetric else f'({real}, {imaginary})'} ± {sigma:.{decimals}f} {unit}"


def verdict(status: Outcome, message: str) -> str:
    head, message = VERDICTS[status], printable(message)
    if message.lower().startswith(head.lower()):
        return message[0].upper() + message[1:]
    return f"{head}: {message}" if message else head


def corrected(correction: Correction) -> str:
    return f"after frame {correction.after_frame}: {change_of(correction)}"


def change_of(correction: Correction) -> str:
    purpose = ", with the focus stepped to check its scale" * correction.focus_step
    return f"{correction.change}{purpose}{' (taken back)' * correction.taken_back}"


def as_sentence(text: str) -> str:
    return printable(f"{text[:1].upper()}{text[1:].rstrip('.')}.")


def percent(share: float) -> str:
    """Rounding never makes it all or nothing."""
    return "<1 %" if share < 0.01 else ">99 %" if share > 0.99 else f"{100 * share:.0f} %"


def dose(spent_e_a2: float, budget_e_a2: float | None = None) -> str:
    """Such as "Dose: 41.2 of at most 100 e/Å²"."""
    budget = "" if budget_e_a2 is None else f" of at most {budget_e_a2:g}"
    return f"Dose: {spent_e_a2:.{1 if spent_e_a2 >= 1 else 3}f}{budget} e/Å²"


def from_contrast(shares: Mapping[str, float]) -> str:
    """Takes shares from 0 to 1 by aberration, and returns a line on them, which is empty if there are none."""
    parts = [f"{usual} {percent(shares[name])}" for name, usual in USUAL_NAMES.items() if name in shares]
    return f"From contrast (rest from shifts): {', '.join(parts)}" if parts else ""


def folded(text: str, width: int) -> list[str]:
    """A list of moves, broken between knobs rather than within a number."""
    first, *others = re.split(r"(?<=,) (?=[a-z])", text)
    lines = [first]
    for part in others:
        if len(lines[-1]) + 1 + len(part) <= width:
            lines[-1] += f" {part}"
        else:
            lines.append(f"    {part}")
    return lines


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def spans(indices: Iterable[int], most: int = 8) -> str:
    """Such as "3, 7-9"."""
    runs: list[list[int]] = []
    for index in sorted(indices):
        if runs and index <= runs[-1][1] + 1:
            runs[-1][1] = index
        else:
            runs.append([index, index])
    return ", ".join([str(a) if a == b else f"{a}-{b}" for a, b in runs[:most]] + ["…"] * (len(runs) > most))
