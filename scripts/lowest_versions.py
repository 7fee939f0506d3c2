"""Install the lowest declared version of each dependency in a clean environment, and run the quick tests and the demo.

Indirect dependencies are at their newest, as pip would choose them. Arguments go to pytest in place of the quick
selection, so `tests` runs every test.
"""

from __future__ import annotations

import re
import sys
import tomllib
from pathlib import Path
from tempfile import TemporaryDirectory

from environments import ROOT, Environment


def lowest_pins() -> list[str]:
    """`name==version` for each bound. A dependency of the default install must have one; a tool need not."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = [each for extra in project["optional-dependencies"].values() for each in extra]
    pins = set()
    for requirement in project["dependencies"] + extras:
        if bound := re.match(r"([\w.-]+)[^;]*>=\s*([\w.]+)", requirement):
            pins.add(f"{bound[1]}=={bound[2]}")
        elif requirement in project["dependencies"]:
            sys.exit(f"pyproject.toml: {requirement} needs a lowest version")
    return sorted(pins)


def main() -> None:
    pins = lowest_pins()
    print("Lowest versions:", *pins, flush=True)
    with TemporaryDirectory(prefix="tiltloop-lowest-") as folder:
        constraints = Path(folder, "lowest.txt")
        constraints.write_text("\n".join(pins), encoding="utf-8")
        environment = Environment(Path(folder))
        environment.install("--constraint", constraints, "--editable", f"{ROOT}[test]")
        # Old releases call what their own, newer dependencies have since deprecated.
        selection = sys.argv[1:] or ["-m", "not slow"]
        environment.run("pytest", "-q", "-W", "ignore::DeprecationWarning", *selection, cwd=ROOT)
        print(environment.demo())


if __name__ == "__main__":
    main()
