"""Clean virtual environments, for the scripts that try an install."""

from __future__ import annotations

import json
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


class Environment:
    """A new virtual environment in `folder`, whose programs see neither this checkout nor the user's own data."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.packages = folder / "venv"
        venv.create(self.packages, with_pip=True, clear=True)

    def run(self, program: str, *arguments: str | Path, cwd: Path | None = None, capture: bool = False) -> str:
        """Run one of the environment's programs, and return its stdout if `capture`. A failure ends the script."""
        programs = self.packages / ("Scripts" if sys.platform == "win32" else "bin")
        variables = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
        variables["TILTLOOP_HOME"] = str(self.folder / "home")
        done = subprocess.run(
            [programs / program, *arguments],
            cwd=cwd or self.folder,
            env=variables,
            stdout=subprocess.PIPE if capture else None,
            encoding="utf-8",
        )
        if done.returncode:
            command = " ".join(map(str, [program, *arguments]))
            sys.exit(f"{done.stdout or ''}`{command}` failed with exit code {done.returncode}")
        return done.stdout or ""

    def install(self, *requirements: str | Path) -> None:
        self.run("python", "-m", "pip", "install", "--quiet", *requirements)

    def size_mb(self) -> float:
        files = [path for path in self.packages.rglob("*") if path.is_file() and not path.is_symlink()]
        return sum(path.stat().st_size for path in files) / 1e6

    def demo(self) -> str:
        """Run the demo outside the checkout, require exit code 0 and a report, and say how it went."""
        arguments = ["demo", "--json", "--publish", "off", "--record", "demo"]
        result = json.loads(self.run("tiltloop", *arguments, capture=True))
        if not (self.folder / "demo" / "report.html").is_file():
            sys.exit("The demo wrote no report")
        return f"The demo's status is {result['status']} after {len(result['frames'])} frames"
