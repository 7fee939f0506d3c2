"""SerialEM's .mdoc sidecars. Their TiltAngle is the stage's, so it is never read."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path

from agent.files import stated
from protocols.settings import read_text


@dataclass(frozen=True)
class Sidecar:
    path: Path
    pixel_sizes: list[stated.Stated]  # every statement, from the top of the file and from its sections
    voltages: list[stated.Stated]
    image_shape: tuple[int, int] | None
    dates: list[str]  # in the order of the images


def find_sidecar(image: Path) -> Path | None:
    """For a.mrc.gz: a.mrc.gz.mdoc, a.mrc.mdoc or a.mdoc."""
    unpacked = re.sub(r"\.(gz|bz2)$", "", image.name, flags=re.IGNORECASE)
    names = [stem + suffix for stem in (image.name, unpacked, Path(unpacked).stem) for suffix in (".mdoc", ".MDOC")]
    return next((path for name in names if (path := image.with_name(name)).is_file()), None)


def read_sidecar(path: Path) -> Sidecar:
    values: dict[str, list[str]] = {}
    dates: dict[int, str] = {}
    z_value = -1  # outside an image's section
    for line in read_text(path).split("\n"):
        key, _, value = (part.strip() for part in line.lower().partition("="))
        if key.startswith("["):
            section = re.fullmatch(r"\[\s*zvalue(\d{1,9})\s*]", key + value)
            z_value = int(section[1]) if section else -1
        elif key == "datetime":
            dates[z_value] = _bare(value).upper()
        else:
            values.setdefault(key, []).append(_bare(value))
    size = re.fullmatch(r"([1-9]\d{0,8})[\s,x×]+([1-9]\d{0,8})", values.get("imagesize", [""])[0])
    return Sidecar(
        path,
        [stated.pixel_size(x, x, "Å") for x in map(stated.number, values.get("pixelspacing", []))],
        [stated.voltage(kv) for kv in map(stated.number, values.get("voltage", []))],
        (int(size[2]), int(size[1])) if size else None,
        [dates[z] for z in sorted(dates) if z >= 0] or list(dates.values()),
    )


def _bare(value: str) -> str:
    """Without the comment or the quotes that someone may add while correcting it."""
    return re.split(r"[#;]", value, maxsplit=1)[0].strip().strip("\"'")
