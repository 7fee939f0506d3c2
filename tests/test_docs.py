import re
from importlib.metadata import entry_points
from pathlib import Path

import msgspec
import pytest
import typer
from typer.testing import CliRunner

from agent.cli import app
from agent.config import Config, ProcessNoise, load_config
from agent.estimation.estimate import Cause
from agent.microscope.calibration_file import load_calibrations
from protocols.settings import NonNegative, Section
from protocols.stage_control import StageControl
from scripts import write_reference
from sim.__main__ import app as sim_app
from tests.conftest import QUICK

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
SOURCE_SUFFIXES = (".py", ".toml", ".service")
COMMANDS = typer.main.get_command(app).commands | {"sim": typer.main.get_command(sim_app)}


def text(page):
    return (ROOT / page).read_text(encoding="utf-8")


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def anchors(page):
    return {
        re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in re.findall(r"(?m)^#+ (.*)", text(page))
    }


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_every_link_leads_somewhere(page):
    for target, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", text(page)):
        other = page.parent / target if target else page
        assert other.exists(), target
        assert not anchor or anchor in anchors(other), f"{target}#{anchor}"


def test_the_readme_lists_every_page():
    assert [name for name in map(name_of, PAGES[1:]) if f"({name})" not in text("README.md")] == []


def test_ci_runs_the_readmes_test_line():
    (line,) = [line for line in text("README.md").splitlines() if "bin/pytest" in line]
    assert line in text(".ci/run").splitlines()


def test_every_page_that_the_code_names_exists():
    folders = ("agent", "protocols", "sim", "tracker", "scripts", "examples")
    files = [path for folder in folders for path in (ROOT / folder).rglob("*.*") if path.suffix in SOURCE_SUFFIXES]
    named = {page for path in files for page in re.findall(r"\bdocs/[\w/-]+\.md", text(path))}
    assert named
    assert [page for page in named if not (ROOT / page).exists()] == []


def test_every_path_in_the_map_of_the_code_exists():
    named = re.findall(r"`(\w+/[a-z_/.]*)`", text("docs/explanation/architecture.md"))
    assert named
    assert [path for path in named if not (ROOT / path).exists()] == []


def test_every_config_key_that_a_page_names_exists():
    sections = {field.name: field.default for field in msgspec.structs.fields(Config)}
    sections["process_noise"] = ProcessNoise()
    named = re.findall(rf"`({'|'.join(sections)})\.(\w+)`", "\n".join(map(text, PAGES)))
    assert named
    assert [each for each in named if not hasattr(sections[each[0]], each[1]) and each[1] not in ("py", "toml")] == []


@pytest.mark.slow
def test_the_tutorials_stops_keep_the_tolerances_that_it_names(start_microscope, capsys, tmp_path, monkeypatch):
    simulator = start_microscope("", "--lab", "cryo-300kv", "--unpaced", "--truth-file", str(tmp_path / "truth.json"))
    monkeypatch.chdir(tmp_path)
    script = re.search(r"(?s)```python\n(.*?)```", text("docs/tutorial/first-run.md"))[1]
    addresses = iter([simulator.address, StageControl.announced_in(simulator.log()).address])
    script = re.sub(r"tcp://[\d.:]+", lambda _: next(addresses), script).replace("range(10)", "range(2)")
    exec(script.replace("random.uniform", "random.Random(0).uniform"), {})
    lines = capsys.readouterr().out.splitlines()
    assert [line.split()[0] for line in lines[::2]] == ["converged"] * 2
    for line in lines[1::2]:
        assert all(int(nm) < most for nm, most in zip(re.findall(r"\d+", line), (100, 20, 770), strict=True))


def test_every_config_key_has_a_meaning():
    rows = [line for line in write_reference.config_page().splitlines() if line.startswith("| `")]
    assert rows
    assert [row for row in rows if not row.endswith(". |")] == []


def test_every_cause_of_failure_is_explained():
    assert [cause for cause in Cause if f"`{cause}`" not in text("docs/reference/results.md")] == []


def test_the_documented_config_and_calibration_open(tmp_path):
    def saved(page):
        (tmp_path / "example.toml").write_text(re.search(r"(?s)```toml\n(.*?)```", text(page))[1], encoding="utf-8")
        return tmp_path / "example.toml"

    assert load_config(saved("docs/how-to/tune.md")).target.defocus_nm == -1000
    assert load_config(saved("docs/how-to/service.md")).watch.idle_s == 300
    (calibration,) = load_calibrations(saved("docs/reference/stored-files.md")).entries
    assert calibration.imperfections.pixel_size_percent.value == (1.2,)


@pytest.mark.parametrize("name", COMMANDS)
def test_a_commands_examples_use_only_options_that_it_has(name):
    command = COMMANDS[name]
    assert command.epilog.startswith(f"Example: tiltloop {name}")
    uses = re.findall(rf"tiltloop {name}\b[^`|&\n]*", "\n".join([command.epilog, *map(text, PAGES)]))
    options = {option for parameter in command.params for option in parameter.opts}
    assert set(re.findall(r" (--[\w-]+)", " ".join(uses))) <= options | {"--help"}


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_shows_its_help(name):
    shown = CliRunner().invoke(*((sim_app, ["--help"]) if name == "sim" else (app, [name, "--help"])))
    assert shown.exit_code == 0, shown.exception
    assert "Example:" in shown.output
    assert "bool" not in shown.output


@pytest.mark.parametrize("name", write_reference.PAGES)
def test_the_generated_reference_is_up_to_date(name):
    assert text(f"docs/reference/{name}") == write_reference.PAGES[name](), f"run `{write_reference.COMMAND}`"


class Stage(Section, frozen=True):
    # how far it moves
    # in one step
    step_nm: NonNegative = 2.0  # as |x|
    label: str = "#1"
    c20_nm: float | None = None  # c20_nm if < 0


def test_a_config_keys_meaning_is_the_comment_above_and_after_it():
    assert write_reference.keys(Stage).splitlines()[2:] == [
        r"| `step_nm` | `2.0` | number ≥ 0 | How far it moves in one step as \|x\|. |",
        '| `label` | `"#1"` | text |  |',
        "| `c20_nm` | absent | number | c20_nm if &lt; 0. |",
    ]


def test_the_quick_selection_names_only_tests_that_exist():
    assert [path for path in QUICK if not path.exists()] == []


def test_pytest_finds_the_documented_fixtures_wherever_tiltloop_is_installed():
    (plugin,) = entry_points(group="pytest11", name="tiltloop")
    assert {"start_microscope", "virtual_microscope"} <= set(vars(plugin.load()))
