"""`test --live`, against stations started as a user would start them."""

import json
import subprocess
import sys

import pytest

from loopwright import InputError, Refused
from loopwright.commissioning.scenarios import run_live
from loopwright.runtime.commands import Force, Pace, Release, Write
from tests.running import Running
from tests.support import free_port, wait_for

STATION = """
extends: tank
scan: 50 ms
watchdog: 30 s
plant: {tank: {tau: 2 s, delay: 0, initial_u: 15}}
inputs: {TT-101: {alarms: {high: 90}}}
blocks: {TIC-101: {ti: 2 s}}
devices: {rack: {port: PORT, timeout: 10 s}}
scenarios:
  setpoint-step:
    duration: 60
    events: [{at: 1, set: {TIC-101.sp: 60}}]
    expect: [{tag: TT-101, final: [59.9, 60.1]}]
  spike:
    duration: 60
    events: [{at: 1, force: {TT-101: 150}, for: 50 ms}]
    expect: [{tag: TT-101, below: 100}, {tag: TT-101.high, reaches: true}]
  meddle:
    duration: 60
    set: {TIC-101.kp: 0.5, TIC-101.td: 0.1}
    events:
      - {at: 0, set: {TIC-101.mode: manual, TIC-101.manual_out: 40, TIC-101.out_min: 30}}
      - {at: 1, ramp: {TIC-101.sp: 150}, over: 1 h, force: {TV-101: 70}, fail: TT-101}
    expect: [{tag: TV-101, final: [70, 70]}]
  long:
    duration: 1 d
    events: [{at: 0, set: {TIC-101.sp: 70, TIC-101.kp: 1}, force: {TV-101: 20}}]
    expect: [{tag: TT-101, below: 100}]
  slower: {duration: 1, set: {tank.delay: 1}, expect: [{tag: TT-101, below: 100}]}
  load:
    duration: 60
    events: [{at: 1, set: {tank.initial: 10}}]
    expect: [{tag: TV-101, final: [19.9, 20.1]}, {tag: tank.y, trough: [0, 49]}]
"""
SETTINGS = [f"TIC-101.{pin}" for pin in ("mode", "sp", "kp", "td", "out_min")]


@pytest.fixture(scope="module")
def station(tmp_path_factory):
    path = tmp_path_factory.mktemp("live") / "s.yaml"
    path.write_text(STATION.replace("PORT", str(free_port())))
    return path


@pytest.fixture(scope="module")
def running(station):
    with Running(station, station.parent / "state", "--speed", 25) as run:
        yield run


def settings(client):
    return [reading.text for reading in client.read(SETTINGS)], client.status()["forces"]


AS_STARTED = (["auto", "50", "1.2", "0", "0"], {})


def test_a_setpoint_step_is_judged_reported_and_undone(cli, station, running, tmp_path):
    options = ("--scenario", "setpoint-step", "--state", running.state, "--report", tmp_path / "r.html")
    result = cli("test", station, "--live", "--json", *options)
    data = json.loads(result.stdout)
    assert (result.returncode, data["live"], data["differences"]) == (0, "simulation", [])
    assert data["scenarios"][0]["expectations"][0]["value"] == pytest.approx(60, abs=0.1)
    assert "Live, on a running station" in (tmp_path / "r.html").read_text("utf-8")
    assert settings(running.client) == AS_STARTED


def test_no_scan_goes_unjudged(station, running):
    # At this speed the spike lasts 2 ms, and snapshots are 50 ms apart.
    spike, alarm = run_live(station, ["spike"], state=running.state).verdicts
    assert (spike.passed, spike.value, alarm.passed, alarm.time) == (False, 150, True, spike.time)


def test_modes_limits_ramps_forces_and_faults_are_undone(station, running):
    assert run_live(station, ["meddle"], state=running.state).passed
    wait_for(lambda: abs(running.client.value("TT-101") - 50) < 0.1)
    assert settings(running.client) == AS_STARTED


def test_a_loop_that_was_in_manual_gets_its_output_back(station, running):
    running.client.command(Write({"TIC-101.mode": "manual", "TIC-101.manual_out": 12}))
    run_live(station, ["setpoint-step"], set={"TIC-101.mode": "auto"}, state=running.state)
    wait_for(lambda: running.client.value("TV-101") == 12)
    running.client.command(Write({"TIC-101.mode": "auto"}))
    assert settings(running.client) == AS_STARTED


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGTERM")
def test_a_stopped_test_restores_all_but_what_an_operator_changed(station, running):
    command = ["test", station, "--live", "--scenario", "long", "--state", running.state]
    with subprocess.Popen(
        [sys.executable, "-m", "loopwright", *command], stderr=subprocess.PIPE, text=True
    ) as test:
        try:
            wait_for(lambda: running.client.status()["forces"])
            with pytest.raises(Refused, match="another live test"):
                run_live(station, ["spike"], state=running.state)
            running.client.command(Write({"TIC-101.sp": 45}))
        finally:
            test.terminate()
        assert "TIC-101.sp is left at 45" in test.stderr.read()
    assert test.returncode == 130
    wait_for(lambda: settings(running.client) == (["auto", "45", "1.2", "0", "0"], {}))
    running.client.command(Write({"TIC-101.sp": 50}))


def test_what_cannot_run_is_refused(station, running):
    with pytest.raises(InputError, match="delay: is set only by the station file"):
        run_live(station, ["slower"], state=running.state)
    running.client.command(Force("TT-101", 50))
    with pytest.raises(InputError, match="TT-101 is forced already"):
        run_live(station, ["spike"], state=running.state)
    running.client.command(Release("TT-101"))
    running.client.command(Pace(0))
    with pytest.raises(InputError, match="paused"):
        run_live(station, ["spike"], state=running.state)
    running.client.command(Pace(25))


def test_a_plant_under_another_controller_and_real_outputs_need_consent(cli, station, tmp_path):
    quick = tmp_path / "quick.yaml"
    quick.write_text(
        f"extends: {json.dumps(str(station))}\nscenarios:\n"
        "  {spike: , meddle: , long: , slower: ,\n"
        "   setpoint-step: {duration: 4, expect: [{tag: TV-101, peak: [25, 100]}]},\n"
        "   load: {duration: 4, expect: [{tag: TV-101, after: 1, travel: 100, peak: [16, 100]}]}}"
    )
    with Running(quick, tmp_path, "--plant-only") as plant, Running(quick, tmp_path, "--field") as field:
        wait_for(lambda: field.client.value("TIC-101.status") == 1)
        live = ("test", quick, "--live", "--state", tmp_path)
        refused = cli(*live)
        assert refused.returncode == 2
        assert "real outputs:\n  setpoint-step, at 1 s: set TIC-101.sp to 60\n" in refused.stderr
        with pytest.raises(InputError, match="not confirmed"):
            run_live(quick, state=tmp_path)
        assert field.client.value("TIC-101.sp") == 50
        for kind, ran, skipped in (
            ("plant-only", "load", "setpoint-step"),
            ("field", "setpoint-step", "load"),
        ):
            data = json.loads(cli(*live, "--kind", kind, "--yes", "--json").stdout)
            assert data["passed"], str(data["scenarios"])
            assert (data["scenarios"][0]["name"], list(data["skipped"])) == (
                ran,
                [skipped],
            )
        assert (plant.client.value("tank.initial"), field.client.value("TIC-101.sp")) == (20, 50)
