"""A bypassed interlock condition never goes unseen."""

import json

import loopwright
from tests.running import Running

STATION = """\
extends: tank
blocks:
  TRIP:
    type: interlock
    conditions:
      hot: {u: TT-101, above: 10, bypass: true}
      cold: {u: TT-101, below: 5}
scenarios:
  setpoint-step:
  brief:
    duration: 2 s
    events:
      - {at: 0.5, set: {TRIP.cold.bypass: true}, force: {TV-101: 30}, for: 0.2}
      - {at: 1, set: {TRIP.cold.bypass: false}}
    expect: [{tag: TT-101, below: 100}]
"""
RAN_WITH = ["TRIP.hot bypassed", "TRIP.cold bypassed", "TV-101 forced to 30"]


def write(folder, text=STATION):
    (folder / "s.yaml").write_text(text, encoding="utf-8")
    return folder / "s.yaml"


def test_each_condition_has_an_alarm_while_it_is_bypassed(tmp_path):
    station = loopwright.load(write(tmp_path), set={"TRIP.hot_bypassed.priority": "high"})
    station.step()
    assert (station["TRIP.hot_bypassed"], station["TRIP.cold_bypassed"]) == (True, False)
    assert station["TRIP.hot_bypassed.priority"].name == "HIGH"
    station.write({"TRIP.hot.bypass": False, "TRIP.cold.bypass": True})
    station.step()
    assert station["TRIP.tripped"]
    assert (station["TRIP.hot_bypassed"], station["TRIP.cold_bypassed"]) == (False, True)


def test_every_report_says_what_a_scenario_ran_with(cli, tmp_path):
    page, junit = tmp_path / "r.html", tmp_path / "j.xml"
    printed = cli("test", write(tmp_path), "--report", page, "--junit", junit).stdout
    for text in (printed, page.read_text("utf-8"), junit.read_text("utf-8")):
        assert f"an with {'; '.join(RAN_WITH)}" in text


def test_a_live_test_says_what_it_found_in_place(cli, tmp_path):
    path = write(tmp_path, STATION.replace("at: 1,", "at: 1.5,").replace("2 s", "3 s"))
    with Running(path, tmp_path / "state") as run:
        cli("force", path, "--state", run.state, "TT-101=20", "--fail", "tank.y=stuck")
        result = json.loads(cli("test", path, "--live", "--state", run.state, "--json").stdout)
    assert {*result["scenarios"][0]["ran_with"]} == {
        *RAN_WITH,
        "TT-101 forced to 20",
        "tank.y failed (stuck)",
    }


def test_a_pin_in_two_spellings_is_a_repeated_key(cli, tmp_path):
    path = write(tmp_path, STATION.replace("scenarios:", "    hot.bypass: false\nscenarios:"))
    result = cli("check", path)
    assert (result.returncode, result.stderr) == (
        2,
        f"{path}:8: TRIP: repeated key 'hot.bypass', also at {path}:6\n",
    )
