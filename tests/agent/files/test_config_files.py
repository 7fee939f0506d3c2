import msgspec
import pytest
import tomli_w
from hypothesis import given, settings
from hypothesis import strategies as st

from agent.config import Config, Model, Noise, Pattern, ProcessNoise, Target, Tolerance, load_config, to_toml
from protocols import BadInput

seeded = settings(derandomize=True, deadline=None, max_examples=150, database=None)
sizes = st.floats(1e-9, 1e9)
configs = st.builds(
    Config,
    model=st.builds(Model, order=st.integers(2, 6)),
    pattern=st.builds(Pattern, frames=st.integers(1, 1000), max_tilt_mrad=st.floats(1, 100)),
    noise=st.builds(Noise, shift_nm=sizes, covariance_nm2=st.sampled_from([None, ((2.0, -1.0), (-1.0, 3.0))])),
    process_noise=st.none() | st.builds(ProcessNoise, c20_nm=sizes),
    weights=st.none() | st.dictionaries(st.sampled_from(["c20", "c22", "drift"]), sizes, min_size=1),
    target=st.builds(Target, defocus_nm=st.floats(-1e5, 1e5)),
    tolerance=st.builds(Tolerance, coma_nm=sizes),
)
anything = st.recursive(
    st.booleans() | st.integers() | st.floats() | st.text(max_size=5) | st.dates() | st.just(10**400),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text("ab`. ", max_size=3), inner, max_size=2),
    max_leaves=4,
)
FULL = Config(process_noise=ProcessNoise(), weights={"c20": 1.0}, noise=Noise(covariance_nm2=((1.0, 0.0), (0.0, 1.0))))
TABLES = {name: table for name, table in msgspec.to_builtins(FULL).items() if isinstance(table, dict)}
KEYS = [(section, key) for section, table in TABLES.items() for key in [*table, "misspelt"]]


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("config") / "lab.toml"

    def load(text, encoding="utf-8"):
        path.write_bytes(text.encode(encoding))
        return load_config(path)

    return load


@seeded
@given(configs)
def test_a_config_reads_back_as_it_was_written(load, config):
    assert load(to_toml(config)) == config


@pytest.mark.slow
@settings(seeded, max_examples=400)
@given(st.sampled_from(KEYS), anything)
def test_any_value_gives_a_config_or_an_error_that_names_the_key(load, where, value):
    section, key = where
    try:
        config = load(tomli_w.dumps({section: {key: value}}))
    except BadInput as error:
        assert "lab.toml" in str(error)
        assert key in str(error)
    else:
        assert msgspec.json.decode(msgspec.json.encode(config))[section][key] == pytest.approx(value)


@seeded
@given(st.integers(0, 900), st.integers(0, 9), st.text(max_size=4))
def test_mangled_text_gives_a_config_or_an_error_that_names_the_file(load, start, removed, added):
    text = to_toml(FULL)
    try:
        assert isinstance(load(text[:start] + added + text[start + removed :]), Config)
    except BadInput as error:
        assert "lab.toml" in str(error)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_config_saved_by_notepad_opens(load, encoding):
    assert load("# Zoë, 0.3 µm\r\n[target]\r\ndefocus_nm = -300\r\n", encoding).target.defocus_nm == -300


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[target]\ndefocus_um = 1", "unknown key target.defocus_um; did you mean defocus_nm"),
        ("defocus_nm = 1", r"unknown key defocus_nm; it belongs under \[target\] or \[tolerance\]"),
        ("[target]\ndefocus_nm = -0,5", "line 2.*decimal point"),
        ("[target]\ndefocus_nm = nan", "target.defocus_nm: expected a finite number"),
        ('[target]\ndefocus_nm = "-300"', "target.defocus_nm: .*without quotes"),
        ("```toml\n[target]\n```", "line 1.*delete this line"),
        ("[weights]\nc20 = 1\nc22 = -1", "weights.c22: "),
        ("[target]\ndefocus_nm = " + "9" * 5000, "not valid TOML"),
    ],
    ids=lambda text: text[:30],
)
def test_a_mistake_is_named_with_its_remedy(load, text, message):
    with pytest.raises(BadInput, match=message):
        load(text)
