"""The `tiltloop` command inside the test's process, which spares it the imports of a new one."""

import io
import json
import sys
from contextlib import redirect_stderr, redirect_stdout
from unittest.mock import patch

import pytest

from agent.cli import main


def said(*arguments):
    """The exit code, stdout and stderr."""
    out, err = (io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True) for _ in range(2))
    argv = ["tiltloop", *map(str, arguments)]
    with patch.object(sys, "argv", argv), redirect_stdout(out), redirect_stderr(err), pytest.raises(SystemExit) as end:
        main()
    return end.value.code, out.buffer.getvalue().decode(), err.buffer.getvalue().decode()


def tiltloop(*arguments):
    """The exit code and the JSON document."""
    code, out, err = said(*arguments, "--json")
    assert "Traceback" not in err
    return code, json.loads(out)
