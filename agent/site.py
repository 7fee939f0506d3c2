"""The site file: the microscope that commands use when no option names another."""

from __future__ import annotations

import logging
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from msgspec import Meta

from agent.files.saving import check_output_path, save_bytes
from protocols import BadInput
from protocols.address import DEFAULT_ADDRESS, parse_address
from protocols.home import home
from protocols.settings import Section, read_toml, settings_text, validate

if TYPE_CHECKING:
    from agent.microscope.calibration_file import Calibrations

log = logging.getLogger(__name__)

VERSION = 1
HEADER = """\
# From `tiltloop setup`. Commands use this microscope unless --connect names another.
# A path counts from this file's folder. Delete this file to go back to the defaults.
"""


class _File(Section, frozen=True):
    version: Annotated[int, Meta(ge=1)]
    address: str
    keys: str | None = None
    calibration: str | None = None


@dataclass(frozen=True)
class Site:
    """How to reach a microscope, and where its calibrations are."""

    address: str = DEFAULT_ADDRESS
    keys: Path | None = None
    calibration: Path | None = None

    def calibrations(self) -> Calibrations | None:
        """Returns what the calibration file holds, or None if the site names none."""
        from agent.microscope.calibration_file import load_calibrations

        try:
            return load_calibrations(self.calibration) if self.calibration else None
        except BadInput as error:
            raise BadInput(f"{error} (it is the calibration that {site_path()} names)") from error


def site_path() -> Path:
    """Returns the place of the site file, which may not exist."""
    return home() / "site.toml"


def site_for(address: str | None, keys: Path | None = None) -> Site:
    """Returns the site file's settings, overridden by the options `address` and `keys` where they are given.

    Another address gets nothing from the file: two microscopes may have one name, but not one address.
    """
    try:
        site = _load(site_path())
    except BadInput as error:
        if address is None:
            raise BadInput(f"{error}. Correct it, or run `tiltloop setup --connect ADDRESS` again") from error
        log.warning("Warning: the site file is not used: %s", error)
        site = Site()
    if address is not None and _endpoint(address) != _endpoint(site.address):
        site = Site(address)
    return replace(site, keys=keys or site.keys)


def require_savable() -> None:
    """Creates the site file's folder. Raises `BadInput` if the file could not be written."""
    try:
        home().mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise BadInput(f"{home()}: cannot be created: {error.strerror}; set TILTLOOP_HOME to another folder") from error
    check_output_path(site_path(), [], [".toml"])


def save_site(site: Site) -> Path | None:
    """Writes the site file. If that replaces other settings, returns the path of a copy of them."""
    require_savable()
    path, copy = site_path(), None
    table = _File(VERSION, site.address.strip(), _stored(site.keys), _stored(site.calibration))
    if path.exists():
        try:
            if _load(path) == _site(table, path):
                return None  # and its comments stay
        except BadInput:
            pass
        try:
            save_bytes(copy := path.with_name("site.previous.toml"), path.read_bytes())
        except OSError as error:
            raise BadInput(f"{path}: cannot be read: {error.strerror}") from error
    save_bytes(path, (HEADER + settings_text(table)).encode())
    return copy


def _load(path: Path) -> Site:
    if not os.path.exists(path):  # noqa: PTH110 (Path.exists raises in a folder that may not be read)
        return Site()
    table = read_toml(path)
    if isinstance(version := table.get("version"), int) and version > VERSION:
        raise BadInput(f"{path}: has format version {version} and this tiltloop reads up to {VERSION}; upgrade it")
    return _site(validate(table, _File, path), path)


def _site(table: _File, path: Path) -> Site:
    def located(key: str, text: str | None) -> Path | None:
        if not (text := (text or "").strip()):
            return None
        if min(text) < " ":  # such as the \t of "C:\tiltloop"
            raise BadInput(f"{path}: {key}: {text!r} is not a path; put a path with backslashes in single quotes")
        return path.parent / os.path.expanduser(text)  # noqa: PTH111 (Path.expanduser raises for an unknown user)

    try:
        _endpoint(table.address)
    except BadInput as error:
        raise BadInput(f"{path}: address: {error}") from error
    return Site(table.address.strip(), located("keys", table.keys), located("calibration", table.calibration))


def _stored(path: Path | None) -> str | None:
    """What is inside the site file's folder stays valid when that is moved."""
    if path is None:
        return None
    path, folder = path.absolute(), home().absolute()
    return str(path.relative_to(folder) if path.is_relative_to(folder) else path)


def _endpoint(address: str) -> str:
    return parse_address(address, binding=False).endpoint
