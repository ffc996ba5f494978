"""The forward behaviour of the control blocks. What they send back is tested in test_chains.py."""

import itertools

import numpy as np
import pytest
from pytest import approx

from loopwright import Refused
from tests.controllers.bench import LOST, bench, bits, drive, refusal, station_of


@pytest.mark.parametrize(("kind", "peer"), [("high", max), ("low", min), ("median", np.median)])
def test_selectors_choose_among_the_inputs_that_are_not_bad(kind, peer):
    station = bench(f"{kind}_select", inputs=[0, 0, 0, 0])
    for values in itertools.product([-1, 2, 7, LOST], repeat=4):
        usable = [value for value in values if value is not LOST]
        inputs = {f"in{number}": [value] for number, value in enumerate(values, 1)}
        (out,), (quality,) = drive(station, "out", "out.quality", **inputs)
        assert quality == {4: 0, 0: 2}.get(len(usable), 1)
        assert not usable or out == peer(usable)


def test_a_selector_can_insist_on_two_good_inputs():
    station = bench("median_select", inputs=[1, 2, 3], min_good=2)
    assert drive(station, "out", "out.quality", "selected", in1=[1, LOST, LOST], in2=[2, 2, LOST]) == [
        [2, 2.5, 2.5],
        [0, 1, 2],
        [2, 2, 0],
    ]


def test_a_selector_of_measurements_has_their_unit_and_range():
    points = {name: {"sim": 5, "unit": "bar", "range": [0, 16]} for name in "AB"}
    blocks = {"s": {"type": "high_select", "inputs": ["A", "B"]}, "c": {"type": "pid", "pv": "s.out"}}
    catalog = station_of(blocks, inputs=points).catalog
    assert (catalog.unit(catalog["c.sp"]), catalog.span(catalog["c.sp"])) == ("bar", (0, 16))


def test_sum():
    station = bench("sum", inputs={"a": 0, "b": {"u": 0, "gain": -2}}, bias=1)
    assert drive(station, "out", a=[5, 0], b=[1, 3]) == [4, -5]


def test_a_trim_controller_can_cancel_its_feedforward_by_default():
    blocks = {"c": {"type": "pid", "pv": 0}, "s": {"type": "sum", "inputs": ["c.out", {"u": "F", "gain": 2}]}}
    sections = {
        "inputs": {"F": {"sim": 10, "range": [0, 40]}},
        "outputs": {"V": {"from": "s.out", "range": [0, 100]}},
    }
    station = station_of(blocks, **sections)
    assert (station["c.out_min"], station["c.out_max"]) == (-80, 100)


def test_ratio():
    station = bench("ratio", u=0, ratio=2, ratio_max=3, bias=1)
    assert drive(station, "out", u=[10, 4], ratio=[2, 0.5]) == [21, 3]
    with pytest.raises(Refused, match="from 0 to 3"):
        station["b.ratio"] = 4


def test_manual_loader_holds_in_manual_and_ramps_back():
    station = bench("manual_loader", u=20, ramp_time=10)
    with pytest.raises(Refused, match="not in manual"):
        station["b.manual_out"] = 5
    assert drive(station, "out", u=[30, 40], mode=["auto", "manual"]) == [30, 30]
    assert drive(station, "out", "out.quality", u=[LOST], manual_out=[75]) == [[75], [0]]
    assert drive(station, "out", mode=["auto"] * 5) == [65, 55, 45, 40, 40]


@pytest.mark.parametrize(("keys", "start"), [({}, 35), ({"manual_out": 60}, 60)])
def test_manual_loader_starts_from_the_plant_unless_the_file_says(keys, start):
    plant = {"p": {"type": "fopdt", "tau": 5, "u": "b.out", "initial_u": 35}}
    station = station_of({"b": {"type": "manual_loader", **keys}}, plant=plant)
    assert station.run(3)["b.out"].tolist() == [start] * 3


def test_gain_schedule_interpolates_and_retunes_without_a_bump():
    points = [{"at": 0, "kp": 1, "ti": 1e9}, {"at": 10, "kp": 3, "ti": 2e9}, {"at": 20, "kp": 2, "ti": 2e9}]
    pid = {"type": "pid", "pv": 0, "sp": 10, "initial_out": 40, "kp": "b.kp", "ti": "b.ti", "td": "b.td"}
    station = station_of({"b": {"type": "gain_schedule", "u": 0, "points": points}, "c": pid})
    for u, kp, ti in [(-5, 1, 1e9), (5, 2, 1.5e9), (15, 2.5, 2e9), (LOST, 2.5, 2e9), (99, 2, 2e9)]:
        drive(station, "kp", u=[u])
        assert (station["c.kp"], station["c.ti"], station["c.out"]) == approx((kp, ti, 40))


@pytest.mark.parametrize(("action", "on"), [("reverse", "__##___#"), ("direct", "____###_")])
def test_on_off_hysteresis(action, on):
    station = bench("on_off", pv=50, sp=50, hysteresis=4, action=action)
    pv = [50, 48 if action == "reverse" else 52, 47.9, 52, 52.1, 50, 48, 40]
    assert drive(station, "on", pv=pv) == bits(on)


def test_on_off_keeps_its_least_times_but_not_on_a_bad_measurement():
    station = bench("on_off", pv=9, sp=5, min_on=3, min_off=2)
    assert drive(station, "on", pv=[0, 9, 9, 9, 0, 0, LOST, 0, 0]) == bits("###__#__#")


@pytest.mark.parametrize(
    "block", [{"type": "on_off", "pv": 0, "sp": 5}, {"type": "time_proportioning", "u": 100, "cycle": 9}]
)
def test_a_heater_is_switched_over_its_range_and_goes_off_when_the_signal_fails(block):
    station = station_of({"b": block}, outputs={"H": {"from": "b.out", "range": [0, 100]}})
    station.step()
    assert station["H"] == 100
    station.fail("b.pv" if "pv" in block else "b.u")
    station.step()
    assert (station["H"], station.quality("H")) == (0, 1)


def test_time_proportioning_pulses():
    station = bench("time_proportioning", u=30, cycle=10)
    assert drive(station, "on", u=[30] * 20 + [80] * 10 + [0, 100]) == bits("###_______" * 2 + "########___#")


@pytest.mark.parametrize("duty", [0, 2.5, 13, 50, 77.7, 96, 100])
@pytest.mark.parametrize(("min_on", "min_off"), [(0, 0), (3, 2)])
def test_time_proportioning_keeps_the_mean_and_the_least_times(duty, min_on, min_off):
    block = {"type": "time_proportioning", "u": duty, "cycle": 10, "min_on": min_on, "min_off": min_off}
    on = station_of({"b": block}, interpret=False).run(10_000)["b.on"]
    assert 100 * on.mean() == approx(duty, abs=0.05)
    runs = [(level, len(list(run))) for level, run in itertools.groupby(on)][1:-1]
    assert all(length >= (min_on if level else min_off) for level, length in runs)


@pytest.mark.parametrize(
    ("kind", "keys", "message"),
    [
        ("low_select", {"inputs": [1]}, "needs from 2 to 32 entries"),
        ("low_select", {"inputs": [1, 2], "min_good": 3}, "more than the 2 inputs"),
        ("sum", {"inputs": [{"u": 1, "gian": 2}]}, "did you mean 'in1.gain'"),
        ("sum", {"inputs": {"bias": 1}}, "'bias' is already a name"),
        ("ratio", {"u": 1, "ratio": -1}, "must be from 0"),
        ("manual_loader", {"mode": "auto"}, "auto needs a `u`"),
        ("manual_loader", {"manual_out": 101}, "must be from 0 to 100"),
        ("gain_schedule", {"u": 0, "points": [{"at": 1, "kp": 1}, {"at": 1, "kp": 2}]}, "must be above"),
        ("gain_schedule", {"u": 0, "points": [{"at": 1, "kp": 1}, {"at": 2, "kp": 2, "ti": 3}]}, "or none"),
        ("time_proportioning", {"u": 0, "cycle": 1}, "at least two of the block's periods"),
        ("split_range", {"u": 0, "legs": [{"from": [5, 5]}, None]}, "leg1.from: needs two different"),
    ],
)
def test_refusals(kind, keys, message):
    assert message in refusal(kind, **keys)


def test_a_slow_switch_keeps_its_least_time_off_after_a_trip_between_its_steps():
    switch = {"type": "on_off", "pv": 0, "sp": 1, "min_off": 30, "every": 10}
    station = station_of({"b": switch}, outputs={"V": {"from": "b.out", "range": [0, 1], "safe": 0}})
    station.step(42)
    assert station["V"] == 1
    station["V.interlock"] = True
    station.step(3)
    station["V.interlock"] = False
    assert not station.run(27)["V"].any()
    assert station.run(20)["V"][-1] == 1
