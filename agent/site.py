"""The site file: the microscopes that were set up, and the settings that each has when no option gives others."""

from __future__ import annotations

import logging
import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import tomli_w
from msgspec import Meta, to_builtins

from agent.config import DefocusNm, ResolutionA
from agent.files.saving import check_output_path, save_bytes
from protocols import BadInput, MicroscopeError
from protocols.address import DEFAULT_ADDRESS, parse_address
from protocols.home import home
from protocols.settings import Section, read_toml, validate

if TYPE_CHECKING:
    from agent.microscope.calibration_file import Calibrations

log = logging.getLogger(__name__)

VERSION = 2
HEADER = f"""\
# From `tiltloop setup`. Commands use the last microscope here, unless --connect names another.
# A path counts from this file's folder. Delete this file to go back to the defaults.
version = {VERSION}
"""


class _Microscope(Section, frozen=True, omit_defaults=True):
    address: str
    name: str | None = None
    keys: str | None = None
    calibration: str | None = None
    config: str | None = None
    resolution_a: ResolutionA | None = None
    target_defocus_nm: DefocusNm | None = None


class _File(Section, frozen=True):
    version: Annotated[int, Meta(ge=2)]
    microscope: tuple[_Microscope, ...] = ()


class _FirstFormat(Section, frozen=True):
    version: Annotated[int, Meta(ge=1)]
    address: str
    keys: str | None = None
    calibration: str | None = None


@dataclass(frozen=True)
class Site:
    """How to reach a microscope, and its settings. The `name` is None if it is not known."""

    address: str = DEFAULT_ADDRESS
    keys: Path | None = None
    calibration: Path | None = None
    name: str | None = None
    config: Path | None = None
    resolution_a: float | None = None
    target_defocus_nm: float | None = None

    @property
    def endpoint(self) -> str:
        """The address in one spelling."""
        return parse_address(self.address, binding=False).endpoint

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
    """Returns the settings of the microscope at `address`, or else of the one that was set up last.

    Any other address gets nothing from the file, as two microscopes may have one name. `keys` overrides the file's.
    """
    try:
        sites = _load(site_path())
    except BadInput as error:
        if address is None:
            raise BadInput(f"{error}. Correct it, or run `tiltloop setup --connect ADDRESS` again") from error
        log.warning("Warning: the site file is not used: %s", error)
        sites = []
    asked = Site(address) if address is not None else (sites or [Site()])[-1]
    there = [site for site in sites if site.endpoint == asked.endpoint] or [asked]
    there = [replace(site, keys=keys or site.keys) for site in there]
    return _the_one_that_answers(there) if len(there) > 1 else there[0]


def known_sites() -> list[Site]:
    """Returns the microscopes that were set up, the latest last. A damaged file has none."""
    try:
        return _load(site_path())
    except BadInput:
        return []


def own_calibration_path() -> Path:
    """Returns a calibration file for a new microscope. One that another uses would not tell namesakes apart."""
    taken = {site.calibration for site in known_sites()}
    paths = (home() / f"calibration{f'-{number}' * (number > 1)}.toml" for number in count(1))
    return next(path for path in paths if path not in taken)


def require_savable() -> None:
    """Creates the site file's folder. Raises `BadInput` if the file could not be written."""
    try:
        home().mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise BadInput(f"{home()}: cannot be created: {error.strerror}; set TILTLOOP_HOME to another folder") from error
    check_output_path(site_path(), [], [".toml"])


def save_site(site: Site) -> Path | None:
    """Adds or updates one microscope, which becomes the default. Returns a copy of the file that this replaces."""
    require_savable()
    path, copy, known = site_path(), None, known_sites()
    others = [each for each in known if each.endpoint != site.endpoint or each.name not in (None, site.name)]
    tables = [_table(each) for each in (*others, site)]
    if tables == [_table(each) for each in known]:
        return None  # and its comments stay
    if path.exists():
        try:
            save_bytes(copy := path.with_name("site.previous.toml"), path.read_bytes())
        except OSError as error:
            raise BadInput(f"{path}: cannot be read: {error.strerror}") from error
    save_bytes(path, (HEADER + "".join(f"\n[[microscope]]\n{tomli_w.dumps(each)}" for each in tables)).encode())
    return copy


def _the_one_that_answers(sites: Sequence[Site]) -> Site:
    """Of microscopes that take turns at one address, as they do behind a tunnel. By default, the latest."""
    from protocols.client import Client, run_async

    async def names() -> tuple[str, ...]:
        async with Client.connect(sites[-1].address, sites[-1].keys) as client:
            return client.description.name, *client.description.former_names

    try:
        with ThreadPoolExecutor(1) as thread:  # the caller's may be running an event loop
            named = thread.submit(lambda: run_async(names())).result()
    except MicroscopeError:  # the command itself will say so, or wait
        named = ()
    return next((site for name in named for site in sites if site.name == name), sites[-1])


def _load(path: Path) -> list[Site]:
    if not os.path.exists(path):  # noqa: PTH110 (Path.exists raises in a folder that may not be read)
        return []
    table = read_toml(path)
    if isinstance(version := table.get("version"), int) and version > VERSION:
        raise BadInput(f"{path}: has format version {version} and this tiltloop reads up to {VERSION}; upgrade it")
    if version == VERSION or "microscope" in table:
        return [_site(each, path) for each in validate(table, _File, path).microscope]
    only = validate(table, _FirstFormat, path)
    return [_site(_Microscope(only.address, keys=only.keys, calibration=only.calibration), path)]


def _site(table: _Microscope, path: Path) -> Site:
    def located(key: str) -> Path | None:
        if not (text := (getattr(table, key) or "").strip()):
            return None
        if min(text) < " ":  # such as the \t of "C:\tiltloop"
            raise BadInput(f"{path}: {key}: {text!r} is not a path; put a path with backslashes in single quotes")
        return path.parent / os.path.expanduser(text)  # noqa: PTH111 (Path.expanduser raises for an unknown user)

    try:
        parse_address(table.address, binding=False)
    except BadInput as error:
        raise BadInput(f"{path}: address: {error}") from error
    keys, calibration, config = map(located, ("keys", "calibration", "config"))
    return Site(
        table.address.strip(), keys, calibration, table.name, config, table.resolution_a, table.target_defocus_nm
    )


def _table(site: Site) -> dict[str, Any]:
    keys, calibration, config = map(_stored, (site.keys, site.calibration, site.config))
    aims = site.resolution_a, site.target_defocus_nm
    table: dict[str, Any] = to_builtins(_Microscope(site.address.strip(), site.name, keys, calibration, config, *aims))
    return table


def _stored(path: Path | None) -> str | None:
    """What is inside the site file's folder stays valid when that is moved."""
    if path is None:
        return None
    path, folder = path.absolute(), home().absolute()
    return str(path.relative_to(folder) if path.is_relative_to(folder) else path)
