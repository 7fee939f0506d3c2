"""A result as a JSON or a CSV file."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import msgspec

from agent.files.delimited import inert
from agent.files.saving import check_output_path, save_bytes
from agent.results import Result, to_json

__all__ = ["check_output_path", "save_result"]


def save_result(document: msgspec.Struct, path: Path) -> None:
    """`document` is a `Result`, or any struct with a list of structs called `frames`."""
    check_output_path(path, ())
    content = to_json(document)
    if path.suffix.lower() == ".json":
        save_bytes(path, content)
    else:
        fields = msgspec.json.decode(content)
        save_bytes(path, _csv(list(_result_rows(fields)) if isinstance(document, Result) else fields["frames"]))


def _result_rows(fields: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """One table, whose column `record` says what each row is."""
    for record in ("aberration", "initial_aberration"):
        for name, value in fields.pop(f"{record}s").items():
            yield {"record": record, "name": name, **value}
    frames = fields.pop("frames")
    for name, value in _leaves(fields, ""):
        yield {"record": "result", "name": name, "value": value}
    for frame in frames:
        yield {"record": "frame", **frame}


def _leaves(value: object, name: str) -> Iterator[tuple[str, object]]:
    if isinstance(value, dict | list):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _leaves(item, f"{name}.{key}".lstrip("."))
    elif value is not None:
        yield name, value


def _csv(rows: list[dict[str, Any]]) -> bytes:
    text = io.StringIO()
    writer = csv.DictWriter(text, list(dict.fromkeys(key for row in rows for key in row)))
    writer.writeheader()
    writer.writerows({key: _cell(value) for key, value in row.items()} for row in rows)
    # Excel needs the mark to take a file for UTF-8; other programs do better without it.
    return text.getvalue().encode("utf-8" if text.getvalue().isascii() else "utf-8-sig")


def _cell(value: object) -> object:
    if isinstance(value, bool):
        return str(value).lower()
    return inert(value) if isinstance(value, str) else value
