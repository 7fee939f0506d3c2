"""Text and TOML files as people save them."""

from __future__ import annotations

import codecs
import difflib
import math
import re
import tomllib
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_args, get_type_hints

import msgspec
import tomli_w

from protocols.errors import BadInput

Positive = Annotated[float, msgspec.Meta(gt=0)]
NonNegative = Annotated[float, msgspec.Meta(ge=0)]

MAX_TEXT_BYTES = 64 * 2**20
_MARKS = (  # UTF-32 first: its little-endian mark starts with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

_SLIPS = {  # of typing and word processors, as they look in a line that is not TOML
    r"=\s*[-+]?\d+,\d": "write a decimal point, not a comma",
    r"=\s*[-+]?(\.\d|\d+\.(?!\d))": "write a digit on both sides of the point",
    r"=\s*[-+]?[\d.]+\s*[a-df-zµÅ]": "write the number alone: its unit is in the key",
    r"[“”‘’−–\xa0]": "retype the line's quotes, minus signs and spaces in a plain text editor",
    r"^```": "delete this line, which is not part of the settings",
    r"^[^=]*:": "write key = value",
}

T = TypeVar("T")


class Section(msgspec.Struct, frozen=True, forbid_unknown_fields=True, kw_only=True):
    """A table of a settings file. An unknown key is an error, so a typo never passes for a default."""


def read_text(path: Path) -> str:
    """The text of a UTF-8, UTF-16 or Windows code page file, with "\\n" line endings."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_TEXT_BYTES + 1)
    except OSError as error:
        raise BadInput(f"{path}: cannot be read: {error.strerror}") from error
    if len(data) > MAX_TEXT_BYTES:
        raise BadInput(f"{path}: is larger than {MAX_TEXT_BYTES >> 20} MiB, the limit for a text file")
    try:
        text = _decode(data)
    except UnicodeDecodeError as error:
        raise BadInput(f"{path}: is not whole {error.encoding} text; save it again as UTF-8") from error
    return re.sub(r"\r+\n|\r", "\n", text.lstrip("\ufeff").rstrip("\x1a"))


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    if data.count(0) > len(data) // 4:  # UTF-16 with no mark: every other byte of ASCII text is zero
        return data.decode("utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        # Code pages agree on ASCII, and nearly all on ° and µ; what else differs is only titles and comments.
        return data.decode("cp1252", errors="replace")


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        line = re.search(r"at line (\d+)", str(error))
        shown = text.split("\n")[int(line[1]) - 1 if line else -1].strip()[:80]
        remedy = next((f"; {remedy}" for slip, remedy in _SLIPS.items() if re.search(slip, shown)), "")
        raise BadInput(f"{path}: is not valid TOML: {error}{f': {shown!r}' * bool(shown)}{remedy}") from error


def validate(table: dict[str, Any], kind: type[T], source: object) -> T:
    """Check a table against a `Section`. An error names `source` and the key."""
    _require_finite(table, "", source)
    try:
        return msgspec.convert(table, kind)
    except msgspec.ValidationError as error:
        problem, _, where = str(error).partition(" - at `$.")
        key = where.rstrip("`")
        if "[...]" in key:
            key = _failing_entry(table, kind, key)
        if unknown := re.fullmatch(r"Object contains unknown field `(.*)`", problem, re.DOTALL):
            hint = _hint(unknown[1], _section(kind, key))
            raise BadInput(f"{source}: unknown key {key}{'.' * bool(key)}{unknown[1]}; {hint}") from error
        if re.fullmatch(r"Expected `(int|float|bool)( \| null)?`, got `str`", problem):
            problem += "; write the value alone, without quotes"
        raise BadInput(f"{source}: {key}{': ' * bool(key)}{problem}") from error


def load_settings(path: Path, kind: type[T]) -> T:
    return validate(read_toml(path), kind, path)


def settings_text(settings: Section) -> str:
    """The TOML that `load_settings` reads back as `settings`."""
    return tomli_w.dumps(_without_absent(msgspec.to_builtins(settings)))


def _without_absent(value: Any) -> Any:
    """TOML has no null."""
    if isinstance(value, dict):
        return {key: _without_absent(item) for key, item in value.items() if item is not None}
    return [_without_absent(item) for item in value] if isinstance(value, list | tuple) else value


def _require_finite(value: object, key: str, source: object) -> None:
    if isinstance(value, dict):
        for name, item in value.items():
            _require_finite(item, f"{key}.{name}".lstrip("."), source)
    elif isinstance(value, list | tuple):
        for item in value:
            _require_finite(item, key, source)
    elif isinstance(value, float) and not math.isfinite(value):
        raise BadInput(f"{source}: {key}: expected a finite number, got {value}")


def _failing_entry(table: dict[str, Any], kind: type, key: str) -> str:
    """msgspec writes the entry of a free table as [...]. Find it, by trying that table's entries one at a time."""
    name = key.partition("[...]")[0]
    for entry, value in table.get(name, {}).items():
        try:
            msgspec.convert({**table, name: {entry: value}}, kind)
        except msgspec.ValidationError as error:
            if f"$.{key}" in str(error):
                return key.replace("[...]", f".{entry}", 1)
    return key


def _hint(unknown: str, section: Any) -> str:
    known = section.__struct_encode_fields__
    homes = [f"[{name}]" for name in known if unknown in _section(section, name).__struct_encode_fields__]
    if homes:
        return f"it belongs under {' or '.join(homes)}"
    close = difflib.get_close_matches(unknown.lower(), known, 1)
    return f"did you mean {close[0]}?" if close else f"the keys here are {', '.join(known)}"


def _section(kind: Any, key: str) -> Any:
    """The type of the table at the dotted `key`."""
    for name in re.findall(r"[a-z_]\w*", key):
        hint = get_type_hints(kind).get(name)
        kind = next((option for option in (hint, *get_args(hint)) if hasattr(option, "__struct_fields__")), kind)
    return kind
