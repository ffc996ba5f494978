import json
import shlex

import numpy as np
import pytest

TIME = np.arange(300.0)


def write(path, **columns):
    np.savetxt(path, np.array(list(columns.values())).T, delimiter=",", header=",".join(columns), comments="")
    return path


@pytest.fixture
def step_test(tmp_path):
    pv = 70 + 20 * np.expm1(-np.maximum(TIME - 24.5, 0) / 30)
    return write(tmp_path / "step.csv", time=TIME, valve=np.where(TIME < 20, 40, 50), pv=pv)


def test_identify_prints_the_tune_command_which_gives_what_the_file_gives(cli, step_test, tmp_path):
    identified = cli(
        "identify", step_test, "--input", "valve", "--output", "3", "--plot", tmp_path / "fit.png"
    )
    command = identified.stdout.splitlines()[-1].strip()
    assert command == "loopwright tune --gain=-2 --tau 30 --delay 4.5 --scan 1"
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
    tuned = cli(*shlex.split(command)[1:], "--pv-span", "200", "--plot", tmp_path / "tuning.svg")
    assert "kp: 1.5, ti: 30 s, action: direct" in tuned.stdout
    assert "band      33.33 %, 2 repeats/min" in tuned.stdout
    assert "<svg" in (tmp_path / "tuning.svg").read_text(encoding="utf-8")
    direct = json.loads(cli("tune", step_test, "--input", "valve", "--output", "pv", "--json").stdout)
    assert (direct["kp"], direct["ti"], direct["action"]) == (pytest.approx(1.5), pytest.approx(30), "direct")
    assert list(direct["rules"]) == ["simc", "lambda", "amigo", "optimised"]


def test_identify_json_stands_alone_and_notes_go_beside_it(cli, step_test):
    step_test.write_text(step_test.read_text() + "300,50,Bad\n")
    done = cli("identify", step_test, "--input", "valve", "--output", "pv", "--model", "fopdt", "--json")
    result = json.loads(done.stdout)
    assert [result[key] for key in ("gain", "tau", "delay", "fit")] == pytest.approx(
        [-2, 30, 4.5, 100], rel=1e-4
    )
    assert done.stderr == "note: pv: left out 1 row (first at line 302: 'Bad') with no number\n"


def test_a_poor_fit_is_called_poor_and_is_not_tuned(cli, tmp_path):
    path = write(tmp_path / "noise.csv", time=TIME, u=TIME > 50, y=np.random.default_rng(0).normal(size=300))
    identified = cli("identify", path, "--input", "u", "--output", "y")
    assert identified.stdout.startswith("warning: the fit is poor")
    assert "loopwright tune" not in identified.stdout
    tuned = cli("tune", path, "--input", "u", "--output", "y")
    assert (tuned.returncode, "fits poorly" in tuned.stderr) == (2, True)


def test_assess(cli, tmp_path):
    phase = TIME / 40 % 1
    path = write(tmp_path / "loop.csv", **{"$pv_{": np.sign(phase - 0.49), "op": 50 + np.abs(phase - 0.5)})
    command = "assess", path, "--pv", "1", "--out", "op", "--dt", "0.5 min"
    result = json.loads(cli(*command, "--json").stdout)
    assert (result["oscillating"], result["period"], result["stiction"]) == (
        True,
        pytest.approx(1200, rel=0.02),
        True,
    )
    text = cli(*command, "--plot", tmp_path / "loop.png").stdout
    assert "yes: the cycle is a triangle" in text
    assert "cannot tell: give the loop's dead time with --delay" in text
    assert (tmp_path / "loop.png").read_bytes().startswith(b"\x89PNG")


def test_what_simulate_records_is_identified_and_tuned_as_the_station_is(cli, tmp_path):
    path = tmp_path / "run.csv"
    assert (
        cli("simulate", "tank", "--scenario", "setpoint-step", "--duration", "3min", "--csv", path).returncode
        == 0
    )
    columns = "--input", "TV-101", "--output", "TT-101", "--input-before", "0"
    found = json.loads(cli("identify", path, *columns, "--json").stdout)
    assert [found[key] for key in ("gain", "tau", "delay")] == pytest.approx([2, 30, 5], rel=1e-3)
    loop = json.loads(
        cli("assess", path, "--pv", "TT-101", "--out", "TV-101", "--mode", "mode", "--json").stdout
    )
    assert (loop["oscillating"], loop["in_manual"]) == (False, 0)
    tuned = cli("tune", "tank", "--set", "tank.gain=4")
    assert "kp: 0.7426, ti: 30 s, action: reverse" in tuned.stdout  # 30 / (4 * 2 * 5.05)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("identify absent.csv --input 1 --output 2", "absent.csv: cannot read it"),
        ("identify {} --input 2 --output 9", "give a number from 1 to 3"),
        ("identify {} --input 2 --output 3 --dt 0", "--dt must be above zero"),
        ("identify {} --input 2 --output 3 --dt 1 --time 1", "--time or --dt, not both"),
        ("identify {} --input 2 --output 3 --start 1h", "the record lasts 299 s"),
        ("identify {} --input 2 --output 3 --period 5", "only to --model arx"),
        ("identify {} --input 2 --output 3 --model fopdt --plot {}/x.png", "cannot write it"),
        ("assess {} --pv 3 --out 2 --limits 5", "two numbers"),
        ("tune", "give a model"),
        ("tune {}", "FILE --input COL --output COL"),
        ("tune tank --dt 1", "--dt does not go with a station"),
        ("tune tank --loop TIC-102", "did you mean 'TIC-101'"),
        ("tune tank --bump 200", "within 0 to 100"),
        ("assess {0} --pv 3 --out 2 --plot {0}", "must end in .png"),
        ("tune --gain 2 --plant 1/s", "--plant does not go with --gain"),
        ("tune --gain 2 --tau 1,5", "decimal comma"),
        ("tune --gain 0 --delay 1", "gain is zero"),
        ("tune --gain 1 --delay 1 --ms 0.5", "--ms must be from"),
    ],
)
def test_bad_input_is_explained(cli, step_test, arguments, message):
    done = cli(*(word.format(step_test) for word in arguments.split()))
    assert done.returncode == 2
    assert message in done.stderr


def test_swapped_columns_give_parameters_that_are_not_determined(cli, step_test):
    right, swapped = (
        cli("identify", step_test, "--input", moved, "--output", answer, "--model", "fopdt").stdout
        for moved, answer in (("valve", "pv"), ("pv", "valve"))
    )
    assert "not determined" in swapped and "not determined" not in right
