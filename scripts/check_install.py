"""Install the last commit from a built wheel and from a git URL, each in a clean environment, and run the demo."""

from __future__ import annotations

import argparse
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from environments import ROOT, Environment

# What an editable install finds in the checkout, and a wheel has only if it was packed.
LIST_FILES = "from importlib.metadata import files; print(*(f.as_posix() for f in files('tiltloop')), sep='\\n')"
PACKAGES = ("agent", "protocols", "sim", "tracker")


def git(*arguments: str) -> list[str]:
    return subprocess.check_output(["git", "-C", ROOT, *arguments], encoding="utf-8").splitlines()


def built_wheel(url: str, folder: Path) -> Path:
    subprocess.run([sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", "-w", folder, url], check=True)
    (wheel,) = folder.glob("*.whl")
    return wheel


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    (commit,) = git("rev-parse", "HEAD")
    url = f"git+{ROOT.as_uri()}@{commit}"
    sources = set(git("ls-tree", "-r", "--name-only", commit, *PACKAGES))
    for origin in ("a wheel", "a git URL"):
        with TemporaryDirectory(prefix="tiltloop-install-") as folder:
            environment = Environment(Path(folder))
            environment.install(built_wheel(url, Path(folder)) if origin == "a wheel" else url)
            if missing := sources - set(environment.run("python", "-c", LIST_FILES, capture=True).splitlines()):
                sys.exit(f"The install from {origin} lacks {', '.join(sorted(missing))}")
            print(f"From {origin}: {environment.size_mb():.0f} MB. {environment.demo()}", flush=True)


if __name__ == "__main__":
    main()
