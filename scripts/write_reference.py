"""Write the reference for commands, config and Python under docs/reference/, from the code.

An option's meaning is its `help`. A config key's or a field's meaning is the comment after it or directly above it.
"""

from __future__ import annotations

import argparse
import ast
import inspect
import io
import re
import sys
import textwrap
import tokenize
from collections.abc import Iterable, Iterator, Sequence
from enum import Enum
from importlib import import_module
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

import msgspec
import tomli_w
import typer
from msgspec import inspect as types

from agent.cli import COMMANDS, app
from agent.config import Config
from agent.results import ImageShift, Result, ShiftPosition, Value
from sim.__main__ import app as sim_app

FOLDER = Path(__file__).resolve().parents[1] / "docs" / "reference"
COMMAND = "python scripts/write_reference.py"
PUBLIC_MODULES = ("agent", "agent.recording", "tracker", "protocols", "sim")
RETURNED_CLASSES = (Result, Value, ImageShift, ShiftPosition)  # returned by public functions, and exported by no module


# Markdown


def page(title: str, blocks: Iterable[str]) -> str:
    notice = f"<!-- Written from the code by `{COMMAND}`. Change the code, and run that. -->"
    return "\n\n".join([f"# {title}", notice, *filter(None, blocks)]) + "\n"


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """A Markdown table without the columns that are empty."""
    if not rows:
        return ""
    used = [index for index in range(len(header)) if any(row[index] for row in rows)]
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(_cell(line[index]) for index in used) + " |" for line in lines)


def _cell(text: str) -> str:
    return " ".join(text.split()).replace("|", r"\|")


def prose(text: str | None) -> str:
    """A docstring or a comment as Markdown. A page that it names becomes a link."""
    parts = re.split(r"(`[^`]*`)", text or "")
    for index in range(0, len(parts), 2):
        plain = parts[index].replace("<", "&lt;").replace("*", r"\*")
        parts[index] = re.sub(r"\bdocs/([\w/-]+\.md)", r"[\g<0>](../\1)", plain)
    return "".join(parts)


def code(text: str, language: str) -> str:
    return f"```{language}\n{text}\n```"


# Source


class Source:
    """The definition of a function or a class, with its comments."""

    def __init__(self, thing: Any) -> None:
        text = textwrap.dedent(inspect.getsource(thing))
        self.node: Any = ast.parse(text).body[0]
        tokens = tokenize.generate_tokens(io.StringIO(text).readline)
        comments = [token for token in tokens if token.type == tokenize.COMMENT]
        self._comments = {each.start[0]: re.sub(r"#\s*(noqa|type):.*", "", each.string)[1:] for each in comments}
        self._whole_lines = {each.start[0] for each in comments if each.line.lstrip().startswith("#")}

    def fields(self) -> Iterator[tuple[str, Any]]:
        """The name and the statement of each public attribute that the class body sets."""
        for statement in self.node.body:
            if isinstance(statement, ast.AnnAssign | ast.Assign):
                name = ast.unparse(statement.target if isinstance(statement, ast.AnnAssign) else statement.targets[0])
                if not name.startswith("_"):
                    yield name, statement

    def comment(self, statement: Any) -> str:
        """The comments directly above a statement and on its lines, as one text."""
        first = statement.lineno
        while first - 1 in self._whole_lines:
            first -= 1
        return " ".join(" ".join(self._comments.get(n, "") for n in range(first, statement.end_lineno + 1)).split())

    def docstring(self) -> str:
        return prose(ast.get_docstring(self.node))


# Commands


def commands_page() -> str:
    # `tiltloop sim` hands its arguments to the simulator's own program, so the options are that program's.
    commands = typer.main.get_command(app).commands | {"sim": typer.main.get_command(sim_app)}
    blocks = ["`tiltloop COMMAND --help` lists the same options. `tiltloop --version` names the release."]
    for group, names in COMMANDS.items():
        blocks.append(f"## {group}")
        for name in (name.replace("_", "-") for name in names):
            blocks += _command(name, commands[name])
    return page("Commands and options", blocks)


def _command(name: str, command: Any) -> list[str]:
    # Types come from the function's annotations, because Typer's own descriptions differ between its releases.
    hints = get_type_hints(inspect.unwrap(command.callback))
    rows = [
        (f"`{_usage(each, hints[each.name])}`", _default(each), prose(each.help) + _choices(hints[each.name]))
        for each in command.params
        if not each.hidden
    ]
    return [
        f"### tiltloop {name}",
        prose(command.help),
        code(command.epilog.removeprefix("Example: "), "sh"),
        table(("Argument", "Default", "Meaning"), rows),
    ]


def _value_type(hint: Any) -> Any:
    """`Path` for `list[Path] | None`."""
    if get_origin(hint) in (Union, UnionType, list):
        return _value_type(next(each for each in get_args(hint) if each is not NoneType))
    return hint


def _usage(parameter: Any, hint: Any) -> str:
    if parameter.param_type_name == "argument":
        return parameter.metavar or parameter.name.upper()
    flags, kind = ", ".join([*parameter.opts, *parameter.secondary_opts]), _value_type(hint)
    if kind is bool:
        return flags
    placeholder = {int: "N", float: "NUMBER", Path: "PATH", str: "TEXT"}.get(kind, "NAME")
    return f"{flags} {parameter.metavar or placeholder}"


def _default(parameter: Any) -> str:
    if parameter.required:
        return "required"
    value = parameter.default
    return "" if value is None or value is False else f"`{value.value if isinstance(value, Enum) else value}`"


def _choices(hint: Any) -> str:
    kind = _value_type(hint)
    if isinstance(kind, type) and issubclass(kind, Enum):
        return f" One of {', '.join(f'`{each.value}`' for each in kind)}."
    return ""


# Config


def config_page() -> str:
    source = Source(Config)
    statements = dict(source.fields())
    blocks = ["`--config FILE` takes one TOML file with these tables. Give only the keys that you want to change."]
    for field in types.type_info(Config).fields:
        kind = _unless_absent(field.type)
        blocks.append(f"## `[{field.encode_name}]`")
        if isinstance(kind, types.StructType):
            blocks += [Source(kind.cls).docstring(), _sentence(source.comment(statements[field.name])), keys(kind.cls)]
        else:
            blocks += [_sentence(source.comment(statements[field.name])), _sentence(_allowed(kind))]
    return page("Config keys", blocks)


def keys(section: type) -> str:
    """The table of one section's keys."""
    source = Source(section)
    statements = dict(source.fields())
    rows = [
        (
            f"`{field.encode_name}`",
            "required" if field.required else _toml(getattr(section(), field.name)),
            _allowed(_unless_absent(field.type)),
            _sentence(source.comment(statements[field.name])),
        )
        for field in types.type_info(section).fields
    ]
    return table(("Key", "Default", "Allowed", "Meaning"), rows)


def _sentence(comment: str) -> str:
    """With a capital and a full stop. A first word that is a key's name, such as c20_nm, keeps its spelling."""
    text = re.sub(r"^[a-z]+(?![\w.]\w|\w)", lambda word: word[0].capitalize(), prose(comment))
    return text + "." * (bool(text) and not text.endswith("."))


def _toml(value: object) -> str:
    if value is None:
        return "absent"
    text = " ".join(tomli_w.dumps({"key": msgspec.to_builtins(value)}).removeprefix("key = ").split())
    return f"`{text}`"


def _unless_absent(kind: types.Type) -> types.Type:
    if isinstance(kind, types.UnionType):
        (kind,) = [each for each in kind.types if not isinstance(each, types.NoneType)]
    return kind


def _allowed(kind: types.Type) -> str:
    match kind:
        case types.IntType() | types.FloatType():
            noun = "whole number" if isinstance(kind, types.IntType) else "number"
            if kind.ge is not None and kind.le is not None:
                return f"{noun} from {kind.ge:g} to {kind.le:g}"
            bounds = {"≥": kind.ge, ">": kind.gt, "≤": kind.le, "&lt;": kind.lt}
            return " ".join([noun, *(f"{sign} {bound:g}" for sign, bound in bounds.items() if bound is not None)])
        case types.BoolType():
            return "`true` or `false`"
        case types.StrType():
            return "text"
        case types.LiteralType():
            return " or ".join(map(_toml, kind.values))
        case types.EnumType():
            return " or ".join(map(_toml, kind.cls))
        case types.TupleType():
            return f"list of {len(kind.item_types)}"
        case types.CollectionType():
            return f"list of {_allowed(kind.item_type)}"
        case types.DictType():
            return f"each key takes a {_allowed(kind.value_type)}"
    raise NotImplementedError(f"{Path(__file__).name} has no words for a config key of the type {kind}")


# Python


def python_page() -> str:
    blocks = ["These are the public names. Other modules may change between releases."]
    for module in map(import_module, PUBLIC_MODULES):
        blocks += [f"## {module.__name__}", prose(module.__doc__)]
        for name in module.__all__:
            blocks += [f"### {module.__name__}.{name}", *definition(getattr(module, name))]
    blocks.append("## What the functions return")
    for returned in RETURNED_CLASSES:
        blocks += [f"### {returned.__name__}", *definition(returned)]
    return page("Python functions and classes", blocks)


def definition(thing: Any) -> list[str]:
    """A function's signature, or a class's fields and methods, with their docstrings."""
    source = Source(thing)
    if not isinstance(source.node, ast.ClassDef):
        return [code(_signature(source.node), "python"), source.docstring()]
    bases = ", ".join(map(ast.unparse, source.node.bases))
    lines = [f"class {source.node.name}({bases}):" if bases else f"class {source.node.name}:"]
    for _, statement in source.fields():
        lines += _commented(ast.unparse(statement), source.comment(statement))
    methods = [
        each
        for each in source.node.body
        if isinstance(each, ast.FunctionDef | ast.AsyncFunctionDef)
        and (not each.name.startswith("_") or each.name in ("__init__", "__enter__", "__len__", "__getitem__"))
    ]
    for method in methods:
        if method.name == "__init__":
            lines[1:1] = [
                f"    {name}  # {source.comment(statement) or 'set when it is made'}"
                for statement in method.body
                if isinstance(statement, ast.Assign | ast.AnnAssign)
                for name in re.findall(r"^self\.([a-z]\w*)(?: =|:)", ast.unparse(statement))
            ]
        text, docstring = _signature(method), ast.get_docstring(method)
        text += ":\n" + textwrap.indent(f'"""{docstring}"""', "    ") if docstring else ": ..."
        lines += [*[""] * (len(lines) > 1), textwrap.indent(text, "    ")]
    return [source.docstring(), code("\n".join(lines) + " ..." * (len(lines) == 1), "python")]


def _commented(field: str, comment: str) -> list[str]:
    """The comment goes above the field if the line would be too long."""
    if len(field + comment) > 100:
        return [*(f"    # {line}" for line in textwrap.wrap(comment, 100)), f"    {field}"]
    return [f"    {field}  # {comment}" if comment else f"    {field}"]


def _signature(function: Any) -> str:
    """On one line if it is short, and otherwise with a line for each argument."""
    given = function.args
    positional = [*given.posonlyargs, *given.args]
    defaults = [None] * (len(positional) - len(given.defaults)) + given.defaults
    arguments = [*map(_argument, positional, defaults)]
    if given.posonlyargs:
        arguments.insert(len(given.posonlyargs), "/")
    if given.vararg or given.kwonlyargs:
        arguments.append("*" + (ast.unparse(given.vararg) if given.vararg else ""))
    arguments += map(_argument, given.kwonlyargs, given.kw_defaults)
    if given.kwarg:
        arguments.append("**" + ast.unparse(given.kwarg))
    inside = ", ".join(arguments)
    if len(inside) > 70:
        inside = "\n" + "".join(f"    {each},\n" for each in arguments)
    decorators = "".join(f"@{ast.unparse(each)}\n" for each in function.decorator_list)
    keyword = "async def" if isinstance(function, ast.AsyncFunctionDef) else "def"
    return f"{decorators}{keyword} {function.name}({inside}) -> {ast.unparse(function.returns)}"


def _argument(argument: ast.arg, default: ast.expr | None) -> str:
    return ast.unparse(argument) + (f" = {ast.unparse(default)}" if default else "")


PAGES = {"commands.md": commands_page, "config.md": config_page, "python.md": python_page}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true", help="write nothing, and fail if a page is out of date")
    check = parser.parse_args().check
    for name, write in PAGES.items():
        path, text = FOLDER / name, write()
        if path.exists() and path.read_text(encoding="utf-8") == text:
            continue
        if check:
            sys.exit(f"docs/reference/{name} is out of date; run `{COMMAND}`")
        path.write_text(text, encoding="utf-8", newline="\n")
        print(f"Wrote docs/reference/{name}")


if __name__ == "__main__":
    main()
