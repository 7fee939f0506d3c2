import re
from pathlib import Path

import msgspec
import pytest
import typer

from agent.cli import app
from agent.config import Config, ProcessNoise, load_config
from agent.results import Result
from sim.__main__ import app as sim_app

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
COMMANDS = typer.main.get_command(app).commands | {"sim": typer.main.get_command(sim_app)}


def text(page):
    return (ROOT / page).read_text(encoding="utf-8")


def anchors(page):
    return {
        re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in re.findall(r"(?m)^#+ (.*)", text(page))
    }


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for target, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", text(page)):
        other = page.parent / target if target else page
        assert other.exists(), target
        assert not anchor or anchor in anchors(other), f"{target}#{anchor}"


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in text("README.md")] == []


def test_ci_runs_the_readmes_test_line():
    (line,) = [line for line in text("README.md").splitlines() if "bin/pytest" in line]
    assert line in text(".ci/run").splitlines()


def test_the_documented_defaults_are_the_defaults(tmp_path):
    listed = re.findall(r"(?s)```toml\n(.*?)```", text("docs/config.md"))[-1]
    (tmp_path / "config.toml").write_text(listed, encoding="utf-8")
    defaults = Config(process_noise=ProcessNoise())
    assert load_config(tmp_path / "config.toml") == defaults
    assert all(key in listed for table in msgspec.to_builtins(defaults).values() for key in table or ())


def test_every_command_and_result_field_is_in_the_reference():
    assert [
        name for name in (*COMMANDS, *Result.__struct_fields__) if f"`{name}`" not in text("docs/commands.md")
    ] == []


@pytest.mark.parametrize("name", COMMANDS)
def test_a_commands_examples_use_only_options_that_it_has(name):
    command = COMMANDS[name]
    assert command.epilog.startswith(f"Example: tiltloop {name}")
    uses = re.findall(rf"tiltloop {name}\b[^`|&\n]*", "\n".join([command.epilog, *map(text, PAGES)]))
    options = {option for parameter in command.params for option in parameter.opts}
    assert set(re.findall(r" (--[\w-]+)", " ".join(uses))) <= options | {"--help"}
