"""Drivers for other people's instruments, and how `tiltloop bridge` finds one and sets its options."""

from __future__ import annotations

import inspect
import math
import pkgutil
import sys
from collections.abc import Sequence
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any, get_type_hints

import msgspec

from protocols.errors import BadInput, MicroscopeError, TiltloopError
from protocols.microscope import Driver

ENTRY_POINTS = "tiltloop.drivers"
BUILT_IN = {
    "serialem": "protocols.drivers.serialem:SerialEM",
    "temscript": "protocols.drivers.temscript:Temscript",
    "de-twin": "protocols.drivers.detwin:DeTwin",
}


def load_driver(name: str, options: Sequence[str] = ()) -> Driver:
    """Make a driver from its name or `module:Class`, and `key=value` arguments for its constructor."""
    kind = _find(name)
    arguments = driver_arguments(kind, options, name)
    try:
        return kind(**arguments)
    except TiltloopError:
        raise
    except Exception as error:
        raise MicroscopeError(f"the driver {name} could not start: {type(error).__name__}: {error}") from error


def _find(name: str) -> type[Driver]:
    known = {point.name: point.value for point in entry_points(group=ENTRY_POINTS)} | BUILT_IN
    if name not in known:
        if ":" not in name:
            raise BadInput(f"there is no driver {name!r}; use {', '.join(sorted(known))}, or module:Class")
        sys.path.append(str(Path.cwd()))  # last, so that a stray file shadows no library
    try:
        kind = pkgutil.resolve_name(known.get(name, name))
    except Exception as error:
        raise BadInput(f"the driver {name} cannot be imported: {type(error).__name__}: {error}") from error
    if not (isinstance(kind, type) and issubclass(kind, Driver)):
        raise BadInput(f"{name} is not a subclass of protocols.Driver; see docs/how-to/drivers.md")
    if inspect.isabstract(kind):
        raise BadInput(f"the driver {name} lacks the methods {', '.join(sorted(kind.__abstractmethods__))}")
    return kind


def driver_arguments(kind: type[Driver], options: Sequence[str], name: str) -> dict[str, Any]:
    """Returns the arguments of a driver's constructor, from `key=value` texts."""
    signature = inspect.signature(kind).parameters
    parameters = {key: p for key, p in signature.items() if p.kind in (p.KEYWORD_ONLY, p.POSITIONAL_OR_KEYWORD)}
    try:
        hints = get_type_hints(kind.__init__, include_extras=True)
    except NameError:  # a type that is imported only for the type checker
        hints = {}
    arguments = {}
    for option in options:
        key, equals, text = (part.strip() for part in option.partition("="))
        if not equals:
            raise BadInput(f"--option {option}: write it as key=value")
        if (key := key.replace("-", "_")) not in parameters:
            raise BadInput(f"{name} has no option {key!r}; its options are: {', '.join(parameters) or 'none'}")
        default = parameters[key].default
        arguments[key] = _convert(key, text, hints.get(key, type(default) if isinstance(default, int | float) else str))
    if missing := [key for key, p in parameters.items() if p.default is p.empty and key not in arguments]:
        raise BadInput(f"{name} needs --option {missing[0]}=VALUE")
    return arguments


def _convert(key: str, text: str, hint: Any) -> Any:
    try:
        value = msgspec.convert(text, hint, strict=False, dec_hook=lambda kind, value: kind(value))
    except (msgspec.ValidationError, TypeError) as error:
        raise BadInput(f"--option {key}={text}: {str(error).replace(', got `str`', '')}") from error
    if isinstance(value, float) and not math.isfinite(value):
        raise BadInput(f"--option {key}={text}: expected a finite number")
    return value
