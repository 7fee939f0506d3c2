"""MkDocs hooks that put the README, the contributing guide and the examples on the site.

Pages link to each other by their paths in the repository, so that they read as plain files. Here those links become
paths on the site. MkDocs then checks each of them.
"""

from __future__ import annotations

import posixpath
import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parents[1]
OUTSIDE_DOCS = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"} | {
    f"examples/{path.name}": f"examples/{path.name}" for path in (ROOT / "examples").glob("*.py")
}


def on_files(files, config):
    for in_repository, on_site in OUTSIDE_DOCS.items():
        files.append(File.generated(config, on_site, abs_src_path=str(ROOT / in_repository)))
    return files


def on_page_markdown(markdown, page, **_):
    folder = Path(page.file.abs_src_path).resolve().parent.relative_to(ROOT).as_posix()

    def on_site(link):
        in_repository = posixpath.normpath(posixpath.join(folder, link[0]))
        target = OUTSIDE_DOCS.get(in_repository, posixpath.relpath(in_repository, "docs"))
        return posixpath.relpath(target, posixpath.dirname(page.file.src_uri) or ".")

    return re.sub(r"(?<=\]\()[\w./-]+(?=[)#])", on_site, markdown)
