"""What SerialEM makes of a Python script before it pipes it to Python; MacroProcessor.cpp 5161, 5367, 5416."""

from __future__ import annotations

import re
from collections.abc import Sequence

BEFORE = """\
import sys
sys.path.insert(0, {modules!r})
from serialem import SEMexited, SEMerror, ConnectToSEM, ScriptIsInitialized as SEMscriptIsInitialized
SEMscriptIsInitialized()
ConnectToSEM({port})
SEMargStrings = {arguments!r}
def SEMprint(*args):
  sys.stdout.write(" ".join(map(str, args)) + chr(10))
try:
"""
AFTER = """
except SystemExit:
  import serialem
  serialem.Exit(1)
except (SEMerror, SEMexited):
  pass
except Exception:
  import serialem, traceback
  serialem.Exit(-1, traceback.format_exc()[-600:])
"""


def wrapped(script: str, arguments: Sequence[str], modules: str, port: int) -> str:
    lines = (re.sub(r"(^| )print\(", r"\1SEMprint(", line.replace("\\", "\\\\")) for line in script.splitlines())
    before = BEFORE.format(modules=modules, port=port, arguments=list(arguments))
    return (before + "".join(f"  {line}\n" for line in lines) + AFTER).replace("\n", "\r\n")
