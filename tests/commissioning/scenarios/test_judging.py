"""Each condition, against responses that have a closed form."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from loopwright.commissioning.scenarios import check, run_tests
from loopwright.commissioning.scenarios.judging import judges_for
from loopwright.config.scenarios import ErrorLimit, Expectation, Settling
from loopwright.runtime.recording import Recording

STEP = {"at": 10, "set": {"p.u": 5}}
LAG = {"type": "fopdt", "gain": 2, "tau": 10}  # y = 10 (1 - exp(-(t - 10) / 10))


def judge(expect, plant=LAG, events=(STEP,)):
    scenario = {"duration": 110, "events": list(events), "expect": [{"tag": "p.y"} | expect]}
    station = {"name": "s", "scan": 0.1, "plant": {"p": plant}, "scenarios": {"s": scenario}}
    (verdict,) = run_tests(station).verdicts
    return verdict


def rise(time):
    return 10 * (1 - math.exp(-(time - 10) / 10))


@pytest.mark.parametrize(
    ("expect", "passed", "value", "time"),
    [
        ({"between": [0, 10]}, True, 0, 0),
        ({"between": [0, 9]}, False, rise(110), 110),
        ({"above": 6, "after": 20}, True, rise(20), 20),
        ({"above": 6.4, "after": 20}, False, rise(20), 20),
        ({"above": 0}, False, 0, 0),
        ({"below": 6.3, "before": 20}, True, rise(19.9), 19.9),
        ({"below": 6.3, "within": 20}, False, rise(20), 20),
        ({"between": [6.32, 6.33], "at": 20}, True, rise(20), 20),
        ({"equals": 0, "within": 10}, True, 0, 0),
        ({"equals": 0, "within": 10.1}, False, rise(10.1), 10.1),
        ({"final": [9.99, 10]}, True, rise(110), 110),
        ({"final": [10, 11]}, False, rise(110), 110),
        ({"peak": [0, 9]}, False, rise(110), 110),
        ({"trough": [6, 7], "after": 20}, True, rise(20), 20),
        ({"reaches": 5}, True, None, 17.0),  # 10 + 10 ln 2 = 16.93
        ({"reaches": 5, "after": 10, "within": 6.9}, False, rise(16.9), 16.9),
        ({"never": 5}, False, None, 17.0),
        ({"never": 11}, True, rise(110), 110),
        ({"travel": 10}, True, rise(110), None),
        ({"travel": 9}, False, rise(110), None),
        ({"no_bump": 0.1}, True, rise(10.1), 10.1),
        ({"tag": "p.u", "no_bump": 1, "after": 10}, False, 5, 10),
        ({"tag": "p.u", "no_bump": 0, "after": 10.1}, True, 0, 10.1),
        ({"tag": "p.u", "mean": [2.5, 2.5], "before": 20}, True, 2.5, None),
        # 10 ln 50 = 39.12 and 10 ln 10 = 23.03
        ({"settling_time": {"target": 10, "below": 40}, "after": 10}, True, 39.2, 49.2),
        ({"settling_time": {"target": 10, "band": 1, "below": 23}, "after": 10}, False, 23.1, 33.1),
        ({"settling_time": {"target": 12, "band": 1, "below": 99}}, False, None, 110),
        ({"overshoot": {"target": 8, "below": 20}, "after": 10}, False, (rise(110) - 8) / 0.08, 110),
    ],
)
def test_conditions_on_a_first_order_step(expect, passed, value, time):
    verdict = judge(expect)
    assert (verdict.passed, verdict.value, verdict.time) == (
        passed,
        pytest.approx(value),
        pytest.approx(time),
    )
    assert verdict.margin is None or (verdict.margin >= 0 if passed else verdict.margin <= 0)


def test_integrated_error_of_a_lag_is_its_step_times_its_time_constant():
    verdict = judge({"integrated_error": {"target": 10, "below": 99}, "after": 10})
    assert not verdict.passed
    assert verdict.value == pytest.approx(
        10 * rise(110), rel=1e-5
    )  # the trapezium rule errs by h^2 / 12 tau^2


@pytest.mark.parametrize("sign", [1, -1])
def test_overshoot_of_a_second_order_step(sign):
    plant = {"type": "transfer_function", "num": [sign], "den": [25, 3, 1]}  # damping 0.3
    verdict = judge({"overshoot": {"target": 5 * sign, "below": 40}, "after": 10}, plant)
    assert verdict.passed
    assert verdict.value == pytest.approx(100 * math.exp(-math.pi * 0.3 / math.sqrt(0.91)), abs=0.01)


def test_a_failure_says_when_and_by_how_much():
    found = judge({"below": 9, "before": 50}).found
    assert found == f"{rise(49.9):.6g} at 49.9 s, {rise(49.9) - 9:.4g} too high; first outside at 33.1 s"


@pytest.mark.parametrize("condition", ["overshoot", "settling_time"])
def test_a_response_with_no_step_does_not_pass(condition):
    verdict = judge({condition: {"target": 0, "below": 5}, "before": 5})
    assert not verdict.passed
    assert "no step" in verdict.found


@pytest.mark.parametrize(
    "expect",
    [
        {"between": [-99, 99]},
        {"above": -99},
        {"below": 99},
        {"equals": 0},
        {"reaches": 0},
        {"never": 99},
        *({name: [-99, 99]} for name in ("final", "peak", "trough", "mean")),
        *({name: 99} for name in ("travel", "no_bump")),
        *({name: {"target": 1, "below": 999}} for name in ("overshoot", "integrated_error")),
        {"settling_time": {"target": 0, "band": 1, "below": 99}},
        {"tag": "p.u", "integrated_error": {"target": "p.y", "below": 99}},
    ],
)
def test_a_bad_value_meets_no_expectation(expect):
    assert judge(expect | {"after": 20}, events=[]).passed
    verdict = judge(expect | {"after": 20}, events=[{"at": 15, "fail": "p.y"}])
    assert not verdict.passed
    assert "p.y was bad at" in verdict.found


def test_a_value_passed_while_the_signal_was_bad_is_not_reached():
    assert not judge({"reaches": 5}, events=[STEP, {"at": 12, "fail": "p.y", "for": 20}]).passed


def test_a_bad_spell_outside_the_window_does_no_harm():
    events = [STEP, {"at": 12, "fail": "p.y", "for": 20}]
    assert judge({"final": [9, 10]}, events=events).passed
    assert judge({"above": 8, "after": 32}, events=events).passed
    assert judge({"tag": "p.y.quality", "equals": "bad", "after": 12, "before": 32}, events=events).passed


def test_the_target_is_by_default_the_setpoint_of_the_loop():
    # With no overshoot, a PI loop's error after a setpoint step integrates to ti * step / (kp * gain).
    expect = [{"tag": tag, "after": 600, "integrated_error": 200} for tag in ("TT-101", "tank.y")]
    scenario = {"duration": 1800, "events": [{"at": 600, "set": {"TIC-101.sp": 60}}], "expect": expect}
    verdicts = run_tests(
        {"extends": "tank", "scenarios": {"s": scenario}}, ["s"], set={"TIC-101.kp": 0.6}
    ).verdicts
    assert [v.value for v in verdicts] == pytest.approx(
        [30 * 10 / 1.2 - 0.5] * 2, rel=1e-4
    )  # less half a scan


@pytest.fixture(scope="module")
def catalog():
    return check({"name": "s", "scan": 1, "plant": {"p": LAG}}).catalog


@settings(max_examples=60)
@given(st.lists(st.integers(-3, 3), min_size=12, max_size=12), st.sets(st.integers(0, 12)))
def test_verdicts_do_not_depend_on_where_the_recording_is_cut(catalog, values, cuts):
    expectation = Expectation(
        "p.y", after=2, before=11, between=(-2, 2), reaches="0.5", peak=(0, 2), mean=(0, 1),
        travel=9, no_bump=3, overshoot=ErrorLimit(50, 1), settling_time=Settling(5, 2, 1),
        integrated_error=ErrorLimit(9, 1),
    )  # fmt: skip
    rows = np.column_stack([np.arange(12.0), values, np.zeros(12)])

    def verdicts(pieces):
        judges = judges_for(expectation, catalog, 11)
        for piece in pieces:
            for each in judges:
                each.feed(Recording(["p.y"], piece))
        return [each.verdict() for each in judges]

    assert verdicts(np.split(rows, sorted(cuts))) == verdicts([rows])
