"""Expected states are those of the ISA-18.2 transition diagram."""

import pytest

import loopwright
from loopwright.controllers.alarms import AlarmState as State


def point(alarms, **keys):
    station = loopwright.load(
        {"name": "a", "scan": 0.1, "inputs": {"T": {"sim": 50, "alarms": alarms}}, **keys}
    )
    station.step()
    return station


def after(station, values, scans=1, tag="T.high.state"):
    station.write(values)
    station.step(scans)
    return station[tag]


def test_an_alarm_goes_round_both_ways():
    station = point({"high": 80})
    assert station["T.high.state"] == State.NORMAL
    assert after(station, {"T.raw": 81}) == State.UNACKNOWLEDGED
    assert after(station, {"T.high.acknowledge": True}) == State.ACKNOWLEDGED
    assert after(station, {"T.raw": 79}) == State.NORMAL
    assert after(station, {"T.raw": 81}) == State.UNACKNOWLEDGED
    assert after(station, {"T.raw": 79}) == State.RETURNED_UNACKNOWLEDGED
    assert after(station, {"T.raw": 81}) == State.UNACKNOWLEDGED
    assert after(station, {"T.raw": 79}) == State.RETURNED_UNACKNOWLEDGED
    assert after(station, {"T.high.acknowledge": True}) == State.NORMAL


def test_an_acknowledgement_does_not_cover_a_later_alarm():
    assert after(point({"high": 80}), {"T.raw": 81, "T.high.acknowledge": True}, 2) == State.UNACKNOWLEDGED


@pytest.mark.parametrize(("kind", "sign"), [("high", 1), ("high_high", 1), ("low", -1), ("low_low", -1)])
def test_delay_and_hysteresis(kind, sign):
    station, tag = point({kind: {"limit": 50 + sign * 10, "hysteresis": 2, "delay": "1 s"}}), f"T.{kind}"
    assert not after(station, {"T.raw": 50 + sign * 11}, 10, tag)
    assert not after(station, {"T.raw": 50}, 1, tag)
    assert not after(station, {"T.raw": 50 + sign * 11}, 10, tag)
    assert after(station, {}, 1, tag)
    assert after(station, {"T.raw": 50 + sign * 8.1}, 5, tag)
    assert not after(station, {"T.raw": 50 + sign * 7.9}, 1, tag)


def test_shelving_ends_by_itself_in_real_time_or_on_request():
    station = point({"high": 40})
    assert after(station, {"T.high.shelve": "1 min"}) == State.SHELVED
    station.skip(598)
    assert after(station, {}) == State.SHELVED
    assert station["T.high"]
    assert after(station, {}) == State.UNACKNOWLEDGED
    assert after(station, {"T.high.shelve": 60}) == State.SHELVED
    assert after(station, {"T.high.shelve": -1, "T.raw": 0}) == State.NORMAL


def test_a_bad_signal_raises_its_own_alarm_and_clears_no_other():
    station = point({"high": 40, "bad": True})
    station.fail("T")
    assert after(station, {"T.raw": 0}, 3) == State.UNACKNOWLEDGED
    assert station["T.bad"]
    assert station.quality("T.high") == loopwright.Quality.BAD
    station.release("T")
    station.step()
    assert not station["T.bad"] and not station["T.high"]


@pytest.mark.parametrize(("slope", "raised"), [(1.9, False), (2.1, True), (-2.1, True)])
def test_rate(slope, raised):
    station = point({"rate": 2})
    station.ramp("T.raw", 50 + 20 * slope, over=20)
    assert station.run(20, ["T.rate"])["T.rate"].any() == raised


def test_deviation_of_a_loop():
    station = point({}, blocks={"C": {"type": "pid", "pv": "T", "sp": 50, "alarms": {"deviation": 5}}})
    assert not after(station, {"C.sp": 54}, 1, "C.deviation")
    assert after(station, {"C.sp": 44}, 1, "C.deviation")


def test_a_limit_can_be_given_at_the_start():
    assert loopwright.load("tank", set={"TT-101.high.limit": 70})["TT-101.high.limit"] == 70


def test_a_failed_sensor_turns_the_heater_off_and_raises_an_alarm():
    station = loopwright.load("tank", set={"TIC-101.on_bad_pv": "safe", "TIC-101.safe_out": 0})
    station.run(60)
    assert station["TV-101"] > 10
    station.fail("TT-101")
    station.step()
    assert station["TV-101"] == 0
    assert station["TT-101.bad.state"] == State.UNACKNOWLEDGED


@pytest.mark.parametrize(
    ("alarms", "message"),
    [
        ({"hihg": 1}, "did you mean 'high'"),
        ({"high": {"delay": 1}}, "T.high: limit: is missing"),
        ({"high": 10, "low": 20}, "is below the limit of T.low"),
        ({"deviation": 3}, "needs a `reference`"),
        ({"high": {"limit": 1, "priority": "urgent"}}, "not a choice"),
    ],
)
def test_bad_alarms_are_refused(alarms, message):
    with pytest.raises(loopwright.StationError, match=message):
        point(alarms)


def test_a_deviation_block_needs_its_reference():
    with pytest.raises(loopwright.StationError, match="needs a `reference`"):
        point({}, blocks={"A": {"type": "alarm", "kind": "deviation", "u": "T", "limit": 5}})
