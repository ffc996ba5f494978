"""Station files as people save them, and as people get them wrong."""

import codecs
import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import loopwright
from loopwright.config.description import describe, describe_text
from loopwright.config.files import locate
from loopwright.quantities import format_duration, parse_duration

GOOD = """\
name: heater
scan: 100 ms
inputs:
  NO: {unit: °C, range: [0, 200], sim: ON.y}
plant:
  ON: {type: fopdt, gain: 2, tau: 30s, delay: 1e-1, u: C.out}
blocks:
  C:
    type: pid
    pv: NO
    sp: 50
    kp: 1.5
    ti: 0.5 min
    mode: Auto
"""


def problems(tmp_path, cli, text):
    path = tmp_path / "bad.yaml"
    path.write_text(text, encoding="utf-8")
    result = cli("check", path)
    assert result.returncode == 2
    return result.stderr.replace(str(path), "bad.yaml").splitlines()


@pytest.mark.parametrize(
    "data",
    [
        codecs.BOM_UTF8 + GOOD.encode(),
        GOOD.encode("utf-16"),
        GOOD.encode("utf-16-be"),
        GOOD.replace("\n", "\r\n").encode("cp1252"),
        GOOD.replace("\n", "\r").encode(),
        GOOD.replace("100 ms", "100\u00a0ms").replace("1.5", '"1.5"').encode(),
        f"---\n{GOOD}...\n".encode(),
        f"description:\n{GOOD}    description:\n".encode(),
    ],
)
def test_files_as_people_save_them(tmp_path, data):
    (tmp_path / "s.yaml").write_bytes(data)
    rig = loopwright.load(tmp_path / "s.yaml")
    assert (rig.scan, rig["C.kp"], rig["C.ti"], rig["ON.delay"]) == (0.1, 1.5, 30, 0.1)
    assert rig.catalog.unit(rig.catalog["C.sp"]) == "°C"
    assert rig.catalog.source(rig.catalog["C.pv"]).name == "NO"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("kp: 1.5", "Kpp: 1.5", "bad.yaml:12: C: unknown key 'Kpp'; did you mean 'kp'?"),
        ("kp: 1.5", "kp: 1,5", "bad.yaml:12: C: kp: '1,5' has a decimal comma; write '1.5'"),
        ("gain: 2,", "gain: 2,5,", "bad.yaml:6: ON: gain: '2,5' has a decimal comma; write '2.5'"),
        ("[0, 200]", "[0, 200,5]", "bad.yaml:4: NO: range: '200,5' has a decimal comma"),
        ("sp: 50", "kp: 50", "bad.yaml:12: repeated key 'kp', first at bad.yaml:11"),
        ("sp: 50", "sp: [1, 2]", "bad.yaml:11: C: sp: must be a single value"),
        ("sp: 50", "sp: .nan", "bad.yaml:11: C: sp: '.nan' is not a number"),
        ("u: C.out", "u: C.otu", "bad.yaml:6: ON: u: unknown tag 'C.otu'; did you mean 'C.out'?"),
        ("u: C.out", "u: C", "bad.yaml:6: ON: u: 'C' is a block, not a tag"),
        ("type: pid", "type: pdi", "bad.yaml:9: C: unknown block type 'pdi'; did you mean 'pid'?"),
        (
            "mode: Auto",
            "mode: atuo",
            "bad.yaml:14: C: mode: 'atuo' is not a choice here; did you mean 'auto'?",
        ),
        ("mode: Auto", "out_min: 100", "bad.yaml:14: C: out_min: 100 must be below out_max, 100"),
        ("mode: Auto", "every: 0.25", "bad.yaml:14: C: every: 250 ms is no multiple of the 100 ms scan"),
        ("ti: 0.5 min", "ti: 0", "bad.yaml:13: C: ti: must be above 0 s, not 0; write 'off'"),
        ("ti: 0.5 min", "ti: 5 m", "bad.yaml:13: C: ti: '5 m' is not a duration"),
        ("[0, 200]", "[200, 0]", "bad.yaml:4: NO: range: the low end, 200, must be below"),
        ("100 ms", "0", "bad.yaml:2: scan: must be at least"),
        ("100 ms", "-1 s", "bad.yaml:2: scan: must be at least"),
        ("delay: 1e-1", "delay: 400 d", "bad.yaml:6: ON: delay: is more than the limit"),
        ("    pv: NO\n", "", "bad.yaml:8: C: 'pv' is missing"),
        ("    sp", "\tsp", "bad.yaml:11: a tab is used for indentation"),
        (
            "°C",
            "%",
            "bad.yaml:4: this is not valid YAML: found character that cannot start any token; "
            'put text such as "%" in quotes',
        ),
    ],
)
def test_one_mistake_gives_one_message(tmp_path, cli, old, new, message):
    (found,) = problems(tmp_path, cli, GOOD.replace(old, new))
    assert found.startswith(message)


def test_every_problem_comes_at_once_in_order(tmp_path, cli):
    text = (
        GOOD.replace("tau:", "tua:").replace("sim: ON.y", "sim: ON.z").replace("1.5", "-1")
        + "scenarois: {}\n"
    )
    assert [line.split(":")[1] for line in problems(tmp_path, cli, text)] == ["4", "6", "12", "15"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a: " + "[" * 100 + "]" * 100, "limit of 30 levels"),
        ("a: " + "[" * 100_000, "nest"),
        (
            "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(60)),
            "limit of 2,000,000 values",
        ),
        ("#" * 17_000_000, "limit of 16 MiB"),
        (f"```yaml\n{GOOD}```\n", "Markdown fence"),
        ("a: &a [*a]", "names no anchor"),
        ("a: \x00", "not a text file"),
        ("", "'name' is missing"),
        ("[1, 2]", "must be a mapping"),
    ],
    ids=lambda value: value[:20],
)
def test_what_is_past_a_limit_or_no_station_is_refused(tmp_path, cli, text, message):
    assert message in "\n".join(problems(tmp_path, cli, text))


def test_a_station_extends_another(tmp_path):
    (tmp_path / "base.yaml").write_text(GOOD, encoding="utf-8")
    (tmp_path / "variant.yaml").write_text("extends: base.yaml\nname: variant\nblocks:\n  C: {kp: 3, ti: }\n")
    rig = loopwright.load(tmp_path / "variant.yaml")
    assert (rig.name, rig["C.kp"], rig["C.sp"], rig["C.ti"]) == ("variant", 3, 50, float("inf"))
    (tmp_path / "base.yaml").write_text("extends: variant.yaml\n")
    with pytest.raises(loopwright.StationError, match="leads back"):
        describe(tmp_path / "variant.yaml")


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("90", 90),
        ("1e-3", 0.001),
        ("100ms", 0.1),
        ("1 min 30 s", 90),
        ("1.5 H", 5400),
        ("2 d", 172800),
        ("5 µs", 5e-6),
    ],
)
def test_durations(text, seconds):
    assert parse_duration(text) == seconds == parse_duration(format_duration(seconds))


@given(st.text("0123456789.,eE+- msinhd\u00b5\u0663\n", max_size=12))
def test_any_text_is_a_finite_duration_or_a_clear_error(text):
    with contextlib.suppress(loopwright.InputError):
        assert abs(parse_duration(text)) < float("inf")


PIECES = [
    *"{}[]:,-#&*!|>'\"%\n\t ",
    "\n  ",
    "1e999",
    "-1",
    "0",
    "null",
    "off",
    "TT-101",
    "type: ",
    "<<: ",
    "a.b",
    "é",
]


@settings(max_examples=150)
@given(
    st.sampled_from(["tank", "boiler"]),
    st.lists(st.tuples(st.floats(0, 1), st.integers(0, 12), st.sampled_from(PIECES)), min_size=1, max_size=3),
)
def test_any_edit_of_an_example_loads_or_is_refused_with_its_place(example, edits):
    path = locate(example)
    text = path.read_text(encoding="utf-8").partition("scenarios:")[0]
    for where, length, piece in edits:
        at = int(where * len(text))
        text = text[:at] + piece + text[at + length :]
    try:
        describe_text(text, path).link()
    except loopwright.StationError as error:
        assert all(problem.startswith(f"{path}:") for problem in error.problems)


def test_a_type_in_another_case_does_not_replace_the_block():
    station = describe({"extends": "tank", "blocks": {"TIC-101": {"type": "PID", "pv": "TT-101", "kp": 2}}})
    assert station.entries["TIC-101"].spec.values["ti"] == 30


@pytest.mark.parametrize(
    ("words", "noted"),
    [
        ("Größe ±2 °C".encode("cp1252"), False),
        ("Котёл".encode(), False),
        ("Давление".encode("cp1251"), True),
        ("Größe".encode() + b" \xb0C", True),
    ],
)
def test_a_doubtful_guess_of_the_code_page_is_reported(tmp_path, caplog, words, noted):
    (tmp_path / "s.yaml").write_bytes(b"extends: tank\ndescription: " + words)
    assert not describe(tmp_path / "s.yaml").problems
    assert ("s.yaml:2: read as Windows-1252" in caplog.text) == noted


def test_a_windows_path_in_double_quotes_is_explained(tmp_path, cli):
    (tmp_path / "s.yaml").write_text('extends: tank\nweb: {picture: "drawings\\01.svg"}\n')
    assert "s.yaml:2: in double quotes a backslash is an escape" in cli("check", tmp_path / "s.yaml").stderr
