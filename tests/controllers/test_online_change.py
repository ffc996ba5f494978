"""The strategy blocks through an online change."""

from pytest import approx

import loopwright
from tests.controllers.carrying import edited, reloaded

RUNNING = {
    "name": "change",
    "scan": 1,
    "plant": {"tank": {"type": "fopdt", "tau": 20, "initial_u": 30}},
    "inputs": {"T": {"sim": "tank.y"}},
    "blocks": {
        "C": {"type": "pid", "pv": "T", "sp": 60, "ti": 20},
        "trip": {"type": "interlock", "conditions": {"a": 0, "b": 0}},
        "Q": {"type": "totaliser", "u": 2},
    },
    "outputs": {"V": {"from": "C.out", "range": [0, 100], "interlock": "trip.tripped", "sim": "tank.u"}},
}


def test_a_chain_put_between_a_controller_and_its_valve_does_not_move_the_valve():
    station = loopwright.load(RUNNING)
    station.step(1000)
    chain = {
        "ff": {"type": "sum", "inputs": ["C.out", 12]},
        "cap": {"type": "low_select", "inputs": ["ff.out", 95]},
        "split": {"type": "split_range", "u": "cap.out", "legs": [None, None]},
        "hand": {"type": "manual_loader", "u": "split.leg2"},
        "slow": {"type": "lag", "u": "hand.out"},
    }
    file = edited(RUNNING, **chain)
    file["outputs"]["V"]["from"] = "slow.y"
    after = reloaded(station, file)
    assert after.trace("V", 20) == approx([60] * 20)
    assert after["C.out"] == approx(50 + 60 / 2 - 12)


def test_a_trip_keeps_its_latch_and_its_first_cause_and_a_total_goes_on():
    station = loopwright.load(RUNNING)
    for cause in (1, 0):
        station["trip.b"] = cause
        station.step(5)
    after = reloaded(station, edited(RUNNING, trip={"conditions": {"new": 0, "a": 0, "b": 0}}, Q={"per": 2}))
    assert after.trace("Q.total", 4)[-1] == 18 + 4
    assert [after[tag] for tag in ("trip.tripped", "trip.first_out", "trip.b.first")] == [True, 3, True]


def test_an_off_delay_that_is_rewired_runs_its_full_time():
    file = edited(RUNNING, t={"type": "tof", "in": True, "pt": 10})
    station = loopwright.load(file)
    station.step()
    station["t.in"] = False
    station.step(4)
    after = reloaded(station, edited(file, t={"in": "trip.tripped"}))
    assert after.trace("t.q", 8) == [True] * 6 + [False] * 2
