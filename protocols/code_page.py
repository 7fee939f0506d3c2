"""Printing under any code page. Windows gives redirected output its local one, which lacks most symbols."""

from __future__ import annotations

import codecs
import io
import sys

IN_ASCII = {"±": "+/-", "µ": "u", "σ": "sigma", "×": "x", "−": "-", "²": "^2", "…": "...", "Å": "A"}
IN_ASCII |= {"°": " deg", "π": "pi", "λ": "lambda", "·": "*", "³": "^3", "≥": ">=", "≤": "<=", "–": "-"}
_HANDLER = "tiltloop-spell"


def spell_what_streams_lack() -> None:
    """From now on, stdout and stderr write in ASCII what their encoding does not have."""
    codecs.register_error(_HANDLER, _spelled)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and codecs.lookup(stream.encoding).name != "utf-8":
            stream.reconfigure(errors=_HANDLER)


def _spelled(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    spelled = "".join(IN_ASCII.get(each, each) for each in error.object[error.start : error.end])
    return spelled.encode("ascii", "backslashreplace").decode(), error.end
