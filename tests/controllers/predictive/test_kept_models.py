"""Fitted models through restarts and online changes."""

import functools

import numpy as np
import pytest
from pytest import approx

import loopwright
from loopwright import Quality
from loopwright.controllers.predictive.model_gate import Verdict
from tests.controllers.carrying import edited, reloaded, restarted

POLE = float(np.exp(-0.1))
FILE = {
    "name": "kept",
    "scan": 1,
    "plant": {"p": {"type": "fopdt", "gain": 2, "tau": 10, "initial": 20, "initial_u": 40}},
    "inputs": {"Y": {"sim": "p.y"}},
    "blocks": {
        "s": {"type": "prbs", "u": 40, "repeats": 1},
        "r": {"type": "rls", "u": "V", "y": "Y", "na": 1, "nb": 2, "freeze": "s.done"},
        "c": {"type": "gpc", "pv": "Y", "sp": 100, "n2": 15, "a": "r.a", "b": "r.b", "adapt": "on_command"}
        | {"track": "s.running", "track_value": "s.out"},
    },
    "outputs": {"V": {"from": "c.out", "range": [0, 100], "sim": "p.u"}},
}
SLOWER = {"c": {"every": 5}, "r": {"every": 5}}
ways = pytest.mark.parametrize(
    "carry",
    [reloaded, restarted, functools.partial(restarted, stopped_for=1e6)],
    ids=["reload", "warm", "old"],
)


@pytest.fixture
def station():
    """The model is fitted, frozen and taken, and the setpoint has just moved to 110."""
    station = loopwright.load(FILE)
    station.step(140)
    station["c.take_model"] = True
    station.step(50)
    station["c.sp"] = 110
    return station


@ways
@pytest.mark.parametrize(
    "edit", [{}, {"n2": 20}, {"n2": 8, "nu": 2}, {"initial_a": [1], "initial_b": [0, 9]}]
)
def test_both_blocks_keep_their_model(station, carry, edit):
    after = carry(station, edited(FILE, c=edit))
    assert after.trace("Y", 100)[-1] == approx(110, abs=0.01)
    assert (after["c.model_gain"], after["c.model_status"]) == (approx(2, abs=1e-4), Verdict.ACCEPTED)
    assert after["r.trusted"] and after["r.a"] == approx([1, -POLE])


@ways
@pytest.mark.parametrize(
    ("edits", "verdict"),
    [
        (SLOWER, Verdict.OTHER_PERIOD),
        ({"c": {"action": "direct"}}, Verdict.WRONG_SIGN),
        ({"c": {"gain_max": 1}}, Verdict.GAIN_OUT_OF_BOUNDS),
    ],
)
def test_a_kept_model_that_the_file_now_rules_out_is_dropped(station, carry, edits, verdict):
    after = carry(station, edited(FILE, **edits))
    assert np.ptp(after.trace("V", 20)) == 0
    assert (after["c.model_status"], after["c.model_gain"]) == (verdict, 0)
    assert after.quality("c.out") == Quality.UNCERTAIN


@ways
def test_an_edited_initial_model_counts_until_one_is_taken(carry):
    file = edited(FILE, c={"initial_a": [1, -0.5], "initial_b": [0, 1]})
    station = loopwright.load(file)
    station.step(5)
    assert carry(station, edited(file, c={"initial_b": [0, 2]})).trace("c.model_gain", 1) == [4]


@ways
@pytest.mark.parametrize(
    "edits",
    [SLOWER, *({"r": keys} for keys in ({"delay": 3}, {"delay": 1, "nb": 1}, {"na": 2, "nb": 1}, {"na": 3}))],
)
def test_a_fit_of_another_form_begins_again(station, carry, edits):
    after = carry(station, edited(FILE, **edits))
    assert not any(after.trace("r.trusted", 10))
    assert (after["r.samples"], after["r.b"].any()) == (0, False)


@pytest.mark.parametrize("count", [-1000, 0, 1e18])
@pytest.mark.parametrize("terms", ["a_terms", "b_terms"])
def test_a_restored_count_cannot_lead_out_of_the_model(station, terms, count):
    setattr(station.catalog.nodes["c"].view(station.image).kept, terms, count)
    after = restarted(station, FILE)
    valve = np.array(after.trace("V", 100))
    assert after["station.faults"] == 0
    if after["c.model_status"] == Verdict.ACCEPTED:  # the surplus terms are zeros
        assert after["Y"] == approx(110, abs=0.01)
    else:
        assert np.ptp(valve) == 0 and after.quality("c.out") == Quality.UNCERTAIN


def test_a_test_signal_goes_on_at_a_lower_order():
    file = {"name": "signal", "scan": 1, "blocks": {"s": {"type": "prbs", "order": 7}}}
    station = loopwright.load(file)
    for _ in range(15):
        station.step()
        assert set(reloaded(station, edited(file, s={"order": 3})).trace("s.out", 8)) == {-1, 1}
