"""The strategy blocks through an online change."""

import copy

from pytest import approx

import loopwright
from loopwright.config.description import RunKind, describe
from loopwright.runtime.change import prepare_change
from loopwright.runtime.index import Index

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


def changed(station, blocks, valve_from="C.out"):
    """A function that runs one scan of the edited station, and returns a tag's value."""
    file = copy.deepcopy(RUNNING)
    file["blocks"] |= blocks
    file["outputs"]["V"]["from"] = valve_from
    fresh = station.description.link()
    change = prepare_change(
        *(station.description, Index.of(station.description, fresh), station.catalog, station.image),
        *(describe(file), RunKind.SIMULATION, False),
    )
    change.swap.machine.bind()
    machine = change.swap.take_over(station.image)
    return lambda tag: (machine.run(1), change.program.catalog[tag].read(machine.image))[1]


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
    after_a_scan = changed(station, chain, "slow.y")
    assert [after_a_scan("V") for _ in range(20)] == approx([60] * 20)
    assert after_a_scan("C.out") == approx(50 + 60 / 2 - 12)


def test_a_trip_keeps_its_latch_and_its_first_cause_and_a_total_goes_on():
    station = loopwright.load(RUNNING)
    for cause in (1, 0):
        station["trip.b"] = cause
        station.step(5)
    edits = {
        "trip": {"type": "interlock", "conditions": {"new": 0, "a": 0, "b": 0}},
        "Q": {"type": "totaliser", "u": 2, "per": 2},
    }
    after_a_scan = changed(station, edits)
    assert [after_a_scan(tag) for tag in ("trip.tripped", "trip.first_out", "trip.b.first")] == [
        True,
        3,
        True,
    ]
    assert after_a_scan("Q.total") == 18 + 4
