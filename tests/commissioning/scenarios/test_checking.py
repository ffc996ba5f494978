"""Mistakes in scenarios are found before anything runs, each with its line."""

import pytest

from loopwright import StationError
from loopwright.commissioning.scenarios import check

EVENTS = {
    "{at: 1, set: {TIC-101.spp: 60}}": "did you mean 'TIC-101.sp'?",
    "{at: 1, set: {TT-101: 5}}": "TT-101: is read-only",
    "{at: 1, set: {TIC-101.pv: 5}}": "is wired to TT-101",
    "{at: 1, set: {tank.delay: 5}}": "set only by the station file",
    "{at: 1, set: {TIC-101.sp: 600}}": "must be from 0 to 200",
    "{at: 1, set: {TIC-101.sp: 1,5}}": "decimal comma",
    "{at: 1, set: {TIC-101.sp: [1]}}": "needs a number",
    "{at: 1, set: {TIC-101.mode: atuo}}": "did you mean 'auto'?",
    "{at: 1, set: {TIC-101.ti: -1}}": "must be above 0 s",
    "{at: 1, ramp: {TIC-101.sp: 55}}": "needs `over`",
    "{at: 1, ramp: {TIC-101.mode: manual}, over: 5}": "a ramp goes from one number to another",
    "{at: 1, force: {TV-101: 300}}": "must be from 0 to 100",
    "{at: 1, force: {TIC-101.sp: 30}}": "write it instead",
    "{at: 1, fail: TT-102}": "did you mean 'TT-101'?",
    "{at: 1, fail: TT-101, fault: drift}": "needs an `amount`",
    "{at: 1, fail: TT-101, amount: 2}": "goes with the faults",
    "{at: 1, set: {TIC-101.sp: 60}, for: 5}": "goes with `force` or `fail`",
    "{at: 1, recover: tank.y}": "no earlier event forces or fails it",
    "{at: 2 min, fail: TT-101}": "the scenario ends before it",
    "{at: 1}": "nothing happens",
    "{set: {TIC-101.sp: 60}}": "'at' is missing",
}
EXPECTATIONS = {
    "{tag: TT-11, below: 3}": "did you mean 'TT-101'?",
    "{tag: TT-101}": "checks nothing",
    "{tag: TT-101, betwen: [1, 2]}": "did you mean 'between'?",
    "{tag: TT-101, between: [2, 1]}": "must not be above the high end",
    "{tag: TT-101, after: 61, below: 4}": "must lie within the scenario",
    "{tag: TT-101, after: 60.01, below: 4}": "must lie within the scenario",
    "{tag: TT-101, before: 2 min, below: 4}": "must lie within the scenario",
    "{tag: TT-101, after: 9, before: 5, below: 4}": "checks nothing",
    "{tag: TT-101, after: 5.01, before: 5.09, below: 4}": "no scan falls in its window",
    "{tag: TT-101, at: 5, integrated_error: 4}": "checks nothing",
    "{tag: TT-101, overshoot: {target: TT-101, below: 4}}": "its own target",
    "{tag: TV-101, overshoot: 1}": "needs a `target`",
    "{tag: TIC-101.mode, equals: autoo}": "did you mean 'auto'?",
    "{tag: TIC-101.track, between: [0, 1]}": "checks nothing",
    "{tag: TIC-101.track, final: [0, 1]}": "checks nothing",
}


def test_every_mistake_is_reported_at_once_with_its_line(tmp_path, cli):
    lines = {
        "extends: tank": None,
        "blocks: {X: {type: pid, pv: TT-101, kpp: 2}}": "did you mean 'kp'?",
        "scenarios:": None,
        "  other: {duration: soon, expect: [{tag: nothing, below: 1}]}": "unknown tag 'nothing'",
        "  s:": None,
        "    duration: 1 min": None,
        "    set: {tank.taux: 20}": "did you mean 'tau'?",
        "    events:": None,
        "      - {at: 1, set: {X.sp: 4}}": None,
        **{f"      - {event}": cause for event, cause in EVENTS.items()},
        "    expect:": None,
        **{f"      - {expectation}": cause for expectation, cause in EXPECTATIONS.items()},
    }
    path = tmp_path / "wrong.yaml"
    path.write_text("\n".join(lines))
    for command in ("check", "test", "simulate"):
        result = cli(command, path)
        assert (result.returncode, result.stdout) == (2, "")
        for number, (line, cause) in enumerate(lines.items(), 1):
            said = " ".join(p for p in result.stderr.splitlines() if p.startswith(f"{path}:{number}: "))
            assert cause in said if cause else not said, line


def scenario(*events, **station):
    return {"extends": "tank", "scenarios": {"s": {"duration": 60, "events": list(events)}}} | station


def test_limits_that_earlier_events_move_are_followed():
    late = {"at": 9, "set": {"TIC-101.mode": "manual", "TIC-101.manual_out": 80}}
    check(scenario(late))
    with pytest.raises(StationError, match="manual_out: must be from 0 to 50"):
        check(scenario(late, {"at": 1, "ramp": {"TIC-101.out_max": 50}, "over": 2}))


def test_a_limit_that_is_wired_is_left_to_the_run():
    wired = {"TIC-101": {"out_max": "top.y"}}
    event = {"at": 9, "set": {"TIC-101.mode": "manual", "TIC-101.manual_out": 120}}
    program = check(scenario(event, blocks=wired, plant={"top": {"type": "fopdt", "tau": 1, "initial": 150}}))
    assert program.catalog["TIC-101.out_max"].wire


def test_what_only_the_mode_refuses_stops_the_run_with_the_line(tmp_path, cli):
    path = tmp_path / "mode.yaml"
    path.write_text(
        "extends: tank\nscenarios:\n  setpoint-step:\n    events: [{at: 5, set: {TIC-101.manual_out: 9}}]"
    )
    assert cli("check", path).returncode == 0
    result = cli("test", path)
    assert result.returncode == 2
    assert result.stderr == f"{path}:4: the event at 5 s: TIC-101.manual_out: the loop is not in manual\n"


@pytest.mark.parametrize(
    "section", ["[1]", "text", "{s: 5}", "{s: [1]}", "{s: }", "{s: {duration: 1, events: 5, expect: {a: 1}}}"]
)
def test_a_scenario_of_the_wrong_shape_is_an_error(tmp_path, cli, section):
    path = tmp_path / "shape.yaml"
    path.write_text(f"extends: tank\nscenarios: {section}")
    result = cli("check", path)
    assert result.returncode == 2
    assert result.stderr.startswith(f"{path}:2: scenarios")


@pytest.mark.parametrize(
    ("picture", "message"),
    [
        ("missing.svg", "missing.svg: cannot read it"),
        ("{file: p.svg, values: {TT-11: [1, 2]}}", "did you mean 'TT-101'?"),
    ],
)
def test_check_finds_what_is_wrong_with_the_picture_too(tmp_path, cli, picture, message):
    (tmp_path / "p.svg").write_text("<svg/>")
    path = tmp_path / "s.yaml"
    path.write_text(f"extends: tank\nblocks: {{TIC-101: {{kpp: 2}}}}\nweb: {{picture: {picture}}}\n")
    result = cli("check", path)
    first, second = result.stderr.splitlines()
    assert (result.returncode, "did you mean 'kp'?" in first) == (2, True)
    assert second.startswith(f"{path}:3: picture: ")
    assert message in second
