"""A setting comes from an option, else from the config, else from the site file, else from its default."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any, TypeAlias, TypedDict

import msgspec

from agent.config import Config, require_resolution
from agent.results import USUAL_NAMES
from agent.site import Site, site_path
from protocols import BadInput
from protocols.settings import read_toml, validate

Table: TypeAlias = dict[str, Any]

# A resolution sets the coma. Defocus and astigmatism need only suit a CTF fit, which measures what is left of them.
WITH_A_RESOLUTION: Table = {"tolerance": {"defocus_nm": 100.0, "astigmatism_nm": 20.0}}
STOP_RESOLUTION_A = 2.0
# A grid's height changes by some µm from hole to hole, and by tens from square to square.
STOP_DEFAULTS: Table = {"limits": {"frames": 30, "defocus_step_nm": 20_000.0, "defocus_total_nm": 30_000.0}}

_CONFIG_KEYS = {
    "target_defocus_nm": ("target", "defocus_nm"),
    "defocus_tolerance_nm": ("tolerance", "defocus_nm"),
    "astigmatism_tolerance_nm": ("tolerance", "astigmatism_nm"),
    "coma_tolerance_nm": ("tolerance", "coma_nm"),
}
_TOTAL_LIMITS = {
    "c20": ["defocus_total_nm"],
    "c22": ["stigmator_total_nm"],
    "c31": ["beam_tilt_total_mrad", "coma_total_nm"],
}


class Options(TypedDict, total=False):
    """Keywords that override the config. Each is an option of `tiltloop run` and `tiltloop focus`."""

    target_defocus_nm: float | None  # negative is underfocus
    resolution_a: float | None  # sets the coma tolerance; the other two become 100 and 20 nm, unless they are given
    defocus_tolerance_nm: float | None
    astigmatism_tolerance_nm: float | None
    coma_tolerance_nm: float | None  # in place of a resolution
    only: str | Iterable[str] | None  # such as "defocus" or "defocus,astigmatism"; the other knobs stay still


@dataclass(frozen=True)
class Settings:
    config: Config
    resolution_a: float | None  # it sets the config's coma tolerance, once the voltage is known
    only: tuple[str, ...]


def settings_for(
    site: Site,
    config: Config | Path | None = None,
    options: Options | None = None,
    *,
    stop: bool = False,
    for_collection: bool = False,
) -> Settings:
    """Takes each key from the first that gives it. Raises `BadInput`, naming the file or the option.

    Work `for_collection` has the default tolerances of a `stop`, but not its limits.
    """
    options = options or {}
    if unknown := sorted(options.keys() - Options.__annotations__.keys()):
        raise BadInput(f"there is no option {unknown[0]!r}; these are: {', '.join(Options.__annotations__)}")
    try:
        kept = config_table(site.config)
    except BadInput as error:
        raise BadInput(f"{error} (it is the config that {site_path()} names)") from error
    layers = [
        (STOP_DEFAULTS if stop else {}, STOP_RESOLUTION_A if stop or for_collection else None),
        (kept, None),
        option_table({"target_defocus_nm": site.target_defocus_nm, "resolution_a": site.resolution_a}),
        (config_table(config), None),
        option_table(options),
    ]
    table = WITH_A_RESOLUTION if any(resolution for _, resolution in layers) else {}
    resolution_a = None
    for layer, resolution in layers:
        table = _merged(table, layer)
        resolution_a = None if "coma_nm" in layer.get("tolerance", {}) else resolution or resolution_a
    if only := _aberrations(options.get("only")):
        still = [key for name, keys in _TOTAL_LIMITS.items() if name not in only for key in keys]
        table = _merged(table, {"limits": dict.fromkeys(still, 0.0)})
    return Settings(validate(table, Config, "the config together with the site file's"), resolution_a, only)


def config_table(config: Config | Path | None) -> Table:
    """Returns the keys that a config gives. Of a `Config`, those are all keys of each section that was passed to it."""
    if isinstance(config, Config):
        defaults, sections = Config(), msgspec.structs.asdict(config)
        given = {name: section for name, section in sections.items() if section is not getattr(defaults, name)}
        table: Table = msgspec.to_builtins(given, enc_hook=_plain_number)
    else:
        table = read_toml(config) if config else {}
    validate(table, Config, config if isinstance(config, Path) else "the config")
    return table


def option_table(options: Mapping[str, Any]) -> tuple[Table, float | None]:
    """Returns the config's keys that these options give, and their resolution."""
    table: Table = {}
    for name, (section, key) in _CONFIG_KEYS.items():
        if (value := options.get(name)) is not None:
            layer = {section: {key: number(value, name)}}
            validate(layer, Config, _as_option(name))
            table = _merged(table, layer)
    if (resolution := options.get("resolution_a")) is None:
        return table, None
    if "coma_nm" in table.get("tolerance", {}):
        raise BadInput("--resolution-a sets the coma tolerance; leave out either it or --coma-tolerance-nm")
    return table, require_resolution(number(resolution, "resolution_a"))


def number(value: object, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise BadInput(f"{name} must be a number, not {value!r}")
    return float(value)


def _plain_number(value: object) -> float:
    """For NumPy's numbers."""
    return value.item() if hasattr(value, "item") else number(value, "each value of the config")


def _aberrations(only: object) -> tuple[str, ...]:
    if only is None:
        return ()
    words = only.split(",") if isinstance(only, str) else only if isinstance(only, Iterable) else [only]
    names = {str(word).strip().lower() for word in words} - {""}
    if not names or names - set(USUAL_NAMES.values()):
        raise BadInput(f"--only takes some of {', '.join(USUAL_NAMES.values())}, with commas between; not {only!r}")
    return tuple(name for name, usual in USUAL_NAMES.items() if usual in names)


def _merged(below: Table, above: Table) -> Table:
    return below | {name: below.get(name, {}) | section for name, section in above.items()}


def _as_option(name: str) -> str:
    return f"--{name.replace('_', '-')}"
